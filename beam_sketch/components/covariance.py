"""The Krylov passes: the largest eigenvectors of the covariance, on the matrix's shorter side."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from beam_sketch.components.options import FitOptions, require_room
from beam_sketch.core.blocks import Block
from beam_sketch.core.cores import THREADS_VARIABLE, thread_count
from beam_sketch.core.memory import require_memory
from beam_sketch.files.scratch import MemoryScratch
from beam_sketch.passes.columns.label_dictionary import LabelDictionary
from beam_sketch.passes.columns.panels import PanelGroup, panel_of
from beam_sketch.passes.columns.partitioning import keyed
from beam_sketch.passes.columns.products import STRIP_WIDTH, GramProduct, strips
from beam_sketch.passes.columns.whole_columns import WholeColumns
from beam_sketch.passes.folds import Fold, Pass, Summing, Sums
from beam_sketch.passes.krylov import NULL, Dense, Lanczos, Vectors, full_width, solver_bytes

# The components have settled when they have stopped turning (the mean squared sine between two
# passes) and each residual is a small share of its eigenvalue; or, as where a tie straddles the
# rank and they need never stop, when the residuals are far smaller.
_TURN, _RESIDUAL, _TIED_RESIDUAL = 3e-4, 0.05, 1e-4
# Wide blocks may settle in the next pass from this residual, so the turn is measured from here on.
_NEAR_RESIDUAL = 0.25
# Passes over fewer cells cost little, so they go on to more digits, in float64.
SMALL_CELLS = 100_000
_SMALL_TURN, _SMALL_TIED_RESIDUAL = 1e-9, 1e-6
# float32 serves while the uncentred λ₁ is at most this many times λ_k.
_SINGLE_SPREAD = 3e3
_SINGLE_RANGE = 1e-6, 1e9
# With more cells than both of these, the passes cost more than the work on the basis.
_MANY_CELLS, _MANY_CELLS_A_ROW = 20_000_000, 200
# Blocks of a quarter of the rank take about 16 passes, and twice that on a flat spectrum.
_NARROW_SHARE, _NARROW_PASSES = 4, 32
# Saving passes is worth this much memory, or a byte a cell if that is more.
_WIDE_BYTES = 2 << 30
# A thread holds its product in two precisions, and two more wait for their turn to be added.
_THREAD_BYTES_A_NUMBER = 4 + 3 * 8
_START_STEPS = 6


def _gram_product(
    keys: NDArray[np.int64], x: Sequence[Vectors], shift: Dense, group: PanelGroup
) -> tuple[Dense, Dense]:
    product = GramProduct(keys, x, shift)
    for panel in group.panels():
        product.add(panel)
    return product.total()


@dataclass(frozen=True)
class Covariance:
    """B Bᵀ for the centred matrix B = A − μ 1ᵀ or, if it `is_transposed`, Bᵀ B.

    Attributes:
        groups: the panels of A, or of Aᵀ.
        keys: of the side that the eigenvectors lie on, sorted.
        mean: μ, with zeros if nothing is to be subtracted.
    """

    groups: Sequence[PanelGroup]
    keys: NDArray[np.int64]
    mean: Dense
    is_transposed: bool = False

    def centred(self, x: Vectors) -> Vectors:
        """With vectors that add up to zero, for which B X is A X."""
        return x - x.mean(axis=0, dtype=np.float64).astype(x.dtype) if self.mean.any() else x

    def new_fold(self, x: Vectors) -> Callable[[], Fold]:
        """Its total gives the `product` with X."""
        if self.is_transposed:
            x, shift = self.centred(x), np.zeros(x.shape[1])
        else:
            shift = np.einsum("i,ij->j", self.mean, x)
        return partial(Summing, partial(_gram_product, self.keys, strips(x), shift))

    def product(self, total: Sums) -> Dense:
        product, sums = total
        return self.centred(product) if self.is_transposed else product - np.outer(self.mean, sums)


@dataclass(frozen=True)
class Convergence:
    """`residual` is the largest, as a share of its eigenvalue."""

    passes: int
    converged: bool
    residual: float


class Iterating:
    """The loop that gives U and its `Convergence`. If transposed, it gives a Z with U = B Z."""

    def __init__(
        self,
        matrix: WholeColumns,
        covariance: Covariance,
        options: FitOptions,
        sketch: Block | None = None,
    ) -> None:
        self._covariance, self._options = covariance, options
        self._shape = len(matrix.rows.keys), matrix.columns
        self._rank = min(options.rank, len(covariance.keys))
        self._passes, self._converged = 0, False
        self._of_mean = matrix.columns * float(covariance.mean @ covariance.mean)
        cells, side = sum(map(len, matrix.groups)), len(covariance.keys)
        self._is_small = cells < SMALL_CELLS
        self._is_single = (
            not self._is_small
            and _SINGLE_RANGE[0] < matrix.largest < _SINGLE_RANGE[1]
            and self._of_mean <= 100 * matrix.rows.centred_squares(matrix.columns)
        )
        saves_passes = sketch is not None or cells > max(_MANY_CELLS, _MANY_CELLS_A_ROW * side)
        is_affordable = self._bytes(full_width(side, self._rank)) <= max(_WIDE_BYTES, cells)
        self._is_wide = self._is_small or (saves_passes and is_affordable)
        self._begin(None if sketch is None else partial(self._start_from, sketch))

    @property
    def _dtype(self) -> type[np.floating]:
        return np.float32 if self._is_single else np.float64

    @property
    def _null(self) -> float:
        """An eigenvalue up to this is rounding."""
        largest, rounding = self._solver.values[0], 1e-6 if self._is_single else NULL
        return rounding * math.sqrt(largest) * math.sqrt(largest + self._of_mean)

    def _width(self) -> int:
        """It follows from the matrix and the options alone, so that the result does too."""
        widest = full_width(len(self._covariance.keys), self._rank)
        narrow = -(-self._rank // (_NARROW_SHARE * STRIP_WIDTH)) * STRIP_WIDTH
        is_hurried = self._options.passes - self._passes < _NARROW_PASSES
        is_whole = widest == len(self._covariance.keys)
        return widest if self._is_wide or is_hurried or is_whole else min(narrow, widest)

    def _bytes(self, width: int) -> int:
        return solver_bytes(len(self._covariance.keys), self._rank, width, self._dtype)

    def _begin(self, start: Callable[[], Vectors | None] | None = None) -> None:
        side, width = len(self._covariance.keys), self._width()
        size, of_thread = self._bytes(width), side * width * _THREAD_BYTES_A_NUMBER
        require_room(size + of_thread, self._rank, *self._shape)
        threads = min(thread_count(), len(self._covariance.groups))
        what = f"the products of {threads} threads"
        require_memory(size + threads * of_thread, what, f"Set {THREADS_VARIABLE} to fewer.")
        given = start() if start and width >= self._rank else None
        self._solver = Lanczos(
            side, self._rank, given, self._options.seed or 0, width=width, dtype=self._dtype
        )

    def _begin_again(self, start: Vectors | None) -> None:
        del self._solver  # so that there are never two bases
        self._converged = False
        self._begin(lambda: start)

    def next_pass(self) -> Pass | None:
        if self._converged or self._passes == self._options.passes:
            return None
        new_fold = self._covariance.new_fold(self._solver.block)
        return Pass(f"Krylov pass {self._passes + 1}", self._covariance.groups, new_fold)

    def absorb(self, total: Sums) -> None:
        self._solver.absorb(self._covariance.product(total))
        self._passes += 1
        # A basis that is hardly larger than the rank says little of the last components.
        if self._solver.size < 2 * self._rank and not self._solver.is_exhausted:
            return
        self._converged = self._have_settled()
        can_go_on = self._passes < self._options.passes
        if self._converged and self._solver.may_lack_copies(self._null):
            self._is_wide, self._converged = True, False
            if can_go_on:
                self._begin_again(None)
        elif self._is_single and can_go_on and self._needs_more_digits():
            self._is_single = False
            self._begin_again(self._solver.vectors)

    def _have_settled(self) -> bool:
        solver, null = self._solver, self._null
        near = _NEAR_RESIDUAL if solver.width >= self._rank else _RESIDUAL
        if solver.is_exhausted or not solver.have_vectors_settled(near, null):
            return solver.is_exhausted
        turn, tied = (
            (_SMALL_TURN, _SMALL_TIED_RESIDUAL) if self._is_small else (_TURN, _TIED_RESIDUAL)
        )
        tolerance = _RESIDUAL if solver.turn(null) <= turn else tied
        # One pass shows a start that is nearly an eigenvector, but not whether of the largest.
        return solver.steps > 1 and solver.have_vectors_settled(tolerance, null)

    def _needs_more_digits(self) -> bool:
        values = self._solver.values
        return len(values) < self._rank or values[0] + self._of_mean > _SINGLE_SPREAD * values[-1]

    def result(self) -> tuple[Vectors, Convergence]:
        solver, null = self._solver, self._null
        real = solver.values > null
        residual = float((solver.residuals[real] / solver.values[real]).max(initial=0))
        find = solver.preimages if self._covariance.is_transposed else solver.extrapolated
        return find(null), Convergence(self._passes, self._converged, residual)

    def _start_from(self, sketch: Block) -> Vectors | None:
        """A block of the sketch's own components."""
        covariance, keys = self._covariance, self._covariance.keys
        sketch = keyed(sketch.transposed() if covariance.is_transposed else sketch)
        sketch = sketch.take(np.isin(sketch.row, keys))
        if not sketch.value.any():
            return None
        panel, _ = panel_of(sketch)
        group = PanelGroup.of(MemoryScratch(), 0, [panel], LabelDictionary.joined([]))
        lacking = max(self._shape[1] - len(panel.columns), 0)
        solver = Lanczos(len(keys), self._width(), width=self._width())
        while solver.steps < _START_STEPS and not solver.is_exhausted:
            x = solver.block
            fold = covariance.new_fold(x)()
            fold.add(group)
            product = covariance.product(fold.total())
            if not covariance.is_transposed:  # the columns that the sketch lacks count as −μ
                product += lacking * np.outer(covariance.mean, covariance.mean @ x)
            solver.absorb(product)
        return solver.extrapolated(NULL * solver.values[0])
