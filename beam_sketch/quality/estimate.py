"""The error of a sketch from the sketch alone, and the shrinking that lowers it."""

from __future__ import annotations

import math
import numbers

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from beam_sketch.core.errors import OptionError

_DENSE_SIZE = 64
_GAMMAS = np.linspace(0, 1, 21)


class SampledEntries:
    """The entries of B, with `row` and `col` numbered from 0 without gaps.

    Args:
        noise: for each entry b, the share of b² that estimates its cell's variance without bias:
            1 - probability, or 1 / count.
    """

    def __init__(
        self, row: NDArray, col: NDArray, value: NDArray[np.float64], noise: NDArray[np.float64]
    ) -> None:
        # The shorter side gives the smaller and less noisy Gram matrix.
        self._row, self._col = (row, col) if row.max() <= col.max() else (col, row)
        self._value = value / np.abs(value).max()
        self._noise = noise

    def relative_error(self) -> float | None:
        """An estimate of ‖A − B‖₂ / ‖A‖₂, or None where B shows nothing of ‖A‖₂."""
        noise = self._squared_noise(self._value)
        if not noise:
            return 0.0
        signal = self._squared_norm(self._value)
        return math.sqrt(noise / signal) if signal > 1e-9 * noise else None

    def best_gamma(self, probability: NDArray[np.float64]) -> float:
        """The γ for which reading entries as A_ij / p**γ gives the least bias² + noise²."""

        def squared_error(step: int) -> float:
            kept_share = probability ** (1 - _GAMMAS[step])
            bias = self._squared_norm(self._value * (1 - kept_share))
            return max(bias, 0) + self._squared_noise(self._value * kept_share)

        # Bias falls and noise grows with γ, so the sum has one valley: bisect on its slope.
        low, high = 0, len(_GAMMAS) - 1
        while low < high:
            middle = (low + high) // 2
            if squared_error(middle + 1) <= squared_error(middle):
                low = middle + 1
            else:
                high = middle
        return float(_GAMMAS[low])

    def _squared_noise(self, value: NDArray[np.float64]) -> float:
        """The largest row sum plus the largest column sum of the variances."""
        variance = value**2 * self._noise
        return float(sum(np.bincount(ids, variance).max() for ids in (self._row, self._col)))

    def _squared_norm(self, value: NDArray[np.float64]) -> float:
        """‖E[M]‖₂² for the sample M of these values: M Mᵀ less its variances is unbiased."""
        if not value.any():
            return 0.0
        matrix = sparse.csr_array((value, (self._row, self._col)))
        variances = np.bincount(self._row, value**2 * self._noise)
        size = len(variances)
        if size <= _DENSE_SIZE:
            return float(np.linalg.eigvalsh((matrix @ matrix.T).toarray() - np.diag(variances))[-1])
        # The shift keeps the operator from being zero, which ARPACK cannot start from.
        shift = 1e-3 * float(np.square(value).max())
        gram = LinearOperator(
            (size, size), lambda x: matrix @ (matrix.T @ x) + (shift - variances) * x, dtype=float
        )
        start = np.random.default_rng(0).standard_normal(size)
        top = eigsh(gram, 1, which="LA", v0=start, tol=1e-3, return_eigenvectors=False)[0]
        return float(top - shift) if top - shift > 1e-3 * shift else 0.0


def check_shrink(shrink: object) -> str | float:
    """The word "auto", or γ as a number."""
    if isinstance(shrink, str) and shrink == "auto":
        return shrink
    if (
        isinstance(shrink, numbers.Real)
        and not isinstance(shrink, bool)
        and 0 <= float(shrink) <= 1
    ):
        return float(shrink)
    raise OptionError(
        f"shrink must be 'auto' or a number from 0 (raw entries) to 1 (unbiased), not {shrink!r}."
    )
