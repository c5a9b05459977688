"""Block Lanczos with thick restarts, driven from outside so that several can share a pass.

SciPy's ARPACK asks for one vector at a time, which would be hundreds of passes, and can miss
the copies of a repeated eigenvalue.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from beam_sketch.core.cores import limited_blas
from beam_sketch.passes.long_vectors import combined, inner

Dense = NDArray[np.float64]
# Of float32 or float64, as the solver was asked.
Vectors = NDArray[Any]

# An eigenvalue below this share of the largest is rounding.
NULL = 1e-13
_SPARE_VECTORS = 7
# Products take this many vectors at once.
_LANES = 8
# Up to this side, one step takes the whole space.
_WHOLE_SIDE = 128
# A basis is larger than it has to be only while it stays within this many numbers.
_BASIS_NUMBERS = 25_000_000
# Blocks of float64 that a step holds besides the basis.
_STEP_BLOCKS = 5
# Of eigenvalues, so a quarter of the 1% that is promised for singular values.
_VALUE_TOLERANCE = 5e-3
_MAX_STEPS = 2000
# A given start is blurred by this much, so that it lacks no direction.
_BLUR = 0.02

_SVD_TOLERANCE = 1e-11


def full_width(side: int, count: int) -> int:
    """Of a block that takes the fewest steps, and finds every copy of a repeated eigenvalue."""
    width = -(-(count + _SPARE_VECTORS) // _LANES) * _LANES
    return side if side <= _WHOLE_SIDE else min(width, side)


def _basis_room(side: int, count: int, width: int) -> int:
    """How many vectors are kept before a restart."""
    ample = min(max(6 * width, min(12 * width, 384), 160), _BASIS_NUMBERS // side)
    return min(max(ample, 3 * count + 32, count + 3 * width), side)


def solver_bytes(side: int, count: int, width: int, dtype: DTypeLike = np.float64) -> int:
    """The most that a `Lanczos` takes, with its result."""
    room, size = _basis_room(side, count, width), np.dtype(dtype).itemsize
    return side * (size * (room + 2 * count) + 8 * _STEP_BLOCKS * width) + 8 * 6 * room**2


class _Ritz(NamedTuple):
    """M (basisᵀ rotation) = (basisᵀ rotation) values + nextᵀ leak, with the largest first."""

    values: Dense
    rotation: Dense
    leak: Dense


class Lanczos:
    """The `count` largest eigenpairs of a positive semidefinite M of `side` rows.

    Until it is settled, give `absorb` the product of M and `block`.

    Args:
        start: columns near the eigenvectors.
        width: of a block. One below `full_width` takes more steps, but fewer vectors in all. See
            `may_lack_copies`.
        dtype: of the basis and the blocks.
    """

    def __init__(
        self,
        side: int,
        count: int,
        start: Vectors | None = None,
        seed: int = 0,
        *,
        width: int | None = None,
        dtype: DTypeLike = np.float64,
    ) -> None:
        self._side, self._count = side, min(count, side)
        self.width = width or full_width(side, count)
        self._room = _basis_room(side, count, self.width)
        self.steps = 0
        self._basis = np.empty((0, side), dtype)
        self._projected = np.empty((0, 0))
        # The next product is orthogonal to the vectors of the basis before this one.
        self._coupled = 0
        self._history: list[tuple[float, float]] = []
        self._last_seen = np.empty((0, 0))
        first = np.random.default_rng(seed).standard_normal((self.width, side))
        if start is not None:
            given = start.T[: len(first)]
            first[: len(given)] = given + first[: len(given)] * (_BLUR / math.sqrt(side))
        self._next = np.linalg.qr(first.T)[0].T.astype(dtype, order="C")

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_basis": self._basis[: self.size]}

    @property
    def size(self) -> int:
        """The number of vectors in the basis."""
        return len(self._projected)

    @property
    def block(self) -> Vectors:
        return np.ascontiguousarray(self._next.T)

    @property
    def values(self) -> Dense:
        """Largest first. Each is at most the true one."""
        return np.maximum(self._ritz.values[: self._count], 0)

    @property
    def vectors(self) -> Vectors:
        return self._combined(self._ritz.rotation[:, : self._count])

    @property
    def residuals(self) -> Dense:
        """‖M x − λ x‖ for each pair."""
        return np.linalg.norm(self._ritz.leak[:, : self._count], axis=0)

    @property
    def is_exhausted(self) -> bool:
        """Whether the products hold nothing new, so that the pairs are exact."""
        return not len(self._next)

    @cached_property
    def _ritz(self) -> _Ritz:
        """Found only when asked for: with narrow blocks it costs as much as a step."""
        values, rotation = np.linalg.eigh(self._projected, UPLO="L")
        values, rotation = values[::-1], np.ascontiguousarray(rotation[:, ::-1])
        return _Ritz(values, rotation, self._coupling @ rotation[-self._coupling.shape[1] :])

    def absorb(self, product: Vectors) -> None:
        if self.steps == _MAX_STEPS:
            raise ArithmeticError(f"the singular values did not converge in {_MAX_STEPS} steps")
        self.steps += 1
        self._make_room()
        vars(self).pop("_ritz", None)
        old, size, dtype = self.size, self.size + len(self._next), self._basis.dtype
        self._basis[old:size] = self._next
        near, images = self._basis[self._coupled : size], np.ascontiguousarray(product.T, dtype)
        overlap = inner(images, near)
        self._projected = np.pad(self._projected, (0, size - old))
        self._projected[old:, self._coupled :] = overlap
        self._coupled = old

        outside = np.subtract(images, combined(overlap, near), dtype=np.float64)
        rounding = 8 * np.finfo(dtype).eps * self._projected.diagonal().max()
        directions = _directions(outside, rounding)[: self._side - size]
        self._next = _orthonormal_outside(directions.astype(dtype, copy=False), self._basis[:size])
        self._coupling = inner(self._next, outside)

    def _make_room(self) -> None:
        """For the next block. A full basis restarts from its best Ritz vectors."""
        size = self.size
        if size + len(self._next) > self._room:
            kept = max(self._count + (self._room - self._count) // 4, self._room // 2)
            values, rotation, _ = self._ritz
            best = rotation[:, :kept].T
            unseen = size + len(self._next) - len(self._last_seen)
            seen = np.pad(self._last_seen, ((0, unseen), (0, 0)))
            self._last_seen = np.vstack([best @ seen[:size], seen[size:]])
            combined(best, self._basis[:size], out=self._basis[:kept])
            self._projected, self._coupled = np.diag(values[:kept]), 0
        if len(self._basis) < self._room:
            known, self._basis = self._basis, np.empty((self._room, self._side), self._basis.dtype)
            self._basis[: self.size] = known[: self.size]

    def _combined(self, weights: Dense) -> Vectors:
        """A vector for each column of weights, which are of the basis and then the next block."""
        vectors = np.empty((self._side, weights.shape[1]), self._basis.dtype)
        combined(weights[: self.size].T, self._basis[: self.size], out=vectors.T)
        if len(weights) > self.size:
            vectors += combined(weights[self.size :].T, self._next).T
        return vectors

    def _nystrom(self, null: float) -> tuple[Dense, Dense]:
        """Weights for the eigenvectors of W (KᵀW)⁺ Wᵀ, and for vectors that M takes to them.

        K is the basis and W = M K. Eigenvalues up to `null` are left out.
        """
        values, rotation, leak = self._ritz
        real = values > null
        root = np.sqrt(values[real])
        before, beyond = rotation[:, real] / root, leak[:, real] / root
        squares, turn = np.linalg.eigh(np.diag(values[real]) + beyond.T @ beyond)
        squares, turn = squares[::-1][: self._count], turn[:, ::-1][:, : self._count]
        after = np.vstack([before * values[real], beyond]) @ (turn / np.sqrt(squares))
        return after, before @ turn

    def extrapolated(self, null: float) -> Vectors:
        """Eigenvectors that take in the last product, which is nearly a step ahead of `vectors`."""
        return self._combined(self._nystrom(null)[0])

    def preimages(self, null: float) -> Vectors:
        """For M = BᵀB, a Z such that B Z holds the best eigenvectors of B Bᵀ in the span of B K."""
        return self._combined(self._nystrom(null)[1])

    def turn(self, null: float) -> float:
        """The mean squared sine between `extrapolated` now and when this was last called."""
        before, self._last_seen = self._last_seen, self._nystrom(null)[0]
        if before.shape[1] != self._last_seen.shape[1] or not before.size:
            return 1.0
        cosines = before.T @ self._last_seen[: len(before)]
        return float(1 - np.square(cosines).sum() / len(cosines))

    def may_lack_copies(self, null: float) -> bool:
        """Whether a value that counts fills the block's width, which is all that it can show."""
        if self.width >= self._count or self.size == self._side:
            return False
        values, span = self.values, self.width - 1
        last = values[-1] if len(values) == self._count else 0.0
        spreads = values[: len(values) - span] - values[span:]
        windows = np.lib.stride_tricks.sliding_window_view(self.residuals, self.width)
        blur = 4 * np.median(windows, axis=1) + 10 * null
        return bool(((spreads <= blur) & (values[span:] - last > blur)).any())

    def have_vectors_settled(self, tolerance: float, null: float = 0.0) -> bool:
        """Whether each residual is at most that share of its eigenvalue."""
        allowed = tolerance * self.values + max(null, NULL * self.values[0])
        return self.is_exhausted or bool((self.residuals <= allowed).all())

    def have_values_settled(self) -> bool:
        """Ask once after every step.

        On a flat spectrum the error falls as 1/steps², so it is about steps × the last gain.
        """
        self._history.append((self.values[0], self.values.sum()))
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
    squares, turn = np.linalg.eigh(inner(rows, rows))
    if squares[0] > max(1e-10 * squares[-1], least**2):  # several times quicker than QR
        return combined((turn / np.sqrt(squares)).T[::-1], rows)
    directions, coupling = np.linalg.qr(rows.T)
    turn, strength, _ = np.linalg.svd(coupling)
    return turn[:, strength > least].T @ directions.T


