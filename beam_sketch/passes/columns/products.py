"""A panel times a block of vectors. Rows are walked in order, and columns stay in the cache.

Where the columns are too many for that, `GramProduct` walks the columns in order.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike, NDArray

from beam_sketch.core.kernels import kernel
from beam_sketch.passes.columns.panels import Panel

_CACHE_LINE = 64
STRIP_WIDTH = 32
# The most numbers that the vectors of a slice of columns hold.
SLICE_NUMBERS = 1 << 21
# A panel whose columns have fewer cells than this, on average, is quicker column by column.
_SHORT_COLUMN = 8


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray:
    """A vector that straddles cache lines takes one more to fetch."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    return raw[-raw.ctypes.data % _CACHE_LINE :][:size].view(dtype).reshape(shape)


def aligned(vectors: NDArray, dtype: DTypeLike) -> NDArray:
    copy = aligned_zeros(vectors.shape, dtype)
    copy[:] = vectors
    return copy


def strips(vectors: NDArray) -> list[NDArray]:
    """The vectors a few at a time, so that their product with a panel stays small."""
    starts = range(0, vectors.shape[1], STRIP_WIDTH)
    return [aligned(vectors[:, at : at + STRIP_WIDTH], vectors.dtype) for at in starts]


def column_slices(panel: Panel, width: int) -> Iterator[Panel]:
    """Panels of every nth column, so few that a vector of `width` for each takes bounded memory.

    All have the rows of the whole, though some of those have no cell.
    """
    step = min(-(-len(panel.columns) * width // SLICE_NUMBERS), len(panel.columns))
    if step <= 1:
        yield panel
        return
    col, numbers = np.divmod(panel.col, np.uint32(step))
    for number in range(step):
        cells = np.flatnonzero(numbers == number)
        starts, columns = np.searchsorted(cells, panel.starts), panel.columns[number::step].copy()
        yield Panel(panel.rows, columns, starts, col[cells], panel.value[cells])


@kernel(fastmath=True)
def _to_columns(
    places: NDArray, starts: NDArray, col: NDArray, value: NDArray, x: NDArray, y: NDArray
) -> None:
    for row in range(len(places)):
        place = np.uint64(places[row])
        if place >= np.uint64(len(x)):
            continue
        for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            j, a = col[at], value[at]
            for lane in range(y.shape[1]):
                y[j, lane] += a * x[place, lane]


@kernel(fastmath=True)
def _to_rows(
    places: NDArray, starts: NDArray, col: NDArray, value: NDArray, y: NDArray, w: NDArray
) -> None:
    for row in range(len(places)):
        place, at, end = np.uint64(places[row]), starts[row], starts[row + 1]
        # Four at a time, since each sum must wait for the last to be stored.
        while at + 4 <= end:
            i, j, k, m = col[at], col[at + 1], col[at + 2], col[at + 3]
            a, b, c, d = value[at], value[at + 1], value[at + 2], value[at + 3]
            for lane in range(y.shape[1]):
                w[place, lane] += a * y[i, lane] + b * y[j, lane] + c * y[k, lane] + d * y[m, lane]
            at += 4
        for rest in range(at, end):
            j, a = col[rest], value[rest]
            for lane in range(y.shape[1]):
                w[place, lane] += a * y[j, lane]


def to_columns(
    panel: Panel, places: NDArray[np.intp], x: NDArray, dtype: DTypeLike | None = None
) -> NDArray:
    """Aᵀ X, summed in `dtype` or else in the precision of X.

    `places` says where each row of the panel is in X. One that lies past its end adds nothing.
    """
    y = aligned_zeros((len(panel.columns), x.shape[1]), dtype or x.dtype)
    _to_columns(places, panel.starts, panel.col, panel.value.astype(y.dtype, copy=False), x, y)
    return y


def add_to_rows(panel: Panel, places: NDArray[np.intp], y: NDArray, w: NDArray) -> None:
    """W += A Y."""
    _to_rows(places, panel.starts, panel.col, panel.value.astype(y.dtype, copy=False), y, w)


@kernel
def _by_column(
    places: NDArray, starts: NDArray, col: NDArray, value: NDArray, columns: int
) -> tuple[NDArray, NDArray, NDArray]:
    """A counting sort. Gives where each column starts, and each cell's place and value."""
    firsts = np.zeros(columns + 2, np.int64)
    for at in range(len(col)):
        firsts[int(col[at]) + 2] += 1
    for j in range(2, len(firsts)):
        firsts[j] += firsts[j - 1]
    new_place, new_value = np.empty(len(col), np.uint32), np.empty_like(value)
    for row in range(len(places)):
        for at in range(starts[row], starts[row + 1]):
            to = firsts[int(col[at]) + 1]
            firsts[int(col[at]) + 1] = to + 1
            new_place[to], new_value[to] = places[row], value[at]
    return firsts[:-1], new_place, new_value


@kernel(fastmath=True)
def _through_columns(
    firsts: NDArray, place: NDArray, value: NDArray, x: NDArray, shift: NDArray, w: NDArray
) -> NDArray:
    """`_to_columns` and `_to_rows` in one, with a single line of Y. Gives the sum of those."""
    y, total = np.empty_like(shift), np.zeros_like(shift)
    for j in range(len(firsts) - 1):
        first, end = np.uint64(firsts[j]), np.uint64(firsts[j + 1])
        for lane in range(len(y)):
            y[lane] = -shift[lane]
        for at in range(first, end):
            i, a = place[at], value[at]
            for lane in range(len(y)):
                y[lane] += a * x[i, lane]
        for lane in range(len(y)):
            total[lane] += y[lane]
        for at in range(first, end):
            i, a = place[at], value[at]
            for lane in range(len(y)):
                w[i, lane] += a * y[lane]
    return total


class GramProduct:
    """Adds up A Y and 1ᵀY over panels A, where Y = AᵀX − 1 shiftᵀ, in the precision of X.

    Args:
        keys: those of the lines of X, sorted.
        x: the `strips` of X.
    """

    def __init__(self, keys: NDArray[np.int64], x: Sequence[NDArray], shift: NDArray) -> None:
        self._keys, self._x = keys, x
        self._shifts = [strip[0] for strip in strips(shift[None].astype(x[0].dtype))]
        self._products = [aligned_zeros(strip.shape, strip.dtype) for strip in x]
        self._sums = [np.zeros(strip.shape[1]) for strip in x]

    def add(self, panel: Panel) -> None:
        places = np.searchsorted(self._keys, panel.rows)
        panel = replace(panel, value=panel.value.astype(self._x[0].dtype, copy=False))
        each_strip = zip(self._x, self._shifts, self._products, self._sums, strict=True)
        if len(panel) < _SHORT_COLUMN * len(panel.columns):
            cells = _by_column(places, panel.starts, panel.col, panel.value, len(panel.columns))
            for x, shift, product, sums in each_strip:
                sums += _through_columns(*cells, x, shift, product)
            return
        for x, shift, product, sums in each_strip:
            y = to_columns(panel, places, x)
            if shift.any():
                y -= shift
                sums += np.einsum("ij->j", y)
            add_to_rows(panel, places, y, product)

    def total(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The sums are for taking back the shift, and may be left at zero where there is none."""
        return np.hstack(self._products, dtype=np.float64), np.concatenate(self._sums)
