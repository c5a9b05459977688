"""Randomized minor-value rectification (Adeli, Tefagh, Jhanwar and Zarepisheh, NeurIPS 2024)."""

import numpy as np
from scipy import sparse


def rmr(matrix: sparse.csr_array, threshold: float, seed: int) -> sparse.csr_array:
    """Keeps the entries above the threshold τ.

    Of a row's other entries, whose L1 norm is r, it draws ⌈r/τ⌉ in proportion to their size, and
    gives each draw an equal share of r. So no row loses its last entry.
    """
    size = np.abs(matrix.data)
    minor = np.where(size > threshold, 0, size)
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    norms = np.bincount(rows, minor, matrix.shape[0])
    draws = np.ceil(norms / threshold).astype(int)
    drawn_rows = np.repeat(np.arange(len(norms)), draws)
    # Each row with minor entries gets a stretch of length 1, and each entry its share of that.
    ends = np.cumsum(minor / np.where(norms, norms, 1)[rows])
    starts = np.cumsum(norms > 0) - 1
    points = starts[drawn_rows] + np.random.default_rng(seed).random(len(drawn_rows))
    drawn = np.minimum(np.searchsorted(ends, points), len(ends) - 1)
    shares = np.bincount(drawn, norms[drawn_rows] / draws[drawn_rows], len(size))
    value = np.sign(matrix.data) * (size - minor + shares)
    kept = sparse.csr_array((value, matrix.indices, matrix.indptr), matrix.shape, copy=True)
    kept.eliminate_zeros()
    return kept
