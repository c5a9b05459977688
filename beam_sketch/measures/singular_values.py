"""Singular values of A and A − B, and what B's singular vectors capture of A, by passes.

Here A and B are scaled, and turned so that their rows are the short side.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block
from beam_sketch.core.errors import DataError
from beam_sketch.core.index import group_indices
from beam_sketch.core.memory import require_memory
from beam_sketch.files.scratch import Handle
from beam_sketch.measures.matrix import Matrix
from beam_sketch.passes.columns.panels import Panel, PanelGroup, panel_of
from beam_sketch.passes.columns.partitioning import keyed, panel_numbers
from beam_sketch.passes.columns.products import (
    GramProduct,
    add_to_rows,
    aligned_zeros,
    strips,
    to_columns,
)
from beam_sketch.passes.folds import Fold, Pass, Summing, Sums
from beam_sketch.passes.krylov import NULL, Dense, Lanczos, eigenpairs, full_width, solver_bytes

_TOLERANCE = 1e-4
# B as a share of each panel of A, with that panel's number.
PlacedSketch = Sequence[Handle]


def place_sketch(matrix: Matrix, entries: Callable[[], Block]) -> PlacedSketch:
    def place() -> PlacedSketch:
        block = keyed(entries())
        block.value = np.ldexp(block.value, -matrix.exponent)
        block = block.transposed() if matrix.tall else block
        shares = group_indices(panel_numbers(matrix.cuts, block.col), len(matrix.cuts) - 1)
        return matrix.engine.scratch.put([panel_of(block.take(share))[0] for share in shares])

    return matrix.engine.once(place)


@dataclass(frozen=True)
class _Operands:
    short_keys: NDArray[np.int64]
    exponent: int
    sketch: PlacedSketch

    def of(self, a: Panel, number: int) -> dict[str, tuple[Panel, NDArray[np.intp]]]:
        """A's panel and B's share of it, over the same columns, with the places of their rows."""
        if self.exponent:
            a = replace(a, value=np.ldexp(a.value, -self.exponent, dtype=np.float64))
        panels = {"A": a}
        if self.sketch:
            b = self.sketch[number].get()
            col = _places(a.columns, b.columns).astype(np.uint32)[b.col]
            panels["B"] = replace(b, columns=a.columns, col=col)
        return {name: (one, _places(self.short_keys, one.rows)) for name, one in panels.items()}


def _places(keys: NDArray[np.int64], some: NDArray[np.int64]) -> NDArray[np.intp]:
    places = np.searchsorted(keys, some)
    if not np.array_equal(keys.take(places, mode="clip"), some):
        raise DataError("the sketch is of another matrix: it has ids that the input lacks.")
    return places


def _products(
    operands: _Operands, blocks: dict[str, list[Dense]], group: PanelGroup
) -> list[Dense]:
    """Each named product with a block, which comes in strips. "AB" is A Bᵀ, and E is A − B."""
    sums = {name: [aligned_zeros(x.shape, float) for x in block] for name, block in blocks.items()}
    for number, panel in enumerate(group.panels(), group.first):
        factors = operands.of(panel, number)
        for name, block in blocks.items():
            for x, total in zip(block, sums[name], strict=True):
                middle = to_columns(*factors["B" if name == "AB" else "A"], x)
                if name == "EE":
                    middle -= to_columns(*factors["B"], x)
                    add_to_rows(*factors["B"], -middle, total)
                add_to_rows(*factors["A"], middle, total)
    return [np.hstack(totals) for totals in sums.values()]


def _multiplying(operands: _Operands, blocks: dict[str, Dense]) -> Callable[[], Fold]:
    in_strips = {name: strips(block) for name, block in blocks.items()}
    return partial(Summing, partial(_products, operands, in_strips))


def _require_room(side: int, counts: Iterable[int]) -> None:
    size = sum(solver_bytes(side, count, full_width(side, count)) for count in counts)
    what = f"the singular vectors of a matrix whose shorter side is {side:,}"
    require_memory(size, what, "Give the job more memory or, if it takes one, a lower --rank.")


class _Solving:
    """The largest singular values of several matrices, which share their passes."""

    def __init__(self, matrix: Matrix, sketch: PlacedSketch, counts: dict[str, int]) -> None:
        self._groups, self._passes = matrix.groups, matrix.passes
        self._operands = _Operands(matrix.short_keys, matrix.exponent, sketch)
        side = len(matrix.short_keys)
        _require_room(side, counts.values())
        self._solvers = {name: Lanczos(side, count) for name, count in counts.items()}
        self._running = list(counts)

    def next_pass(self) -> Pass | None:
        blocks = {name: self._solvers[name].block for name in self._running}
        products = _multiplying(self._operands, blocks)
        return Pass(f"pass {self._passes + 1}", self._groups, products) if blocks else None

    def absorb(self, total: Sums) -> None:
        self._passes += 1
        for name, product in zip(list(self._running), total, strict=True):
            self._solvers[name].absorb(product)
            if self._solvers[name].have_values_settled():
                self._running.remove(name)

    def result(self) -> tuple[int, list[Dense]]:
        return self._passes, [np.sqrt(solver.values) for solver in self._solvers.values()]


def _solve(matrix: Matrix, sketch: PlacedSketch, counts: dict[str, int]) -> list[Dense]:
    matrix.passes, values = matrix.engine.loop(lambda: _Solving(matrix, sketch, counts))
    return values


def singular_values(matrix: Matrix, rank: int) -> Dense:
    """Like every figure here, those of the scaled matrix."""
    return _solve(matrix, (), {"AA": rank})[0]


def error_norm(matrix: Matrix, sketch: PlacedSketch) -> float:
    return float(_solve(matrix, sketch, {"EE": 1})[0][0])


def singular_values_and_error_norm(
    matrix: Matrix, sketch: PlacedSketch, rank: int
) -> tuple[Dense, float]:
    singular, error = _solve(matrix, sketch, {"AA": rank, "EE": 1})
    return singular, float(error[0])


def _directions(matrix: Matrix, sketch: PlacedSketch, rank: int) -> tuple[Dense, Dense]:
    """Up to `rank` positive singular values of B, and their left vectors."""
    side, panels = len(matrix.short_keys), [share.get() for share in sketch]
    scale = max(float(np.abs(panel.value).max(initial=0)) for panel in panels)
    if not scale:
        return np.empty(0), np.empty((side, 0))
    rows = np.unique(np.concatenate([panel.rows for panel in panels]))
    panels = [replace(one, value=one.value / scale) for one in panels]

    def multiply(block: Dense) -> Dense:
        product = GramProduct(rows, strips(block), np.zeros(block.shape[1]))
        for panel in panels:
            product.add(panel)
        return product.total()[0]

    _require_room(len(rows), [rank])
    values, compact = eigenpairs(multiply, len(rows), rank, _TOLERANCE)
    real = values > NULL * values[0]
    vectors = np.zeros((side, real.sum()))
    vectors[_places(matrix.short_keys, rows)] = compact[:, real]
    return scale * np.sqrt(values[real]), vectors


def captured_norms(matrix: Matrix, sketch: PlacedSketch, rank: int) -> tuple[float, float]:
    """‖P A‖_F and ‖A Q‖_F, for the projections on B's top left and right singular vectors."""
    singular, vectors = matrix.engine.once(lambda: _directions(matrix, sketch, rank))
    if not len(singular):
        return 0.0, 0.0
    # B's vectors on the long side are Bᵀ vectors / singular, and are never formed whole.
    operands = _Operands(matrix.short_keys, matrix.exponent, sketch)
    blocks = {"AA": vectors, "AB": vectors / singular}
    gram, crossed = matrix.fold(matrix.groups, _multiplying(operands, blocks))
    short, long = math.sqrt(abs(np.vdot(vectors, gram))), float(np.linalg.norm(crossed))
    return (long, short) if matrix.tall else (short, long)
