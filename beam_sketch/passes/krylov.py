"""Block Lanczos with thick restarts, driven from outside so that several can share a pass.

SciPy's ARPACK asks for one vector at a time, which would be hundreds of passes, and can miss
the copies of a repeated eigenvalue.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Dense = NDArray[np.float64]

# An eigenvalue below this share of the largest is rounding.
NULL = 1e-13
_SPARE_VECTORS = 7
# Products take this many vectors at once.
_LANES = 8
# Up to this side, one step takes the whole space.
_WHOLE_SIDE = 128
_BASIS_BYTES = 200 << 20
_ROUNDING = 1e-14
# Of eigenvalues, so a quarter of the 1% that is promised for singular values.
_VALUE_TOLERANCE = 5e-3
_MAX_STEPS = 2000
# A given start is blurred by this much, so that it lacks no direction.
_BLUR = 0.02


def block_width(side: int, count: int) -> int:
    width = -(-(count + _SPARE_VECTORS) // _LANES) * _LANES
    return side if side <= _WHOLE_SIDE else min(width, side)


def basis_room(side: int, count: int) -> int:
    """How many vectors are kept before a restart."""
    width = block_width(side, count)
    room = min(max(6 * width, min(12 * width, 384), 160), _BASIS_BYTES // (8 * side))
    return min(max(room, 4 * width), side)


class Lanczos:
    """The `count` largest eigenpairs of a positive semidefinite M of `side` rows.

    Until it is settled, give `absorb` the product of M and `block`.

    Args:
        start: columns near the eigenvectors.
    """

    def __init__(self, side: int, count: int, start: Dense | None = None, seed: int = 0) -> None:
        self._side, self._count, self._room = side, min(count, side), basis_room(side, count)
        self._basis = np.empty((0, side))
        self._projected = np.empty((0, 0))
        self._history: list[tuple[float, float]] = []
        first = np.random.default_rng(seed).standard_normal((block_width(side, count), side))
        if start is not None:
            given = start.T[: len(first)]
            first[: len(given)] = given + first[: len(given)] * (_BLUR / math.sqrt(side))
        self._next = np.linalg.qr(first.T)[0].T

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_basis": self._basis[: len(self._projected)]}

    @property
    def steps(self) -> int:
        return len(self._history)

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

    @property
    def residuals(self) -> Dense:
        """‖M x − λ x‖ for each pair."""
        return np.linalg.norm(self._leak[:, : self._count], axis=0)

    @property
    def is_exhausted(self) -> bool:
        """Whether the products hold nothing new, so that the pairs are exact."""
        return not len(self._next)

    def absorb(self, product: Dense) -> None:
        if self.steps == _MAX_STEPS:
            raise ArithmeticError(f"the singular values did not converge in {_MAX_STEPS} steps")
        old = self._make_room()
        size = old + len(self._next)
        self._basis[old:size] = self._next
        basis = self._basis[:size]
        overlap = product.T @ basis.T
        self._projected = np.pad(self._projected, (0, size - old))
        self._projected[old:] = overlap
        values, rotation = np.linalg.eigh(self._projected, UPLO="L")
        self._values, self._rotation = values[::-1], rotation[:, ::-1]
        self._history.append((self.values[0], self.values.sum()))

        outside = product.T - overlap @ basis
        directions = _directions(outside, _ROUNDING * self.values[0])[: self._side - size]
        self._next = _orthonormal_outside(directions, basis)
        # M (basisᵀ rotation) = (basisᵀ rotation) values + nextᵀ leak
        self._leak = self._next @ outside.T @ self._rotation[old:]

    def _make_room(self) -> int:
        """For the next block. Gives the number of vectors before it."""
        size = len(self._projected)
        if size + len(self._next) > self._room:
            kept = self._room // 2
            self._basis[:kept] = self._rotation[:, :kept].T @ self._basis[:size]
            self._projected, size = np.diag(self._values[:kept]), kept
        if len(self._basis) < self._room:
            self._basis, known = np.empty((self._room, self._side)), self._basis
            self._basis[:size] = known[:size]
        return size

    def extrapolated(self, null: float) -> tuple[Dense, Dense]:
        """The pairs above `null` of Nyström's W (KᵀW)⁺ Wᵀ, for the basis K and W = M K.

        They take in the last product, and so are nearly a step ahead of `vectors`.
        """
        real = self._values > null
        root = np.sqrt(self._values[real])
        factor = np.vstack([self._rotation[:, real] * root, self._leak[:, real] / root])
        turn, singular, _ = np.linalg.svd(factor, full_matrices=False)
        turn, size = turn[:, : self._count], len(self._values)
        vectors = self._basis[:size].T @ turn[:size] + self._next.T @ turn[size:]
        return singular[: self._count] ** 2, vectors

    def have_vectors_settled(self, tolerance: float, null: float = 0.0) -> bool:
        """Whether each residual is at most that share of its eigenvalue."""
        allowed = tolerance * self.values + max(null, NULL * self.values[0])
        return self.is_exhausted or bool((self.residuals <= allowed).all())

    def have_values_settled(self) -> bool:
        """On a flat spectrum the error falls as 1/steps², so it is about steps × the last gain."""
        # A random start holds 1/√side of a direction, which needs time to show.
        if self.is_exhausted or self.steps < max(3, math.log2(self._side) / 2):
            return self.is_exhausted
        recent = np.array(self._history[-3:])
        return bool((self.steps * np.diff(recent, axis=0) <= _VALUE_TOLERANCE * recent[-1]).all())


def eigenpairs(
    multiply: Callable[[Dense], Dense], side: int, count: int, tolerance: float
) -> tuple[Dense, Dense]:
    """For an M in memory."""
    solver = Lanczos(side, count)
    while not solver.steps or not solver.have_vectors_settled(tolerance):
        solver.absorb(multiply(solver.block))
    return solver.values, solver.vectors


def _directions(rows: Dense, least: float) -> Dense:
    """Nearly orthonormal rows that span these, without those weaker than `least`."""
    squares, turn = np.linalg.eigh(rows @ rows.T)
    if squares[0] > max(1e-10 * squares[-1], least**2):  # several times quicker than QR
        return (turn / np.sqrt(squares)).T[::-1] @ rows
    directions, coupling = np.linalg.qr(rows.T)
    turn, strength, _ = np.linalg.svd(coupling)
    return turn[:, strength > least].T @ directions.T


def _orthonormal_outside(rows: Dense, basis: Dense) -> Dense:
    """Orthonormal rows, rid of what rounding left of `basis`. Those that were only that go."""
    rows = rows - (rows @ basis.T) @ basis
    squares, turn = np.linalg.eigh(rows @ rows.T)
    real = squares > 0.25
    return (turn[:, real] / np.sqrt(squares[real])).T @ rows
