"""The largest singular triplets of a SciPy matrix in memory."""

from __future__ import annotations

from typing import Any

import numpy as np

from beam_sketch.core.blas import limited_blas
from beam_sketch.passes.krylov import Dense, eigenpairs

_TOLERANCE = 1e-11


def top_svd(matrix: Any, k: int) -> tuple[Dense, Dense, Dense]:
    """`U, s, Vt`, with every copy of a repeated singular value. `k` is at most the shorter side."""
    if matrix.shape[0] > matrix.shape[1]:
        v, singular, ut = top_svd(matrix.T, k)
        return ut.T, singular, v.T
    with limited_blas():
        if matrix.shape[0] <= 2 * k + 1:  # the dense matrix is no larger than the result
            u, singular, vt = np.linalg.svd(matrix.toarray(), full_matrices=False)
            return u[:, :k], singular[:k], vt[:k]
        _, near = eigenpairs(lambda x: matrix @ (matrix.T @ x), matrix.shape[0], k, _TOLERANCE)
        # This gives back the digits that squaring the matrix cost.
        v, singular, turn = np.linalg.svd(matrix.T @ near, full_matrices=False)
        return near @ turn.T, singular, v.T
