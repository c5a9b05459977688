"""What s draws with replacement are guaranteed, and expected, to achieve.

One draw is the matrix B₁ with the single entry A_ij / p_ij, and B is the mean of s of them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from beam_sketch.core.blocks import Block
from beam_sketch.core.cells import sum_duplicates
from beam_sketch.measures.matrix import Margins, Matrix
from beam_sketch.passes.folds import Maximum
from beam_sketch.sketching.methods import METHODS, Tuning
from beam_sketch.sketching.weights import Weights

_BUDGET_PRECISION = 0.02


@dataclass(frozen=True)
class Draw:
    """One draw, in units of ‖A‖₂.

    Attributes:
        row_variance, column_variance: ‖E[B₁B₁ᵀ]‖ and ‖E[B₁ᵀB₁]‖, which are the largest row sum
            and column sum of A_ij² / p_ij. They bound the two terms of the paper's σ².
        largest: the largest |A_ij| / p_ij. With ‖A‖₂ added, it bounds the paper's R.
        lines: m + n, of the rows and columns that can be drawn.
    """

    row_variance: float
    column_variance: float
    largest: float
    lines: int

    def _bernstein_terms(self, delta: float) -> tuple[float, float]:
        """(m+n) exp(−(sε²/2) / (σ² + Rε/3)) = δ (Tropp, 2012), written as sε² = a + bε."""
        log_term = math.log(self.lines) - math.log(delta)
        variance = max(self.row_variance, self.column_variance)
        return 2 * log_term * variance, 2 * log_term * (self.largest + 1) / 3

    def guaranteed_error(self, samples: int, delta: float) -> float:
        a, b = self._bernstein_terms(delta)
        half = b / (2 * samples)
        return half + math.hypot(half, math.sqrt(a / samples))

    def guaranteed_samples(self, error: float, delta: float) -> float:
        a, b = self._bernstein_terms(delta)
        return (a + b * error) / error**2

    def expected_samples(self, error: float) -> float:
        """Noise of independent entries has a norm near (σ_row + σ_column) / √s.

        A matrix with few entries to a line exceeds that, by a logarithm at most.
        """
        return ((math.sqrt(self.row_variance) + math.sqrt(self.column_variance)) / error) ** 2


def _draw_sums(
    weights: Weights, exponent: int, tall: bool, summed: bool, records: Block
) -> tuple[float, Margins, Maximum]:
    """Σw, the margins of A_ij² / w_ij, and the largest |A_ij| / w_ij."""
    if summed:
        records = sum_duplicates(records)
        records = records.take(records.value != 0)
    factors = weights.factors(records)
    factors = np.ones(len(records)) if factors is None else factors
    with np.errstate(divide="ignore", over="ignore"):
        # The floor keeps a line counted whose entries underflow.
        size = np.maximum(np.ldexp(np.abs(records.value), -exponent), 1e-200)
        return (
            float((size**weights.power * factors).sum()),
            Margins.of(records, size ** (2 - weights.power) / factors, tall),
            Maximum(float((size ** (1 - weights.power) / factors).max(initial=0))),
        )


def one_draw(
    matrix: Matrix, norm: float, method: str, samples: int, delta: float, summed: bool = False
) -> Draw:
    """From the very weights that the sampler gives to the records or, if `summed`, the cells.

    `norm` is the spectral norm of the scaled matrix.
    """
    survey = (matrix.cells if summed else matrix.records).survey
    weights = METHODS[method].weights(survey, Tuning(samples, delta, 0.0, True))
    sums = partial(_draw_sums, weights, matrix.exponent, matrix.tall, summed)
    total, margins, largest = matrix.sum_over_records(sums)
    by_row, by_column = (total * line_sum / norm**2 for line_sum in margins.largest)
    return Draw(by_row, by_column, total * largest.value / norm, sum(margins.counts))


def least_budget(needed: Callable[[int], float], start: int) -> int:
    """An s with needed(s) <= s, within 2% of the least. ρ depends on s, so the need does too.

    Each call is a pass. The need grows no faster than √s, so a secant on logarithms takes few.
    """
    short, enough = 0, math.inf
    samples, slope, last = start, 0.0, None
    while True:
        need = needed(samples)
        if need <= samples:
            enough = samples
        else:
            short = samples
        if need <= samples <= need * (1 + _BUDGET_PRECISION / 2) or (
            enough <= (short + 1) * (1 + _BUDGET_PRECISION)
        ):
            return int(enough)
        if last:
            slope = min(max(math.log(need / last[1]) / math.log(samples / last[0]), -1), 0.5)
        last = samples, need
        guess = samples * (need / samples) ** (1 / (1 - slope)) * (1 + _BUDGET_PRECISION / 4)
        samples = int(min(max(math.ceil(guess), short + 1), enough - 1))
