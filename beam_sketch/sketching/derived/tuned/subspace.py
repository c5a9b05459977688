"""The top singular triples of a matrix that changes a little at a time, by subspace iteration."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_sketch.passes.columns.products import aligned_zeros
from beam_sketch.sketching.derived.tuned.tiles import Tiles

Singles = NDArray[np.float32]
# Something for the rows, and the same for the columns.
Pair = tuple[Singles, Singles]

# The loops over vectors run on this many at once.
_LANES = 8
# Twice the vectors take 2% off the error, which is worth its time on a small sample.
_VECTORS, _SMALL_SAMPLE = 16, 1 << 21
# The length of what is added to each unit vector, so that new directions are found.
_JITTER = 0.1
_STEPS_TO_SETTLE = 12


class Triples(NamedTuple):
    """Singular values, largest first, with a column of `vectors[0]` and `vectors[1]` for each."""

    values: NDArray[np.float64]
    vectors: Pair


class Subspace:
    """Of matrices with these cells, which have no more rows than columns.

    Args:
        low_rank: U and V, if U Vᵀ is added to each matrix.
    """

    def __init__(
        self, cells: Tiles, rng: np.random.Generator, low_rank: Pair | None = None
    ) -> None:
        self._cells, self._rng, self._low_rank = cells, rng, low_rank
        rows, columns = cells.shape
        # Where lines have few cells, the vectors would outweigh the matrix.
        affordable = max(8 * len(cells), 1 << 22) // (rows + columns) // _LANES * _LANES
        wanted = _VECTORS * (2 if len(cells) <= _SMALL_SAMPLE else 1)
        width = min(rows, wanted, max(affordable, _LANES))
        self._jitter = rng.standard_normal((rows, width), np.float32) * (_JITTER / rows**0.5)
        self._right = rng.standard_normal((columns, width), np.float32)
        self._rotation = np.eye(width)

    def _times(self, value: Singles, x: Singles, axis: int) -> Singles:
        y = self._cells.times(value, x, axis)
        if self._low_rank is not None:
            y += self._low_rank[axis] @ (self._low_rank[1 - axis].T @ x)
        return y

    def _rotated(self, x: Singles, by: NDArray) -> Singles:
        by, y = by.astype(np.float32), aligned_zeros((len(x), by.shape[1]), np.float32)
        self._cells.in_slices(len(x), lambda some: np.matmul(x[some], by, out=y[some]))
        return y

    def _svd(self, x: Singles) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The singular values and the right vectors of a tall matrix. None of the values is 0."""
        grams = self._cells.in_slices(len(x), lambda some: x[some].T @ x[some])
        squares, vectors = np.linalg.eigh(np.sum(grams, axis=0, dtype=np.float64))
        return np.sqrt(np.maximum(squares[::-1], 1e-7 * squares[-1] + 1e-30)), vectors[:, ::-1]

    def step(self, value: Singles, share: float) -> Triples:
        """The triples down to this share of the largest value, and a few more to fill the lanes."""
        left = self._rotated(self._times(value, self._right, 0), self._rotation)
        left /= np.sqrt(np.einsum("ij,ij->j", left, left)) + np.float32(1e-30)
        left += np.roll(self._jitter, self._rng.integers(len(left)), axis=0)
        lengths, turn = self._svd(left)
        left = self._rotated(left, turn / lengths)

        self._right = self._times(value, left, 1)
        values, turn = self._svd(self._right)
        self._rotation = turn / values
        top = slice(-(-np.count_nonzero(values > share * values[0]) // _LANES) * _LANES)
        right = self._rotated(self._right, self._rotation[:, top])
        return Triples(values[top], (self._rotated(left, turn[:, top]), right))


def part_above(cells: Tiles, value: Singles, least: float, seed: int) -> Pair | None:
    """U and V, where U Vᵀ holds the directions whose singular values are above `least`."""
    subspace = Subspace(cells, np.random.default_rng(seed))
    for _ in range(_STEPS_TO_SETTLE):
        values, (u, v) = subspace.step(value, 0)
    top = values > least
    return (u[:, top] * values[top].astype(np.float32), v[:, top]) if top.any() else None
