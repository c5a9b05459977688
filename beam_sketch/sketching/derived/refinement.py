"""What is done to a sample once it is drawn: it is tuned or cut, and its values are rounded.

Each needs one look at all parts of the sketch, which may come in any order, one at a time.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from beam_sketch.core.compact_values import (
    coarse,
    coarse_probabilities,
    rounded_at_random,
)
from beam_sketch.core.errors import DataError
from beam_sketch.core.hashing import derive_salt
from beam_sketch.core.sketch_part import Info, SketchPart
from beam_sketch.files.scratch import ScratchList, grouped
from beam_sketch.sketching.derived.error_cut import ErrorCut
from beam_sketch.sketching.derived.estimate import Estimate, SampledEntries, why_no_estimate
from beam_sketch.sketching.derived.sketch_sums import SHARED_DRAWS_ADVICE
from beam_sketch.sketching.derived.thinning import in_parts, joined, renumbered, uniforms
from beam_sketch.sketching.derived.tuned.tuning import gathered, tuned
from beam_sketch.sketching.finish import IDENTICAL_RECORDS_ADVICE
from beam_sketch.sketching.options import MAX_SAMPLES, SketchOptions

# The share of the squared noise that the rounding of exact entries may add.
_ROUNDING_SHARE = 1 / 47


def _salt(purpose: str, options: SketchOptions, info: Info) -> int:
    """With the fingerprint, sketches of other data draw apart even under one seed."""
    window = info["window"] and (info["window"]["start"], info["window"]["end"])
    drawn = info["method"], info["samples"], info.get("merged", {}).get("ids")
    return derive_salt(purpose, options.entropy, info["input_fingerprint"], window, drawn)


def _entries_of(parts: Iterable[SketchPart], info: Info) -> SampledEntries:
    return SampledEntries(parts, min(info["samples"], info["input_entries"]))


def cap_advice(info: Info) -> str | None:
    """What to say of a sketch that did not reach the error that was asked for."""
    if "target_error" not in info or not info["input_entries"]:
        return None
    target, cap = info["target_error"], info["cap"]
    reached = info["estimated_error" if info["method"] == "tuned" else "error_at_cap"]
    if reached is not None and reached <= target:
        return None
    found = "too high to estimate" if reached is None else f"about {reached:.3g}"
    if "merged" in info:
        mend = "Sketch" if cap is None else "Raise the cap with --samples (samples=), or sketch"
        return (
            f"the sum of the sketches cannot reach an error of {target:g}: the error that was "
            f"reached is {found}. {mend} the inputs again with more samples."
        )
    # The error falls at least as fast as the root of the budget.
    enough = reached and min(_round_up(cap * (reached / target) ** 2), info["input_entries"])
    return (
        f"the cap of {cap:,} samples is too low for an error of {target:g}: the error that was "
        f"reached is {found}. Raise the cap with --samples (samples=)"
        + (f", to about {enough:,}." if enough else ".")
    )


def warnings_of(info: Info) -> Iterator[str]:
    """What to tell whoever made the sketch with this manifest."""
    if info["identical_records"]:
        yield SHARED_DRAWS_ADVICE if "merged" in info else IDENTICAL_RECORDS_ADVICE
    if advice := cap_advice(info):
        yield advice
    if info.get("symmetric") is False:
        yield (
            "the sketches are symmetric, but their thinned sum is not. To keep it so, size it with "
            "--error (error=) in place of --samples."
        )
    elif "symmetric" in info.get("input", {}).get("notes", ()) and "symmetric" not in info:
        yield "the matrix is symmetric, and this sketch is not. --keep-symmetry makes one that is."


def _round_up(number: float) -> int:
    unit = 10 ** max(int(math.log10(number)) - 1, 0)
    return math.ceil(1.15 * number / unit) * unit


def refuse_uncuttable(info: Info) -> None:
    if reason := why_no_estimate(info):
        raise DataError(
            f"this sketch cannot be cut to an error: {reason}. Give --samples (samples=) alone."
        )


def _cut(parts: ScratchList[SketchPart], options: SketchOptions) -> Iterator[SketchPart]:
    assert options.error is not None
    info = parts[0].info
    refuse_uncuttable(info)
    salt, symmetric = _salt("cut", options, info), info.get("symmetric", False)
    cut = ErrorCut(_entries_of(parts, info), options.error, salt, symmetric)
    info = {
        **info,
        "samples": cut.entries,
        "cap": None if "merged" in info and options.budget == MAX_SAMPLES else info["samples"],
        "target_error": options.error,
        "error_at_cap": cut.uncut_error and float(f"{cut.uncut_error:.3g}"),
    }
    pieces = (renumbered(cut.apply(part), info, cut.entries) for part in parts)
    return (joined(group) for _, group in grouped(pieces))


def _tuned(sample: SketchPart, options: SketchOptions) -> tuple[Iterable[SketchPart], float]:
    if options.error is not None:
        refuse_uncuttable(sample.info)
    whole, error = tuned(sample, options, _salt("tune", options, sample.info))
    return in_parts(whole), error


def _rounding_step(parts: Iterable[SketchPart], info: Info, error: float | None) -> float:
    """The step for entries without noise of their own: a power of two, or 0 to leave them be.

    `error` is ‖A − B‖₂, where the entries' variances do not tell it.
    """
    entries = _entries_of(parts, info)
    counts, least, kept = entries.zeros(), math.inf, 0
    for chunk in entries.chunks:
        least, kept = min(least, np.abs(chunk.value).min()), kept + len(chunk.value)
        np.add.at(counts[0], chunk.row, 1.0)
        np.add.at(counts[1], chunk.col, 1.0)
    if not kept:
        return 0.0
    if info["method"] == "top":
        # Its error is what it left out, all of which is below the least that it kept.
        step = least / 8 * math.sqrt(min(1, max(info["input_entries"] - info["samples"], 0) / kept))
    else:
        # Rounding to a step s has the variance s²/6.
        noise = Estimate(entries).variance_sums if error is None else (error * entries.scale) ** 2
        longest = counts[0].max() + counts[1].max()
        step = math.sqrt(6 * _ROUNDING_SHARE * noise / longest) / entries.scale
    return math.ldexp(0.5, math.frexp(step)[1]) if step else 0.0


def _compacted(part: SketchPart, step: float, options: SketchOptions) -> SketchPart:
    block, symmetric = part.held_block(), part.info.get("symmetric", False)
    u = uniforms(block, _salt("round", options, part.info), symmetric)
    value = rounded_at_random(part.value, part.deviations(), step, u)
    if symmetric:
        value = np.where(block.row_key == block.col_key, part.value, value)
    return part.changed(
        value=value,
        probability=None if part.probability is None else coarse_probabilities(part.probability),
        deviation=None if part.deviation is None else coarse(part.deviation),
        info={**part.info, "compact": True, "rounding_step": step},
    )


def refined(parts: Iterable[SketchPart], options: SketchOptions) -> Iterator[SketchPart]:
    """All parts of one sketch, as the options want them."""
    error = None
    if options.definition.is_fitted:
        parts, error = _tuned(gathered(parts), options)
    elif options.error is not None:
        parts = _cut(ScratchList(parts), options)
    if not options.compact:
        return iter(parts)
    kept = ScratchList(parts)
    step = _rounding_step(kept, kept[0].info, error)
    return (_compacted(part, step, options) for part in kept)
