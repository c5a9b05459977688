"""Records in the order of their cells, and the sum of those that share one."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block, is_text
from beam_sketch.core.errors import DataError
from beam_sketch.core.hashing import mix
from beam_sketch.core.index import IdIndex
from beam_sketch.core.kernels import kernel
from beam_sketch.core.labels import Labels
from beam_sketch.core.sorting import sort_runs, sorted_with_order


def number_ids(ids: Any, keys: NDArray) -> tuple[Any, NDArray[np.intp]]:
    """The distinct ids in sorted order, and the place of each id among them."""
    numbers, firsts = IdIndex().number(keys if is_text(ids) else ids)
    distinct = ids[firsts]
    order = Labels.of(distinct).order() if is_text(ids) else sorted_with_order(distinct)[1]
    place = np.empty(len(order) + 1, np.intp)
    place[order + 1] = np.arange(len(order))
    return distinct[order], place.take(numbers)


def _small_ids(ids: Any, keys: NDArray[np.int64]) -> NDArray:
    """Integers below 2**31 that sort as the ids do."""
    return ids if not is_text(ids) and ids.max(initial=0) < 2**31 else number_ids(ids, keys)[1]


def sort_cells(block: Block, *ties: NDArray) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The order by row, column, value and `ties`, and where each cell starts in that order."""
    row, col = _small_ids(block.row, block.row_key), _small_ids(block.col, block.col_key)
    return sort_numbered(row * (int(col.max(initial=0)) + 1) + col, block.value, *ties)


def sort_numbered(cell: NDArray[np.int64], *ties: NDArray) -> tuple[NDArray, NDArray]:
    """As `sort_cells`, for cells that have one number each."""
    cell, order = sorted_with_order(cell.astype(np.int64, copy=False))
    is_start = np.ones(len(cell), bool)
    np.not_equal(cell[1:], cell[:-1], out=is_start[1:])
    starts = np.flatnonzero(is_start)
    if len(starts) < len(order):
        sort_runs(order, starts, np.stack(ties, dtype=np.float64))
    return order, starts


def sum_cells(values: NDArray, starts: NDArray[np.intp]) -> NDArray:
    """From left to right, so that zeros among the values change no digit."""
    if len(starts) == len(values):
        return values
    sums = np.zeros(len(starts), values.dtype)
    _sum_runs(np.ascontiguousarray(values), np.ascontiguousarray(starts), sums)
    return sums


@kernel
def _sum_runs(values: NDArray, starts: NDArray, sums: NDArray) -> None:
    for run in range(len(starts)):
        for at in range(starts[run], starts[run + 1] if run + 1 < len(starts) else len(values)):
            sums[run] += values[at]


def sum_records(values: NDArray[np.float64], starts: NDArray[np.intp]) -> NDArray[np.float64]:
    """The value of each cell, from its records in the order of `sort_cells`.

    Seeded sketches hash these sums, and so depend on the way that NumPy groups the terms. Zeros
    would change that, so they take no part.
    """
    if not values.all():
        is_term = values != 0
        is_term[starts[~np.logical_or.reduceat(is_term, starts)]] = True
        values, starts = values[is_term], np.cumsum(is_term)[starts] - is_term[starts]
    with np.errstate(over="ignore", invalid="ignore"):
        return np.add.reduceat(values, starts)


def sum_duplicates(block: Block) -> Block:
    """One record for each cell. Sorting by value first makes the sums independent of order."""
    order, starts = sort_cells(block)
    summed = block.take(order[starts])
    summed.value = sum_records(block.value[order], starts)
    summed.skipped = block.skipped
    if not np.isfinite(summed.value).all():
        at = np.flatnonzero(~np.isfinite(summed.value))[0]
        raise DataError(
            f"the records of cell ({summed.row[at]}, {summed.col[at]}) add up to more than "
            "float64 can hold. Divide all values by a constant."
        )
    return summed


def cell_shards(block: Block, shards: int) -> NDArray[np.uint64]:
    """A shard for each record, the same for all records of a cell."""
    return mix(mix(block.row_key) + block.col_key.view(np.uint64)) % np.uint64(shards)
