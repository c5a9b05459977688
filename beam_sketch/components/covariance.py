"""The Krylov passes: the largest eigenvectors of (A − μ)(A − μ)ᵀ."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_sketch.components.options import FitOptions
from beam_sketch.core.blocks import Block
from beam_sketch.passes.columns.panels import Panel, PanelGroup, panel_of
from beam_sketch.passes.columns.partitioning import keyed
from beam_sketch.passes.columns.products import add_to_rows, aligned, aligned_zeros, to_columns
from beam_sketch.passes.columns.whole_columns import WholeColumns
from beam_sketch.passes.folds import Pass
from beam_sketch.passes.krylov import NULL, Dense, Lanczos, block_width

# The components have settled when they have stopped turning (the mean squared sine between two
# passes) and each residual is a small share of its eigenvalue; or, as where a tie straddles the
# rank and they need never stop, when the residuals are far smaller.
_TURN, _RESIDUAL, _TIED_RESIDUAL = 3e-3, 0.05, 1e-4
# Passes over fewer cells cost little, so they go on to more digits, in float64.
SMALL_CELLS = 100_000
_SMALL_TURN = 1e-9
_SINGLE_CELLS = 2_000_000
# float32 serves while the uncentred λ₁ is at most this many times λ_k.
_SINGLE_SPREAD = 3e3
_SINGLE_RANGE = 1e-6, 1e9
_START_STEPS = 6


class CovarianceProduct:
    """The fold of (A − μ)(A − μ)ᵀ X, in the precision of X, with float64 sums."""

    def __init__(self, keys: NDArray[np.int64], mean: Dense, x: NDArray) -> None:
        self._keys, self._mean, self._x = keys, mean, aligned(x, x.dtype)
        self._shift = (mean @ x).astype(x.dtype)
        self._product, self._weights = aligned_zeros(x.shape, float), np.zeros(x.shape[1])
        self._part = self._product if x.dtype == float else aligned_zeros(x.shape, x.dtype)

    def add(self, group: PanelGroup) -> None:
        self.add_panels(group.panels())

    def add_panels(self, panels: Iterable[Panel]) -> None:
        for panel in panels:
            places = np.searchsorted(self._keys, panel.rows)
            middle = to_columns(panel, places, self._x)
            middle -= self._shift
            self._weights += np.ones(len(middle), middle.dtype) @ middle
            add_to_rows(panel, places, middle, self._part)
        if self._part is not self._product:
            self._product += self._part
            self._part[:] = 0

    def total(self) -> Dense:
        self._product -= np.outer(self._mean, self._weights)
        return self._product


@dataclass(frozen=True)
class Components:
    """`residual` is the largest, as a share of its eigenvalue."""

    vectors: Dense
    passes: int
    converged: bool
    residual: float


class Iterating:
    """The loop that gives `Components`."""

    def __init__(
        self, matrix: WholeColumns, mean: Dense, options: FitOptions, start: Dense | None
    ) -> None:
        self._groups, self._keys, self._mean = matrix.groups, matrix.rows.keys, mean
        self._options, self._passes, self._converged = options, 0, False
        self._of_mean = matrix.columns * float(mean @ mean)
        cells = sum(map(len, matrix.groups))
        self._turn = _SMALL_TURN if cells < SMALL_CELLS else _TURN
        is_in_range = _SINGLE_RANGE[0] < matrix.largest < _SINGLE_RANGE[1]
        self._is_single = cells >= _SINGLE_CELLS and is_in_range
        self._is_single &= self._of_mean <= 100 * matrix.rows.centred_squares(matrix.columns)
        self._begin(start)

    def _begin(self, start: Dense | None) -> None:
        options = self._options
        self._solver = Lanczos(len(self._keys), options.rank, start, options.seed or 0)
        self._vectors: Any = None

    def next_pass(self) -> Pass | None:
        if self._converged or self._passes == self._options.passes:
            return None
        x = self._solver.block.astype(np.float32 if self._is_single else float, copy=False)
        product = partial(CovarianceProduct, self._keys, self._mean, x)
        return Pass(f"Krylov pass {self._passes + 1}", self._groups, product)

    def absorb(self, total: Dense) -> None:
        solver, before = self._solver, self._vectors
        solver.absorb(total)
        self._passes += 1
        largest = solver.values[0]
        rounding = 1e-6 if self._is_single else NULL
        null = rounding * math.sqrt(largest) * math.sqrt(largest + self._of_mean)
        values, self._vectors = solver.extrapolated(null)
        real = solver.values > null
        self._residual = float((solver.residuals[real] / solver.values[real]).max(initial=0))
        is_last = self._passes == self._options.passes
        if self._is_single and not is_last and self._needs_more_digits(values):
            self._is_single, start = False, solver.vectors
            self._begin(start)
            return
        # One pass shows a start that is nearly an eigenvector, but not whether of the largest.
        if before is None or before.shape != self._vectors.shape:
            self._converged = solver.is_exhausted
            return
        turn = 1 - np.square(before.T @ self._vectors).sum() / max(len(values), 1)
        tolerance = _RESIDUAL if turn <= self._turn else min(_TIED_RESIDUAL, 1e3 * self._turn)
        self._converged = solver.have_vectors_settled(tolerance, null)

    def _needs_more_digits(self, values: Dense) -> bool:
        if len(values) < len(self._solver.values):
            return True
        is_telling = self._solver.steps > 1 or self._solver.is_exhausted
        return is_telling and values[0] + self._of_mean > _SINGLE_SPREAD * values[-1]

    def result(self) -> Components:
        return Components(self._vectors, self._passes, self._converged, self._residual)


def sketch_start(entries: Block, matrix: WholeColumns, mean: Dense, rank: int) -> Dense | None:
    """A block of the sketch's own components. None if it has no entry in the matrix's rows."""
    keys, entries = matrix.rows.keys, keyed(entries)
    entries = entries.take(
        keys.take(np.searchsorted(keys, entries.row), mode="clip") == entries.row
    )
    if not entries.value.any():
        return None
    panel, _ = panel_of(entries)
    solver = Lanczos(len(keys), block_width(len(keys), rank))
    while solver.steps < _START_STEPS and not solver.is_exhausted:
        x = solver.block
        product = CovarianceProduct(keys, mean, x)
        product.add_panels([panel])
        # The columns that the sketch lacks are zeros, and so −μ.
        lacking = max(matrix.columns - len(panel.columns), 0)
        solver.absorb(product.total() + lacking * np.outer(mean, mean @ x))
    return solver.extrapolated(NULL * solver.values[0])[1]
