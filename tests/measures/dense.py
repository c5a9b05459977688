"""The definitions, on dense arrays, sharing nothing with the package."""

import numpy as np
from scipy import optimize


def statistics(A):
    l1, frobenius, spectral = np.abs(A).sum(), np.linalg.norm(A), np.linalg.norm(A, 2)
    return {
        "entries": np.count_nonzero(A),
        "l1_norm": l1,
        "frobenius_norm": frobenius,
        "spectral_norm": spectral,
        "stable_rank": (frobenius / spectral) ** 2,
        "numeric_density": (l1 / frobenius) ** 2,
        "numeric_row_density": (np.abs(A).sum(axis=1) ** 2).sum() / frobenius**2,
        "largest_column_norm": np.abs(A).sum(axis=0).max(),
    }


def error(A, B):
    return np.linalg.norm(A - B, 2) / np.linalg.norm(A, 2)


def measures(A, B, k=20):
    U, _, Vt = np.linalg.svd(B, full_matrices=False)
    best = np.linalg.norm(np.linalg.svd(A, compute_uv=False)[:k])
    k = min(k, np.linalg.matrix_rank(B))
    return {
        "spectral_error": error(A, B),
        "left_capture": np.linalg.norm(U[:, :k].T @ A) / best,
        "right_capture": np.linalg.norm(A @ Vt[:k].T) / best,
    }


def probabilities(A, method, s, delta):
    """For an A without an empty row or column."""
    size = np.abs(A)
    r, c = size.sum(axis=1, keepdims=True), size.sum(axis=0, keepdims=True)
    log_term = np.log(sum(A.shape) / delta)
    alpha, beta = np.sqrt(log_term / s), log_term / (3 * s)

    def rho(zeta):
        half = alpha * r / (2 * zeta)
        return (half + np.sqrt(half**2 + beta * r / zeta)) ** 2

    weights = {
        "bernstein": size * rho(optimize.brentq(lambda z: rho(z).sum() - 1, 1e-9, 1e9)) / r,
        "balanced": size * (1 / size.sum() + r / (r**2).sum() + c / (c**2).sum()),
        "row-l1": size * r,
        "l1": size,
        "l2": size**2,
    }[method]
    return weights / weights.sum()


def bernstein_bound(A, method, s, delta):
    """Solves Tropp's inequality for ε by bisection."""
    norm, p = np.linalg.norm(A, 2), probabilities(A, method, s, delta)
    drawn = np.divide(np.abs(A), p, out=np.zeros_like(A), where=A != 0)
    variance = max((drawn * np.abs(A)).sum(axis=axis).max() for axis in (0, 1))
    reach = drawn.max() + norm

    def excess(eps):
        return sum(A.shape) * np.exp(-s * eps**2 / 2 / (variance + reach * eps / 3)) - delta

    return optimize.brentq(excess, 0, 1e15) / norm


def picked(figures, like):
    return {key: figures[key] for key in like}
