"""What `sketch`, `merge` and `info` say of a stored sketch's error."""

from __future__ import annotations

from typing import Any

from beam_sketch.cli.phrases import describe_size, warn
from beam_sketch.sketching.derived.estimate import estimated_error, why_no_estimate
from beam_sketch.sketching.derived.refinement import warnings_of
from beam_sketch.store.sketch_folder import read_parts

# Past this, reading the sketch back would keep the launcher of a cluster's job for minutes.
_MOST_ESTIMATED = 100_000_000
_TOO_THIN = "it has too few entries to show the norm of the matrix"


def describe_error(error: float | None, info: dict[str, Any]) -> str:
    if error is not None:
        return f"{error:.3g} of the spectral norm (an estimate, not a bound)"
    return f"none: {why_no_estimate(info) or _TOO_THIN}"


def _noise_advice(error: float | None, info: dict[str, Any]) -> str | None:
    if why_no_estimate(info) or "target_error" in info or (error is not None and error < 1):
        return None
    found = _TOO_THIN if error is None else "a zero matrix scores 1"
    mend = "or sketch the inputs with more" if "merged" in info else "or ask for --error 0.3"
    return f"the sketch is mostly noise: {found}. Raise --samples, {mend}."


def print_outcome(folder: str, info: dict[str, Any]) -> None:
    """The size and the estimated error of a sketch that was just written, and any warning."""
    print(f"Wrote {folder}: {describe_size(info)}.")
    advice = list(warnings_of(info))
    if info["entries"] > _MOST_ESTIMATED:
        print("`beam-sketch info` estimates its error.")
    else:
        error = estimated_error(read_parts(folder, info), info)
        print(f"Estimated error: {describe_error(error, info)}.", flush=True)
        advice += filter(None, [_noise_advice(error, info)])
    for message in advice:
        warn(message)
