"""The table of methods. A method gives each entry a weight, and does nothing more."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.rounding import exp, round_to_single, rounded_log
from beam_sketch.sketching.survey import Needs, Survey
from beam_sketch.sketching.weights import Weights

# Any positive weight keeps a sketch unbiased, so a ratio that would underflow is raised to this.
_LEAST_RATIO = 1e-100
# A tuned sketch is fitted to this many times its entries, and to more where that is cheap.
OVERSAMPLING = 8
LEAST_FITTED_SAMPLE = 1 << 22


def row_distribution(z: NDArray[np.float64], s: int, delta: float, n: int) -> NDArray[np.float64]:
    """ComputeRowDistribution, from Algorithm 1 of Achlioptas, Karnin and Liberty (2013).

    Gives ρ, for positive z proportional to the row L1 norms, s samples and n columns.
    """
    m = len(z)
    z = z / z.max()
    log_term = math.log(m + n) - math.log(delta)
    alpha = math.sqrt(log_term / s)
    beta = log_term / (3 * s)

    # The paper bisects for the ζ at which Σρ = 1. The slope of log Σρ in log ζ stays between
    # -2 and -1, so Newton's method finds the same root in a few passes over the rows.
    zeta = alpha * math.sqrt(np.square(z).sum()) + beta * z.sum()
    for _ in range(100):
        half = alpha * z / (2 * zeta)
        root = half + np.sqrt(half**2 + beta * z / zeta)
        rho = root**2
        total = rho.sum()
        if abs(total - 1) < 1e-13:
            break
        slope = (rho * (alpha * root + beta) / (alpha * root / 2 + beta)).sum() / total
        zeta *= total ** (1 / slope)
    return rho / total


@dataclass(frozen=True)
class Tuning:
    """The settings that the weights may depend on."""

    samples: int
    delta: float
    trim: float
    replace: bool


class Method:
    """Weighs by |A_ij|. The other methods override what they change."""

    formula = "|A_ij|"
    needs: Needs | None = None  # None: no first pass
    takes_row_norms = False
    replaces_by_default = True
    keeps_largest = False
    biased = False
    is_fitted = False

    def draws(self, samples: int) -> int:
        """The size of the sample that is drawn for a sketch of this size."""
        return samples

    def weights(self, survey: Survey, tuning: Tuning) -> Weights:
        return Weights()


def _ratios(norms: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each norm over the largest, rounded so that neither scale nor summation order shows."""
    return round_to_single(np.maximum(norms / norms.max(), _LEAST_RATIO))


def _weighted_sum(factors: NDArray[np.float64], norms: NDArray[np.float64]) -> Fraction:
    return Fraction(float((factors * (norms / norms.max())).sum())) * Fraction(float(norms.max()))


class _ByRow(Method):
    """p_ij = ρ_i |A_ij| / ‖A_i‖₁, for some distribution ρ over the rows."""

    needs = Needs(rows=True)
    takes_row_norms = True

    def rho(self, z: NDArray[np.float64], survey: Survey, tuning: Tuning) -> NDArray[np.float64]:
        raise NotImplementedError

    def weights(self, survey: Survey, tuning: Tuning) -> Weights:
        z = _ratios(survey.rows.values)
        factors = self.rho(z, survey, tuning) / z
        total = _weighted_sum(factors, survey.rows.values)
        return Weights(
            row_keys=survey.rows.keys,
            row_factors=factors,
            default_factor=1 / z.sum(),  # a row without a norm is drawn as by plain L1
            total=total,
            least_total=total,
        )


class Bernstein(_ByRow):
    formula = "ρ_i |A_ij| / ‖A_i‖₁"

    def rho(self, z: NDArray[np.float64], survey: Survey, tuning: Tuning) -> NDArray[np.float64]:
        # Norms given in advance come without n, which only enters a logarithm: m stands in.
        n = survey.totals.summary.n or len(z)
        return row_distribution(z, tuning.samples, tuning.delta, n)


class RowL1(_ByRow):
    formula = "|A_ij| ‖A_i‖₁"

    def rho(self, z: NDArray[np.float64], survey: Survey, tuning: Tuning) -> NDArray[np.float64]:
        return z**2 / (z**2).sum()


class L2(Method):
    formula = "A_ij²"

    def weights(self, survey: Survey, tuning: Tuning) -> Weights:
        return Weights(power=2)


class L2Trim(Method):
    formula = "A_ij², or 0 for small entries"
    needs = Needs(squares=True)
    biased = True

    def weights(self, survey: Survey, tuning: Tuning) -> Weights:
        squares, trim = survey.totals.squares, Fraction(tuning.trim)
        weights = Weights(power=2, least_total=max(squares * (1 - trim), Fraction(0)))
        if not trim:
            return weights
        log_cutoff = rounded_log(trim * squares / survey.totals.summary.records) / 2
        # The margin trims an entry that sits exactly on the threshold, as the paper does.
        return replace(weights, cutoff=float(exp(np.array([log_cutoff + 1e-7]))[0]))


class Balanced(Method):
    """Weighs both sides, after Braverman, Krauthgamer, Krishnan and Sapir (2021)."""

    formula = "|A_ij| (1/‖A‖₁ + r_i/Σr² + c_j/Σc²)"
    needs = Needs(rows=True, columns=True)
    replaces_by_default = False

    # Two steps to a doubling: few distinct probabilities, which compress, for 1% more variance.
    _GRID = math.log(2) / 2

    def weights(self, survey: Survey, tuning: Tuning) -> Weights:
        # Every term is multiplied by ‖A‖₁, which leaves ratios alone to compute with.
        r, c = _ratios(survey.rows.values), _ratios(survey.columns.values)
        row_factors = 1 + r * (r.sum() / (r**2).sum())
        column_terms = c * (c.sum() / (c**2).sum())
        column_factors = np.zeros(survey.columns.keys[-1] + 1)
        column_factors[survey.columns.keys] = column_terms
        total = _weighted_sum(row_factors, survey.rows.values)
        total += _weighted_sum(column_terms, survey.columns.values)
        return Weights(
            row_keys=survey.rows.keys,
            row_factors=row_factors,
            column_factors=column_factors,
            grid=0.0 if tuning.replace else self._GRID,
            total=total,
            least_total=total,
        )


class Tuned(Balanced):
    """The weights of the sample that `derived.tuned` fits the sketch to."""

    formula = "fitted to a larger balanced sample"
    needs = Needs(rows=True, columns=True, sizes=True)
    biased = True
    is_fitted = True

    def draws(self, samples: int) -> int:
        return max(OVERSAMPLING * samples, LEAST_FITTED_SAMPLE)

    def weights(self, survey: Survey, tuning: Tuning) -> Weights:
        # With the largest entries in the sample, the sketch need never be worse than `top`.
        largest = survey.size_of_largest(tuning.samples // OVERSAMPLING)
        return replace(super().weights(survey, tuning), certain_from=largest, total=None)


class Top(Method):
    formula = "the largest |A_ij|, unscaled"
    replaces_by_default = False
    keeps_largest = True
    biased = True


METHODS: dict[str, Method] = {
    "bernstein": Bernstein(),
    "balanced": Balanced(),
    "row-l1": RowL1(),
    "l1": Method(),
    "l2": L2(),
    "l2-trim": L2Trim(),
    "top": Top(),
    "tuned": Tuned(),
}
