"""The sum of sketches, cell by cell: values add, and so do the variances of independent draws.

With one seed, a record that is in two inputs draws one number in both. Two such entries b and b′,
whose variances are n b² and n′ b′², have a covariance that b b′ min(n, n′) estimates.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import BLOCK_ENTRIES, Block, concatenate
from beam_sketch.core.cells import cell_shards, sort_cells
from beam_sketch.core.errors import DataError
from beam_sketch.core.hashing import derive_salt, mix
from beam_sketch.core.index import group_indices
from beam_sketch.core.kernels import kernel
from beam_sketch.core.rounding import round_to_single
from beam_sketch.core.sketch_part import SketchPart
from beam_sketch.core.sorting import sorted_with_order
from beam_sketch.sketching.derived.sum_plan import Origin, SumPlan
from beam_sketch.sketching.derived.thinning import renumbered, require_finite, thinned
from beam_sketch.sketching.options import MAX_SAMPLES, SketchOptions

SHARED_DRAWS_ADVICE = (
    "the sketches were drawn with one seed and have cells in common, so a record that is in "
    "several drew one number in all. The sum is still unbiased, but noisier, and its estimated "
    "error is rough. Give each sketch a seed of its own, or none."
)
_NOTES = ("deviation", "draw", "sketch", "unsure")


@dataclass(frozen=True, eq=False)
class Addends:
    """Entries of several sketches. Those of one cell with the same `draw`, if not 0, share it."""

    block: Block
    deviation: NDArray[np.float64]
    draw: NDArray[np.int64]
    sketch: NDArray[np.int64]
    unsure: NDArray[np.bool_]

    @property
    def nbytes(self) -> int:
        return self.block.nbytes + sum(getattr(self, name).nbytes for name in _NOTES)

    def take(self, which: NDArray) -> Addends:
        return Addends(self.block.take(which), *(getattr(self, name)[which] for name in _NOTES))


def _draws(part: SketchPart, family: int) -> NDArray[np.int64]:
    """A mark of the record behind each entry, as far as the part still shows it."""
    if not family:
        return np.zeros(len(part), np.int64)
    if part.probability is None:
        mark = np.asarray(part.count, np.float64)  # its value is gone; one number gives one count
    elif "rounding_step" in part.info:
        mark = np.rint(2 * np.log2(np.abs(part.value * part.probability) + 1e-300)) + 0.0
    else:
        mark = round_to_single(np.abs(part.value * part.probability))
    marks = mix(mark) ^ np.uint64(family) ^ (part.value < 0)
    return (mix(marks) >> np.uint64(12)).view(np.int64) + 1


def _addends_of(part: SketchPart, origin: Origin) -> Addends:
    return Addends(
        part.held_block(),
        part.deviations(),
        _draws(part, origin.family),
        np.full(len(part), origin.number),
        np.full(len(part), origin.unsure),
    )


def _together(pieces: Sequence[Addends]) -> Addends:
    notes = (np.concatenate([getattr(piece, name) for piece in pieces]) for name in _NOTES)
    return Addends(concatenate([piece.block for piece in pieces]), *notes)


def _shards_of(block: Block, shards: int, normalize: str | None) -> list[NDArray[np.intp]]:
    """Where each shard's entries are. Under `lognorm` they meet by column, to be checked so."""
    if normalize == "lognorm":
        return group_indices(mix(block.col_key) % np.uint64(shards), shards)
    return group_indices(cell_shards(block, shards), shards)


def scattered(
    parts: Iterable[tuple[SketchPart, Origin]], plan: SumPlan
) -> Iterator[tuple[int, Addends]]:
    """The entries by shard. Small parts go together, or their pieces would be mostly overhead."""
    held: list[Addends] = []
    size = 0
    for last in itertools.chain(parts, [None]):
        if last is not None and len(last[0]):
            held.append(_addends_of(*last))
            size += len(last[0])
        if held and (last is None or size >= BLOCK_ENTRIES):
            together, held, size = _together(held), [], 0
            groups = _shards_of(together.block, plan.shards, plan.info.get("normalize"))
            yield from ((n, together.take(where)) for n, where in enumerate(groups) if where.size)


@kernel
def _add_cells(
    starts: NDArray,
    value: NDArray,
    deviation: NDArray,
    draw: NDArray,
    sums: NDArray,
    deviations: NDArray,
) -> None:
    """Entries that share a draw are neighbours, the noisiest first."""
    for cell in range(len(sums)):
        first, end = starts[cell], starts[cell + 1]
        total = unit = variance = alike = 0.0
        for at in range(first, end):
            total += value[at]
            unit = max(unit, deviation[at])
        for at in range(first, end):
            if at == first or draw[at] == 0 or draw[at] != draw[at - 1]:
                alike = 0.0
            if deviation[at] > 0:
                variance += (deviation[at] / unit) ** 2
                if alike != 0 and value[at] != 0:
                    variance += 2 * (deviation[at] / unit) ** 2 * (alike / value[at])
            alike += value[at]
        sums[cell] = total
        deviations[cell] = unit * math.sqrt(variance)


