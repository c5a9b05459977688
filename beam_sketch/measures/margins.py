"""Sums along the rows and the columns, without a number for every line of the long side."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block
from beam_sketch.core.norms import NormAccumulator, Norms, add_norms
from beam_sketch.passes.columns.panels import Panel


def _sums_by(keys: NDArray[np.int64], amounts: NDArray[np.float64]) -> Norms:
    accumulator = NormAccumulator()
    accumulator.add(keys, amounts)
    return add_norms(accumulator.pieces())


@dataclass(frozen=True)
class Margins:
    """The short side's sums, and of the long side's only the count and the largest."""

    tall: bool
    short: Norms
    long_count: int
    long_largest: float

    @classmethod
    def of(cls, block: Block, amounts: NDArray[np.float64], tall: bool) -> Margins:
        """`block` holds whole lines of the long side, and `amounts` are positive."""
        long, short = (block.row, block.col) if tall else (block.col, block.row)
        sums = _sums_by(long, amounts).values
        return cls(tall, _sums_by(short, amounts), len(sums), float(sums.max(initial=0)))

    @classmethod
    def of_panel(cls, panel: Panel, amounts: NDArray[np.float64], tall: bool) -> Margins:
        """The panel's columns are lines of the long side. `amounts` may be zero."""
        with np.errstate(over="ignore"):
            long = np.bincount(panel.col, amounts)
        filled = amounts > 0
        short = _sums_by(panel.by_cell(panel.rows)[filled], amounts[filled])
        return cls(tall, short, int(np.count_nonzero(long)), float(long.max(initial=0)))

    def __add__(self, other: Margins) -> Margins:
        return Margins(
            self.tall,
            add_norms([self.short, other.short]),
            self.long_count + other.long_count,
            max(self.long_largest, other.long_largest),
        )

    @property
    def counts(self) -> tuple[int, int]:
        """How many rows and how many columns have a sum."""
        counts = self.long_count, len(self.short)
        return counts if self.tall else counts[::-1]

    @property
    def largest(self) -> tuple[float, float]:
        """The largest row sum and the largest column sum."""
        largest = self.long_largest, float(self.short.values.max(initial=0))
        return largest if self.tall else largest[::-1]
