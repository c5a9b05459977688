"""Block Lanczos with thick restarts, driven from outside so that several can share a pass.

SciPy's ARPACK asks for one vector at a time, which would be hundreds of passes, and can miss
the copies of a repeated eigenvalue.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

Dense = NDArray[np.float64]

_SPARE_VECTORS = 7
# Up to this side, one step takes the whole space.
_WHOLE_SIDE = 128
_BASIS_BYTES = 200 << 20
_ROUNDING = 1e-14
# Of eigenvalues, so a quarter of the 1% that is promised for singular values.
_VALUE_TOLERANCE = 5e-3
_RESIDUAL_TOLERANCE = 1e-4
_MAX_STEPS = 1000


class Lanczos:
    """The `count` largest eigenvalues of a positive semidefinite M of `side` rows.

    Until it is `done`, give `absorb` the product of M and `block`.

    Args:
        vectors: go on until the eigenvectors have converged, which takes more steps.
    """

    def __init__(self, side: int, count: int, *, vectors: bool = False) -> None:
        self._side, self._count, self._wants_vectors = side, min(count, side), vectors
        width = side if side <= _WHOLE_SIDE else min(count + _SPARE_VECTORS, side)
        room = min(max(6 * width, 160), _BASIS_BYTES // (8 * side))
        self._basis = np.empty((min(max(room, 4 * width), side), side))
        self._projected = np.empty((0, 0))
        self._history: list[tuple[float, float]] = []
        self.done = False
        start = np.random.default_rng(0).standard_normal((width, side))
        self._next = np.linalg.qr(start.T)[0].T

    @property
    def block(self) -> Dense:
        return np.ascontiguousarray(self._next.T)

    @property
    def values(self) -> Dense:
        """Largest first. Each is at most the true one."""
        return np.maximum(self._values[: self._count], 0)

    @property
    def vectors(self) -> Dense:
        return self._basis[: len(self._values)].T @ self._rotation[:, : self._count]

    def absorb(self, product: Dense) -> None:
        old = len(self._projected)
        size = old + len(self._next)
        self._basis[old:size] = self._next
        basis = self._basis[:size]
        overlap = product.T @ basis.T
        self._projected = np.pad(self._projected, (0, size - old))
        self._projected[old:] = overlap
        values, rotation = np.linalg.eigh(self._projected, UPLO="L")
        self._values, self._rotation = values[::-1], rotation[:, ::-1]

        outside = product.T - overlap @ basis
        directions, coupling = np.linalg.qr(outside.T)
        turn, strength, _ = np.linalg.svd(coupling)
        new = np.flatnonzero(strength > _ROUNDING * self.values[0])[: self._side - size]
        self._history.append((self.values[0], self.values.sum()))
        if self._wants_vectors:
            converged = self._are_small(coupling @ self._rotation[old:, : self._count])
        else:
            converged = self._have_values_settled()
        if not converged:
            self._next = _orthonormal_outside(turn[:, new].T @ directions.T, basis)
        self.done = converged or not len(self._next)
        if not self.done and len(self._history) == _MAX_STEPS:
            raise ArithmeticError(f"the singular values did not converge in {_MAX_STEPS} steps")
        if not self.done and size + len(self._next) > len(self._basis):
            kept = len(self._basis) // 2
            self._basis[:kept] = self._rotation[:, :kept].T @ basis
            self._projected = np.diag(self._values[:kept])

    def _are_small(self, residuals: Dense) -> bool:
        allowed = _RESIDUAL_TOLERANCE * self.values + 10 * _ROUNDING * self.values[0]
        return bool((np.linalg.norm(residuals, axis=0) <= allowed).all())

    def _have_values_settled(self) -> bool:
        """On a flat spectrum the error falls as 1/steps², so it is about steps × the last gain."""
        steps = len(self._history)
        # A random start holds 1/√side of a direction, which needs time to show.
        if steps < max(3, math.log2(self._side) / 2):
            return False
        recent = np.array(self._history[-3:])
        return bool((steps * np.diff(recent, axis=0) <= _VALUE_TOLERANCE * recent[-1]).all())


def _orthonormal_outside(rows: Dense, basis: Dense) -> Dense:
    """Orthonormal rows, rid of what rounding left of `basis`. Those that were only that go."""
    rows = rows - (rows @ basis.T) @ basis
    squares, turn = np.linalg.eigh(rows @ rows.T)
    real = squares > 0.25
    return (turn[:, real] / np.sqrt(squares[real])).T @ rows
