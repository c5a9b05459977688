"""What `sketch`, `merge` and `info` say of a stored sketch's error."""

from __future__ import annotations

from beam_sketch.cli.phrases import describe_size, warn
from beam_sketch.core.sketch_part import Info
from beam_sketch.sketching.derived.estimate import (
    TOO_THIN,
    estimated_error,
    noise_advice,
    why_no_estimate,
)
from beam_sketch.sketching.derived.refinement import warnings_of
from beam_sketch.store.sketch_folder import read_parts

# Past this, reading the sketch back would keep the launcher of a cluster's job for minutes.
_MOST_ESTIMATED = 100_000_000


def describe_error(error: float | None, info: Info) -> str:
    if error is not None:
        return f"{error:.3g} of the spectral norm (an estimate, not a bound)"
    return f"none: {why_no_estimate(info) or TOO_THIN}"


def print_outcome(folder: str, info: Info) -> None:
    """The size and the estimated error of a sketch that was just written, and any warning."""
    print(f"Wrote {folder}: {describe_size(info)}.")
    advice = list(warnings_of(info))
    if info["entries"] > _MOST_ESTIMATED:
        print("`beam-sketch info` estimates its error.")
    else:
        error = estimated_error(read_parts(folder, info), info)
        print(f"Estimated error: {describe_error(error, info)}.", flush=True)
        advice += filter(None, [noise_advice(error, info)])
    for message in advice:
        warn(message)