def _orthonormal_outside(rows: Vectors, basis: Vectors) -> Vectors:
    """Orthonormal rows, rid of what rounding left of `basis`. Those that were only that go."""
    rows = rows - combined(inner(rows, basis), basis)
    squares, turn = np.linalg.eigh(inner(rows, rows))
    real = squares > 0.25
    return combined((turn[:, real] / np.sqrt(squares[real])).T, rows)


def top_svd(matrix: Any, k: int) -> tuple[Dense, Dense, Dense]:
    """`U, s, Vt` of a SciPy matrix, with every copy of a repeated singular value.

    `k` is at most the shorter side.
    """
    if matrix.shape[0] > matrix.shape[1]:
        v, singular, ut = top_svd(matrix.T, k)
        return ut.T, singular, v.T
    with limited_blas():
        if matrix.shape[0] <= 2 * k + 1:  # the dense matrix is no larger than the result
            u, singular, vt = np.linalg.svd(matrix.toarray(), full_matrices=False)
            return u[:, :k], singular[:k], vt[:k]
        _, near = eigenpairs(lambda x: matrix @ (matrix.T @ x), matrix.shape[0], k, _SVD_TOLERANCE)
        # This gives back the digits that squaring the matrix cost.
        v, singular, turn = np.linalg.svd(matrix.T @ near, full_matrices=False)
        return near @ turn.T, singular, v.T
