"""How many cells each row has, their mean and their spread."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.index import IdIndex, grown
from beam_sketch.passes.columns.panels import Panel


@dataclass(frozen=True)
class RowMoments:
    """For each of the sorted `keys`, of its cells alone. `squares` are those about the mean."""

    keys: NDArray[np.int64]
    counts: NDArray[np.int64]
    means: NDArray[np.float64]
    squares: NDArray[np.float64]

    @classmethod
    def of(cls, panel: Panel) -> RowMoments:
        counts, value = np.diff(panel.starts), panel.value.astype(np.float64, copy=False)
        with np.errstate(over="ignore", invalid="ignore"):
            means = np.add.reduceat(value, panel.starts[:-1]) / counts
            apart = value - panel.by_cell(means)
            return cls(panel.rows, counts, means, np.add.reduceat(apart * apart, panel.starts[:-1]))

    def __add__(self, other: RowMoments) -> RowMoments:
        both = MomentSums()
        both.add(self)
        both.add(other)
        return both.total()

    def mean(self, columns: int) -> NDArray[np.float64]:
        """μ, in which a row's other columns count as zeros."""
        return self.means * (self.counts / columns)

    def centred_squares(self, columns: int) -> float:
        """‖A − μ‖_F², from terms that are all positive, so that a large mean costs no digits."""
        of_zeros = self.means**2 * self.counts * ((columns - self.counts) / columns)
        return float((self.squares + of_zeros).sum())


class MomentSums:
    """Adds moments by the update of Chan, Golub and LeVeque."""

    def __init__(self) -> None:
        self._index = IdIndex()
        self._arrays: list[NDArray] = [np.zeros(1, np.int64), np.zeros(1), np.zeros(1)]

    def add(self, more: RowMoments) -> None:
        at = self._index.number(more.keys)[0]
        self._arrays = [grown(array, len(self._index) + 1) for array in self._arrays]
        counts, means, squares = self._arrays
        before = counts[at]
        share = more.counts / (before + more.counts)
        with np.errstate(over="ignore", invalid="ignore"):
            step = more.means - means[at]
            squares[at] += more.squares + step * (step * before * share)
            means[at] += step * share
        counts[at] += more.counts

    def total(self) -> RowMoments:
        order = np.argsort(self._index.ids)
        return RowMoments(self._index.ids[order], *(array[order + 1] for array in self._arrays))
