"""Records in the order of their cells, and the sum of those that share one."""

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block, is_text
from beam_sketch.core.errors import DataError
from beam_sketch.core.hashing import mix


def number_ids(ids: NDArray, keys: NDArray[np.int64]) -> tuple[NDArray, NDArray[np.intp]]:
    """The distinct ids in sorted order, and the place of each id among them."""
    if not is_text(ids):
        return np.unique(ids, return_inverse=True)
    # Comparing strings is slow, so only one of each is sorted.
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    labels, place = np.unique(ids[first], return_inverse=True)
    return labels, place[inverse]


def _small_ids(ids: NDArray, keys: NDArray[np.int64]) -> NDArray:
    """Integers below 2**31 that sort as the ids do."""
    return ids if not is_text(ids) and ids.max(initial=0) < 2**31 else number_ids(ids, keys)[1]


def _sorted_with_order(keys: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.intp]]:
    """Keys from 0, sorted, and their order. Equal keys come in any order."""
    bits = len(keys).bit_length()
    if int(keys.max(initial=0)).bit_length() + bits > 63:
        order = np.argsort(keys)
        return keys[order], order
    # NumPy sorts plain integers several times as fast as it finds their order.
    packed = keys << bits
    packed |= np.arange(len(keys))
    packed.sort()
    return packed >> bits, packed & ((1 << bits) - 1)


def _changes(values: NDArray) -> NDArray[np.bool_]:
    """Whether each value differs from the one before, and True for the end."""
    changes = np.ones(len(values) + 1, bool)
    np.not_equal(values[1:], values[:-1], out=changes[1:-1])
    return changes


def sort_cells(block: Block, *ties: NDArray) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The order by row, column, value and `ties`, and where each cell starts in that order."""
    row, col = _small_ids(block.row, block.row_key), _small_ids(block.col, block.col_key)
    cell, order = _sorted_with_order(row * (int(col.max(initial=0)) + 1) + col)
    is_start = _changes(cell)
    starts = np.flatnonzero(is_start[:-1])
    # Sorting by several keys is slow, so each further key sorts only the runs that are still tied.
    for key in (block.value, *ties):
        tied = np.flatnonzero(~(is_start[:-1] & is_start[1:]))
        run, values = np.cumsum(is_start[tied]), key[order[tied]]
        by_value = np.argsort(values)
        again = by_value[_sorted_with_order(run[by_value] * len(run) + np.arange(len(run)))[1]]
        order[tied] = order[tied[again]]
        is_start[tied] |= _changes(values[again])[:-1]
    return order, starts


def sum_cells(values: NDArray, starts: NDArray[np.intp]) -> NDArray:
    return values if len(starts) == len(values) else np.add.reduceat(values, starts)


def sum_duplicates(block: Block) -> Block:
    """One record for each cell. Sorting by value first makes the sums independent of order."""
    order, starts = sort_cells(block)
    summed = block.take(order[starts])
    with np.errstate(over="ignore", invalid="ignore"):
        summed.value = sum_cells(block.value[order], starts)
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
