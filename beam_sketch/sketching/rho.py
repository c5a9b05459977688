"""ComputeRowDistribution, from Algorithm 1 of Achlioptas, Karnin and Liberty (2013)."""

import math

import numpy as np
from numpy.typing import NDArray


def row_distribution(z: NDArray[np.float64], s: int, delta: float, n: int) -> NDArray[np.float64]:
    """ρ, for positive z proportional to the row L1 norms, s samples and n columns."""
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