def _refuse_overlap(addends: Addends, kind: str) -> None:
    """log1p adds up over distinct cells, and lognorm over distinct columns."""
    block = addends.block
    by_cell = kind == "log1p"
    key = mix(block.row_key).view(np.int64) + block.col_key if by_cell else block.col_key
    key, order = sorted_with_order(key)
    shared = (np.diff(key) == 0) & (np.diff(addends.sketch[order]) != 0)
    if shared.any():
        at = order[np.flatnonzero(shared)[:1]]
        (row,), (column,) = block.row[at].tolist(), block.col[at].tolist()
        place = f"cell ({row!r}, {column!r})" if by_cell else f"column {column!r}"
        raise DataError(
            f"the sketches are normalised by {kind}, and {place} is in more than one, so their "
            f"sum means nothing: it is not the {kind} of the summed data. Sketch all the files in "
            "one job, or merge sketches that are not normalised."
        )


def summed(index: int, pieces: Sequence[Addends], plan: SumPlan) -> SketchPart:
    """A part of the merged sketch, from all addends of its cells, in any order.

    A cell whose values cancel stays, with the value 0, for its variance.
    """
    row, col = (np.empty(0, object if size is None else np.int64) for size in plan.info["shape"])
    facts = index, plan.shards, plan.info
    empty = SketchPart(row, col, np.empty(0), None, None, *facts, 0, np.empty(0), names=plan.names)
    if not pieces:
        return empty
    addends = _together(pieces)
    if kind := plan.info.get("normalize"):
        _refuse_overlap(addends, kind)
    by_draw, value = addends.block.take(slice(None)), addends.block.value
    by_draw.value = addends.draw.astype(np.float64)
    exactness = np.abs(value) / np.maximum(addends.deviation, np.abs(value) * 1e-30 + 5e-324)
    order, starts = sort_cells(by_draw, exactness, value, addends.deviation)
    bounds = np.append(starts, len(order))
    sums, deviations = np.empty(len(starts)), np.empty(len(starts))
    columns = value[order], addends.deviation[order], addends.draw[order]
    _add_cells(bounds, *columns, sums, deviations)
    require_finite(sums, deviations)
    unsure = np.add.reduceat((addends.unsure & (addends.deviation > 0))[order], starts, dtype=int)
    used = np.flatnonzero((sums != 0) | (deviations > 0))
    cells = addends.block.take(order[starts[used]])
    return empty.changed(
        row=cells.row,
        col=cells.col,
        value=sums[used],
        deviation=deviations[used],
        identical_records=int((unsure > 1).sum()),
    )


def thinning_options(options: SketchOptions) -> SketchOptions | None:
    """For the sample of `sizes_of`, or None where the sum is not thinned."""
    budget = options.budget
    if options.definition.is_fitted:
        # A share is of the whole sum, which the fit must therefore see.
        budget = options.definition.draws(budget) if isinstance(budget, int) else MAX_SAMPLES
    if budget == MAX_SAMPLES:
        return None
    seed = derive_salt("merge", options.entropy)  # no cell repeats, so a seed is always safe
    thinning = replace(options, budget=budget, method="balanced", error=None, compact=False)
    return replace(thinning, seed=seed, entropy=seed)


def sizes_of(part: SketchPart, plan: SumPlan) -> Block:
    """The matrix by which a sum is thinned. A cell that cancelled is as large as its noise."""
    block = part.held_block()
    bits = np.maximum(np.abs(part.value), part.deviations()).view(np.uint64)
    # A draw follows from the record. With the salt as its last digits, other sums draw apart.
    bits = bits >> np.uint64(32) << np.uint64(32) | np.uint64(plan.salt >> 32 | 1)
    return Block(block.row_key, block.col_key, bits.view(np.float64))


class Chances(NamedTuple):
    """The keys of chosen cells, each with its chance, from a sample of this many."""

    cells: Block
    samples: int


def chances_of(choice: SketchPart, plan: SumPlan) -> Iterator[tuple[int, Chances]]:
    """From a part of the sample of `sizes_of`: the chosen cells of each shard."""
    assert choice.probability is not None
    cells = Block(choice.row, choice.col, choice.probability)
    for shard, where in enumerate(_shards_of(cells, plan.shards, plan.info.get("normalize"))):
        if where.size or choice.index == 0:
            yield shard, Chances(cells.take(where), choice.info["samples"])


def chosen(part: SketchPart, chances: Sequence[Chances]) -> tuple[int, SketchPart]:
    """The part, thinned to the cells chosen for its shard, as a piece of a new part."""
    # Sorted together, each chosen cell comes just before the part's own entry for it.
    block = part.held_block()
    own = Block(block.row_key, block.col_key, np.full(len(part), 2.0))
    both = concatenate([own, *(some.cells for some in chances)])
    order, _ = sort_cells(both)
    marks = np.flatnonzero(order >= len(own))
    kept, by_place = sorted_with_order(order[marks + 1])
    samples = chances[0].samples
    thin = thinned(part, kept, both.value[order[marks]][by_place])
    return renumbered(thin, {**part.info, "samples": samples}, samples)
