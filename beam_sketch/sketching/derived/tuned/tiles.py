"""The cells of a sparse matrix in tiles, and its products on many threads.

A thread takes a whole row or column of tiles, so no two write to one place, and each sum is taken
in one order however many there are.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.cores import thread_count
from beam_sketch.core.kernels import kernel
from beam_sketch.core.sorting import sorted_with_order
from beam_sketch.passes.columns.products import aligned_zeros
from beam_sketch.passes.threads import Tasks

Result = TypeVar("Result")

_STRIPE_CELLS = 1 << 18
# More would suit more threads, but each stripe goes through all vectors of the other axis.
_MOST_STRIPES = 8


@kernel(fastmath=True)
def _add_products(
    starts: NDArray, ends: NDArray, to: NDArray, of: NDArray, value: NDArray, x: NDArray, y: NDArray
) -> None:
    for tile in range(len(starts)):
        for at in range(np.uint64(starts[tile]), np.uint64(ends[tile])):
            i, j, a = to[at], of[at], value[at]
            if x.ndim == 1:
                y[i] += a * x[j]
            else:
                for lane in range(x.shape[1]):
                    y[i, lane] += a * x[j, lane]


def _stripe_of_each_line(line: NDArray[np.intp], stripes: int) -> NDArray[np.int64]:
    """Neighbouring lines go together, in stripes of about as many cells."""
    counts = np.bincount(line)
    return (np.cumsum(counts) - counts) * stripes // len(line)


@dataclass(frozen=True, eq=False)
class Tiles:
    """Cells without values. Tile (a, b) has those from `starts[a * stripes + b]` to the next."""

    lines: tuple[NDArray[np.uint32], NDArray[np.uint32]]
    shape: tuple[int, int]
    stripes: int
    starts: NDArray[np.intp]

    @classmethod
    def of(cls, row: NDArray[np.intp], col: NDArray[np.intp]) -> tuple[Tiles, NDArray[np.intp]]:
        """The tiles of distinct cells, and where each of their cells is among the given ones."""
        rows, columns = int(row.max()) + 1, int(col.max()) + 1
        stripes = min(1 << (len(row) // _STRIPE_CELLS).bit_length(), _MOST_STRIPES)
        key = _stripe_of_each_line(row, stripes)[row] * stripes
        key += _stripe_of_each_line(col, stripes)[col]
        key = (key * columns + col) * rows + row
        key, order = sorted_with_order(key)
        starts = np.searchsorted(key, np.arange(stripes**2 + 1) * rows * columns)
        lines = row.astype(np.uint32)[order], col.astype(np.uint32)[order]
        return cls(lines, (rows, columns), stripes, starts), order

    def __len__(self) -> int:
        return len(self.lines[0])

    def take(self, places: NDArray[np.intp]) -> Tiles:
        """The cells at these rising places."""
        lines = self.lines[0].take(places), self.lines[1].take(places)
        return Tiles(lines, self.shape, self.stripes, np.searchsorted(places, self.starts))

    def mirrors(self) -> NDArray[np.intp]:
        """The place of each cell's mirror image, in a symmetric matrix."""
        row, col = (line.astype(np.int64) for line in self.lines)
        places = np.empty(len(self), np.intp)
        by_row = sorted_with_order(row * self.shape[0] + col)[1]
        places[by_row] = sorted_with_order(col * self.shape[0] + row)[1]
        return places

    def _each_stripe(self, work: Callable[[int], Result]) -> list[Result]:
        if self.stripes == 1:
            return [work(0)]
        threads = min(thread_count(), self.stripes)

        def run(stripes: NDArray[np.intp]) -> list[Result]:
            return [work(stripe) for stripe in stripes]

        tasks = (partial(run, some) for some in np.array_split(np.arange(self.stripes), threads))
        running: Tasks[list[Result]] = Tasks(threads, in_order=True)
        return list(itertools.chain.from_iterable(running.results(tasks)))

    def in_slices(self, length: int, work: Callable[[slice], Result]) -> list[Result]:
        """The results of `work`, run on threads, for slices that cover this length."""
        ends = [length * stripe // self.stripes for stripe in range(self.stripes + 1)]
        slices = list(itertools.starmap(slice, itertools.pairwise(ends)))
        return self._each_stripe(lambda stripe: work(slices[stripe]))

    def times(self, value: NDArray, x: NDArray, axis: int) -> NDArray:
        """M x for the axis 0, and Mᵀ x for 1, where M has these values. x may be a matrix."""
        y = aligned_zeros((self.shape[axis], *x.shape[1:]), x.dtype)
        grid = np.arange(self.stripes**2).reshape(self.stripes, -1)
        to, of = self.lines[axis], self.lines[1 - axis]

        def add(stripe: int) -> None:
            tiles = grid.take(stripe, axis)
            _add_products(self.starts[tiles], self.starts[tiles + 1], to, of, value, x, y)

        self._each_stripe(add)
        return y

    def sums_across(self, x: NDArray[np.float32], axis: int) -> NDArray[np.float32]:
        """For each line of the axis, the sum of x over the lines that cross it in a cell."""
        return self.times(self._ones, x, axis)

    @cached_property
    def counts(self) -> list[NDArray[np.float32]]:
        """The cells in each row, and in each column."""
        return [self.sums_across(np.ones(self.shape[1 - axis], "f4"), axis) for axis in (0, 1)]

    @cached_property
    def _ones(self) -> NDArray[np.float32]:
        return np.ones(len(self), np.float32)
