"""The one form that every method's weights take."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core import rounding
from beam_sketch.core.blocks import Block
from beam_sketch.core.index import Lookup, clipped_take
from beam_sketch.core.labels import Labels
from beam_sketch.core.norms import column_buckets


class WordFactors:
    """The row factors for a dictionary of labels, which several blocks may share."""

    keys: NDArray[np.int64] | None = None
    factors: NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Weights:
    """w_ij = |A_ij|**power * (row factor of i + column factor of j), or 0 up to `cutoff`.

    Attributes:
        row_keys, row_factors: rows that are not listed get `default_factor`.
        column_factors: by `column_buckets`.
        certain_from: records of at least this magnitude outweigh all others.
        grid: if positive, log w is rounded to a multiple of it before the draw.
        total: Σw before that rounding, where a first pass tells it.
        least_total: what Σw is known to reach.
    """

    power: int = 1
    row_keys: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    row_factors: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    default_factor: float = 1.0
    column_factors: NDArray[np.float64] | None = None
    cutoff: float = 0.0
    certain_from: float = math.inf
    grid: float = 0.0
    total: Fraction | None = None
    least_total: Fraction = Fraction(0)

    @cached_property
    def _rows(self) -> Lookup:
        return Lookup(self.row_keys, self.row_factors, self.default_factor)

    def factors(self, block: Block, last: WordFactors | None = None) -> NDArray[np.float64] | None:
        """Each record's factor, or None where all are 1. `last` is kept from block to block."""
        if not len(self.row_keys):
            return None
        if isinstance(block.row, Labels) and block.row.repeats_words:
            last, keys = last or WordFactors(), block.row.word_keys()
            if last.keys is not keys:
                last.keys, last.factors = keys, self._rows[keys]
            factors = clipped_take(last.factors, block.row.codes)
        else:
            factors = self._rows[block.row_key]
        if self.column_factors is not None:
            factors += clipped_take(self.column_factors, column_buckets(block.col_key))
        if self.certain_from < math.inf:
            factors[np.abs(block.value) >= self.certain_from] *= 2.0**64
        return factors

    def log(self, value: NDArray[np.float64], factors: NDArray[np.float64] | None) -> NDArray:
        """log w, which neither overflows nor depends on the block that a record came in."""
        log_weight = self.power * rounding.log(np.abs(value))
        if factors is not None:
            log_weight += rounding.log(factors)
        return np.round(log_weight / self.grid) * self.grid if self.grid else log_weight

    @property
    def log_margin(self) -> float:
        """How far `log` may lie above the logarithm of the plain product."""
        return self.grid / 2 + math.log1p(1e-9)
