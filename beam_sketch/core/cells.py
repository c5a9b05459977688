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


def sort_cells(block: Block, *ties: NDArray) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The order by row, column, value and `ties`, and where each cell starts in that order."""
    cell = _small_ids(block.row, block.row_key) << 31 | _small_ids(block.col, block.col_key)
    order = np.argsort(cell)
    in_order = cell[order]
    is_start = np.diff(in_order, prepend=-1, append=-1) != 0
    # Sorting by several keys is slow, so only the cells with several records are sorted again.
    shared = np.flatnonzero(~(is_start[:-1] & is_start[1:]))
    again = order[shared]
    order[shared] = again[np.lexsort([key[again] for key in (*ties, block.value, cell)])]
    return order, np.flatnonzero(is_start[:-1])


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
