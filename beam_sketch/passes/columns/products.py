"""A panel times a block of vectors. Rows are walked in order, and columns stay in the cache."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import DTypeLike, NDArray

from beam_sketch.core.kernels import kernel
from beam_sketch.passes.columns.panels import Panel

_CACHE_LINE = 64


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray:
    """A vector that straddles cache lines takes one more to fetch."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    return raw[-raw.ctypes.data % _CACHE_LINE :][:size].view(dtype).reshape(shape)


def aligned(vectors: NDArray, dtype: DTypeLike) -> NDArray:
    copy = aligned_zeros(vectors.shape, dtype)
    copy[:] = vectors
    return copy


@kernel(fastmath=True)
def _to_columns(
    places: NDArray, starts: NDArray, col: NDArray, value: NDArray, x: NDArray, y: NDArray
) -> None:
    for row in range(len(places)):
        place = np.uint64(places[row])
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


def to_columns(panel: Panel, places: NDArray[np.intp], x: NDArray) -> NDArray:
    """Aᵀ X, in the precision of X. `places` says where each row of the panel is in X."""
    y = aligned_zeros((len(panel.columns), x.shape[1]), x.dtype)
    _to_columns(places, panel.starts, panel.col, panel.value.astype(x.dtype, copy=False), x, y)
    return y


def add_to_rows(panel: Panel, places: NDArray[np.intp], y: NDArray, w: NDArray) -> None:
    """W += A Y."""
    _to_rows(places, panel.starts, panel.col, panel.value.astype(y.dtype, copy=False), y, w)
