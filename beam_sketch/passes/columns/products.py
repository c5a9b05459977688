"""A panel times a block of vectors. Rows are walked in order, and columns stay in the cache."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike, NDArray

from beam_sketch.core.kernels import kernel
from beam_sketch.passes.columns.panels import Panel

_CACHE_LINE = 64
STRIP_WIDTH = 32
# The most numbers that the vectors of a slice of columns hold.
SLICE_NUMBERS = 1 << 21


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
