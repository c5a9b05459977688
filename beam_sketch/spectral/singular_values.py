"""Singular values of A and A − B, and what B's singular vectors capture of A, by passes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial, reduce

import numpy as np
from scipy import sparse

from beam_sketch.core.blocks import Block
from beam_sketch.core.cells import sort_cells
from beam_sketch.spectral.krylov import Dense, Lanczos
from beam_sketch.spectral.matrix import Matrix
from beam_sketch.spectral.panels import Layout, Panel, deal, distinct, keyed
from beam_sketch.spectral.passes import Kept

# A squared singular value below this share of the largest is rounding.
_NULL = 1e-13
_LEAST_SLICE = 1 << 16


class PlacedSketch:
    """The entries of B, scaled and laid out as those of A are."""

    def __init__(self, matrix: Matrix, entries: Block) -> None:
        self._layout = layout = matrix.layout
        self._entries = keyed(entries)
        self._entries.value = np.ldexp(entries.value, -matrix.exponent)
        shares = deal(self._entries, layout.tall, layout.panels)
        self.shares = matrix.shelf.put([self._sorted(share) for share in shares])

    def _sorted(self, entries: Block) -> Block:
        upright = self._layout.upright(entries)
        return upright.take(sort_cells(upright)[0])

    def directions(self, rank: int) -> tuple[Dense, Dense]:
        """Up to `rank` positive singular values, and their vectors on the short side."""
        entries = self._sorted(self._entries)
        places = np.unique(entries.col)
        if not entries.value.any():
            return np.empty(0), np.empty((self._layout.side, 0))
        scale = np.abs(entries.value).max()
        compact = self._layout.rows_at(distinct(entries.row), entries)[:, places] / scale
        solver = Lanczos(len(places), rank, vectors=True)
        while not solver.done:
            solver.absorb(_cross(compact, compact, solver.block))
        real = solver.values > _NULL * solver.values[0]
        vectors = np.zeros((self._layout.side, real.sum()))
        vectors[places] = solver.vectors[:, real]
        return scale * np.sqrt(solver.values[real]), vectors


def _cross(left: sparse.csr_array, right: sparse.csr_array, block: Dense) -> Dense:
    """leftᵀ right block, in slices that keep the middle product no larger than the result."""
    lines, step = left.shape[0], max(left.shape[1], _LEAST_SLICE)
    if lines <= step:
        return left.T @ (right @ block)
    slices = (slice(start, start + step) for start in range(0, lines, step))
    return reduce(np.add, (left[rows].T @ (right[rows] @ block) for rows in slices))


def _multiply(
    layout: Layout,
    exponent: int,
    shares: Sequence[Kept],
    blocks: dict[str, Dense],
    panel: Panel,
) -> list[Dense]:
    """A panel's term of each product. "AB" is Aᵀ B block, with the long side down; E is A − B."""
    a = panel.matrix
    if exponent:
        a = sparse.csr_array((np.ldexp(a.data, -exponent), a.indices, a.indptr), shape=a.shape)
    factors = {"A": a}
    if shares:
        factors["B"] = layout.rows_at(panel.keys, shares[panel.number].get())
    if "EE" in blocks:
        factors["E"] = a - factors["B"]
    return [_cross(factors[name[0]], factors[name[1]], block) for name, block in blocks.items()]


def _products(
    matrix: Matrix, sketch: PlacedSketch | None, blocks: dict[str, Dense]
) -> Sequence[Dense]:
    shares = sketch.shares if sketch else ()
    multiply = partial(_multiply, matrix.layout, matrix.exponent, shares, blocks)
    return matrix.sum_over_panels(multiply)


def _solve(matrix: Matrix, sketch: PlacedSketch | None, counts: dict[str, int]) -> list[Dense]:
    """The largest singular values of several matrices, which share their passes."""
    solvers = {name: Lanczos(matrix.layout.side, count) for name, count in counts.items()}
    while running := {name: solver for name, solver in solvers.items() if not solver.done}:
        blocks = {name: solver.block for name, solver in running.items()}
        for name, product in zip(blocks, _products(matrix, sketch, blocks), strict=True):
            running[name].absorb(product)
    return [np.sqrt(solver.values) for solver in solvers.values()]


def singular_values(matrix: Matrix, rank: int) -> Dense:
    """Like every figure here, those of the scaled matrix."""
    return _solve(matrix, None, {"AA": rank})[0]


def error_norm(matrix: Matrix, sketch: PlacedSketch) -> float:
    return float(_solve(matrix, sketch, {"EE": 1})[0][0])


def singular_values_and_error_norm(
    matrix: Matrix, sketch: PlacedSketch, rank: int
) -> tuple[Dense, float]:
    singular, error = _solve(matrix, sketch, {"AA": rank, "EE": 1})
    return singular, float(error[0])


def captured_norms(matrix: Matrix, sketch: PlacedSketch, rank: int) -> tuple[float, float]:
    """‖P A‖_F and ‖A Q‖_F, for the projections on B's top left and right singular vectors."""
    singular, vectors = sketch.directions(rank)
    if not len(singular):
        return 0.0, 0.0
    # B's vectors on the long side are B vectors / singular, and are never formed whole.
    gram, crossed = _products(matrix, sketch, {"AA": vectors, "AB": vectors / singular})
    short, long = math.sqrt(abs(np.vdot(vectors, gram))), float(np.linalg.norm(crossed))
    return (long, short) if matrix.layout.tall else (short, long)
