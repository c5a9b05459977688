"""From the parts of an unbiased sample to a tuned sketch, of a given size or for a given error."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from beam_sketch.core.blocks import Block, concatenate
from beam_sketch.core.cells import sort_cells
from beam_sketch.core.cores import limited_blas
from beam_sketch.core.errors import DataError
from beam_sketch.core.sketch_part import SketchPart
from beam_sketch.sketching.derived.sum_plan import is_of_sketches
from beam_sketch.sketching.derived.thinning import require_finite
from beam_sketch.sketching.derived.tuned.sample import Candidate, Sample
from beam_sketch.sketching.methods import OVERSAMPLING
from beam_sketch.sketching.options import SketchOptions

# The search for a size ends at an error between this share of the target and the target.
_NEAR_ENOUGH = 0.92
_MOST_FITS = 10
# What the manifest of the sample says of its values, and no longer holds.
_OF_THE_SAMPLE = {"compact", "rounding_step", "target_error", "cap", "error_at_cap"}


def _least_within(sample: Sample, target: float, cap: int) -> Candidate:
    """A small sketch within the target, or the one at the cap.

    The error is close to a power of the size, so the secant method on their logarithms finds it.
    """
    aim = math.log(target * (1 + _NEAR_ENOUGH) / 2)
    too_few, enough, found = 0, cap + 1, None
    size, slope, last = max(min(cap, len(sample) // OVERSAMPLING), 1), -0.6, None
    for _ in range(_MOST_FITS):
        tried = sample.sketch(size)
        if tried.error <= target:
            enough, found = size, tried
        elif size == cap:
            return tried
        else:
            too_few = size
        if _NEAR_ENOUGH * target <= tried.error <= target or enough - too_few <= 1:
            break
        x, y = math.log(size), math.log(max(tried.error, target / 100))
        if last is not None:
            slope = min((y - last[1]) / (x - last[0]), -0.2)
        last = x, y
        # Keeping off the ends of the bracket makes it shrink, however the errors bend.
        margin = (enough - too_few) // 8 if too_few and found else 0
        size = round(math.exp(x + (aim - y) / slope))
        size = min(max(size, too_few + 1 + margin), enough - 1 - margin)
    return found or sample.sketch(cap)


def gathered(parts: Iterable[SketchPart]) -> SketchPart:
    """The entries of a sample with their deviations, in one part and in no order."""
    parts = list(parts)
    # A block without entries does not know the kind of its ids.
    filled = [part.held_block() for part in parts if len(part)]
    block = concatenate(filled) if filled else parts[0].held_block()
    return parts[0].changed(
        row=block.row,
        col=block.col,
        value=block.value,
        count=None,
        probability=None,
        deviation=np.concatenate([part.deviations() for part in parts]),
        index=0,
        parts=1,
        info={name: fact for name, fact in parts[0].info.items() if name not in _OF_THE_SAMPLE},
        identical_records=sum(part.identical_records for part in parts),
    )


def _require_room_for_diagonal(block: Block, budget: int) -> None:
    if (diagonal := np.count_nonzero(block.row_key == block.col_key)) > budget:
        raise DataError(
            f"a symmetric sketch keeps the diagonal, whose {diagonal:,} entries are more than the "
            f"budget of {budget:,}. Raise --samples (samples=)."
        )


def _fitted(
    whole: SketchPart, budget: int, target: float | None, seed: int
) -> tuple[Block, float | None, float]:
    """The entries of the sketch, and the estimates of ‖A − B‖₂ / ‖A‖₂ and of ‖A − B‖₂."""
    block = whole.held_block()
    if not whole.value.any():
        return block.take(slice(0)), None, 0.0
    if budget >= len(block) and target is None and not whole.deviations().any():
        return block, 0.0, 0.0
    if whole.info.get("symmetric"):
        _require_room_for_diagonal(block, budget)
    with limited_blas():
        sample, budget = Sample(whole, seed), min(budget, len(block))
        value, error = _least_within(sample, target, budget) if target else sample.sketch(budget)
    kept = block.take(sample.order[np.flatnonzero(value)])
    with np.errstate(over="ignore"):
        kept.value = np.ldexp(value[value != 0], sample.exponent)
        absolute_error = float(np.ldexp(error * sample.norm, sample.exponent))
    require_finite(kept.value)
    return kept, float(f"{error:.3g}"), absolute_error


def tuned(whole: SketchPart, options: SketchOptions, seed: int) -> tuple[SketchPart, float]:
    """From a `gathered` sample: the sketch as one part, and an estimate of ‖A − B‖₂."""
    info = whole.info
    budget = options.samples_for(len(whole) if "merged" in info else info["input_entries"])
    kept, error, absolute_error = _fitted(whole, budget, options.error, seed)
    kept = kept.take(sort_cells(kept)[0]) if len(kept) else kept
    info = {
        **info,
        "method": "tuned",
        "samples": budget,
        "replace": False,
        "biased": True,
        "fitted_to": len(whole),
        "estimated_error": None if is_of_sketches(info) else error,
    }
    if options.error is not None:
        info |= {"samples": len(kept), "cap": budget, "target_error": options.error}
    columns = {"row": kept.row, "col": kept.col, "value": kept.value}
    sketch = whole.changed(**columns, probability=np.ones(len(kept)), deviation=None, info=info)
    return sketch, absolute_error
