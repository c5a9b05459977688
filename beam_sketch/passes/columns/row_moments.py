"""How many cells each row has, their mean and their spread."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.kernels import kernel
from beam_sketch.core.memory import require_memory
from beam_sketch.passes.columns.panels import Panel

_FEW_ROWS = 1 << 20
# Four numbers for each row, and their copy.
_MERGE_BYTES = 64


@kernel
def _merged(a: tuple[NDArray, ...], b: tuple[NDArray, ...]) -> tuple[NDArray, ...]:
    """Of two sorted lists of moments, by the update of Chan, Golub and LeVeque."""
    room = len(a[0]) + len(b[0])
    keys, counts = np.empty(room, np.int64), np.zeros(room, np.int64)
    means, squares = np.zeros(room), np.zeros(room)
    i = j = size = 0
    while i < len(a[0]) or j < len(b[0]):
        in_a = i < len(a[0]) and (j == len(b[0]) or a[0][i] <= b[0][j])
        in_b = j < len(b[0]) and (i == len(a[0]) or b[0][j] <= a[0][i])
        if in_a:
            keys[size], counts[size], means[size], squares[size] = (
                a[0][i],
                a[1][i],
                a[2][i],
                a[3][i],
            )
            i += 1
        if in_b:
            before, step = counts[size], b[2][j] - means[size]
            share = b[1][j] / (before + b[1][j])
            keys[size], counts[size] = b[0][j], before + b[1][j]
            means[size] += step * share
            squares[size] += b[3][j] + step * (step * before * share)
            j += 1
        size += 1
    return keys[:size].copy(), counts[:size].copy(), means[:size].copy(), squares[:size].copy()


@dataclass(frozen=True)
class RowMoments:
    """For each of the sorted `keys`, of its cells alone. `squares` are those about the mean."""

    keys: NDArray[np.int64]
    counts: NDArray[np.int64]
    means: NDArray[np.float64]
    squares: NDArray[np.float64]

    @classmethod
    def empty(cls) -> RowMoments:
        return cls(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), np.empty(0))

    @classmethod
    def of(cls, panel: Panel) -> RowMoments:
        counts, value = np.diff(panel.starts), panel.value.astype(np.float64, copy=False)
        with np.errstate(over="ignore", invalid="ignore"):
            means = np.add.reduceat(value, panel.starts[:-1]) / counts
            apart = value - panel.by_cell(means)
            return cls(panel.rows, counts, means, np.add.reduceat(apart * apart, panel.starts[:-1]))

    def __add__(self, other: RowMoments) -> RowMoments:
        if (rows := len(self.keys) + len(other.keys)) > _FEW_ROWS:
            mend = "Give it more memory. If these rows are the observations, add --transpose."
            require_memory(_MERGE_BYTES * rows, f"the sums of up to {rows:,} rows", mend)
        mine, theirs = ((one.keys, one.counts, one.means, one.squares) for one in (self, other))
        return RowMoments(*_merged(mine, theirs))

    def mean(self, columns: int) -> NDArray[np.float64]:
        """μ, in which a row's other columns count as zeros."""
        return self.means * (self.counts / columns)

    def centred_squares(self, columns: int) -> float:
        """‖A − μ‖_F², from terms that are all positive, so that a large mean costs no digits."""
        of_zeros = self.means**2 * self.counts * ((columns - self.counts) / columns)
        return float((self.squares + of_zeros).sum())
