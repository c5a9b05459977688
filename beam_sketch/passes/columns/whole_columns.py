"""From dealt records to panels that are summed and normalised, and from those back to blocks."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block, Source
from beam_sketch.core.normalizations import Normalization, check_normalization
from beam_sketch.core.summary import Summary
from beam_sketch.inputs.reading import Reading
from beam_sketch.passes.columns.label_dictionary import Spelling, spelling_of
from beam_sketch.passes.columns.normalization import inverse_frequencies, normalized_panel
from beam_sketch.passes.columns.panels import CellError, Panel, Stack, panel_of
from beam_sketch.passes.columns.partitioning import Dealer, Dealt, Pile
from beam_sketch.passes.columns.row_moments import MomentSums, RowMoments
from beam_sketch.passes.folds import Engine, InMemory, Kept, Largest, Shelf, Sums


@dataclass(frozen=True)
class WholeColumns:
    """A matrix as stacks of panels, without its empty rows and columns.

    Attributes:
        largest: the largest magnitude of a cell.
        idf: the weight of each row, under `tfidf`.
    """

    stacks: Sequence[Stack]
    rows: RowMoments
    columns: int
    largest: float
    idf: NDArray[np.float64] | None = None


def panels_of(pile: Pile, finish: Callable[[Panel], Panel]) -> Iterator[Panel]:
    """Summed, rid of zeros, and finished. None is empty."""
    try:
        for records in pile.records():
            if len(panel := panel_of(records)[0].without_zeros()):
                yield finish(panel)
    except CellError as error:
        raise error.spelled(pile.dealt.rows, pile.columns()) from None


def _summed(kind: Normalization | None, pile: Pile) -> Iterator[Panel]:
    return panels_of(pile, partial(normalized_panel, kind=kind))


def _weighted(rows: NDArray[np.int64], idf: NDArray[np.float64], stack: Stack) -> Iterator[Panel]:
    for panel in stack.panels():
        yield normalized_panel(panel, "tfidf", idf[np.searchsorted(rows, panel.rows)])


class _Stacking:
    def __init__(self, shelf: Shelf, panels: Callable[..., Iterator[Panel]]) -> None:
        self._shelf, self._panels = shelf, panels
        self._stacks: list[Stack] = []
        self._rows, self._columns, self._largest = MomentSums(), 0, 0.0

    def add(self, piece: Pile | Stack) -> None:
        panels = list(self._panels(piece))
        for panel in panels:
            self._rows.add(RowMoments.of(panel))
            self._columns += len(panel.columns)
            self._largest = max(self._largest, float(panel.value.max()), -float(panel.value.min()))
        if panels:
            self._stacks.append(Stack.of(self._shelf, piece.first, panels, piece.columns()))

    def total(self) -> Sums:
        return Sums((self._stacks, self._rows.total(), self._columns, Largest(self._largest)))


def whole_columns(engine: Engine, dealt: Dealt, kind: Normalization | None) -> WholeColumns:
    """One pass, and for `tfidf` another, once the rows' frequencies are known."""
    summed = partial(_Stacking, engine.shelf, partial(_summed, None if kind == "tfidf" else kind))
    stacks, rows, columns, largest = engine.fold("grouping", dealt.piles(), summed)
    idf = None
    if kind == "tfidf":
        idf = inverse_frequencies(rows.counts, columns)
        weighted = partial(_Stacking, engine.shelf, partial(_weighted, rows.keys, idf))
        stacks, rows, columns, largest = engine.fold("weighting", stacks, weighted)
    stacks = sorted(stacks, key=lambda stack: stack.first)
    return WholeColumns(stacks, rows, columns, largest.value, idf)


@dataclass(frozen=True)
class SpelledPanel:
    """A panel, and the text of its ids."""

    panel: Panel
    rows: Spelling
    columns: Spelling

    @classmethod
    def of(cls, cells: Block) -> SpelledPanel:
        spellings = spelling_of(cells.row, cells.row_key), spelling_of(cells.col, cells.col_key)
        return cls(panel_of(cells)[0], *spellings)

    def block(self, panel: Panel | None = None) -> Block:
        """With the input's own ids. `panel` has other values for the same cells."""
        panel = self.panel if panel is None else panel
        row = self.rows.of_cells(panel.rows, panel.row)
        col = self.columns.of_cells(panel.columns, panel.col)
        return Block(row, col, panel.value.astype(np.float64, copy=False))

    @contextlib.contextmanager
    def spelling_faults(self) -> Iterator[None]:
        try:
            yield
        except CellError as error:
            raise error.spelled(self.rows, self.columns) from None


@dataclass(frozen=True)
class _StackedCells(Source):
    stack: Stack
    rows: Kept

    def blocks(self, rows_only: bool = False) -> Iterator[Block]:
        rows, columns = self.rows.get(), self.stack.columns()
        return (SpelledPanel(panel, rows, columns).block() for panel in self.stack.panels())


@dataclass(frozen=True)
class Remainder(Source):
    """What the input said besides its cells. `summary` is of its records, before any sum."""

    summary: Summary
    reading: Reading | None

    def blocks(self, rows_only: bool = False) -> Iterator[Block]:
        yield Block.empty(self.summary.shape, self.summary.skipped)


@dataclass(frozen=True)
class Normalizing:
    """The program that gives sources of the summed cells, normalised unless `kind` is None."""

    kind: Normalization | None

    def first_fold(self, shelf: Shelf) -> Dealer:
        return Dealer(shelf, fingerprint=self.kind is None)

    def run(self, engine: Engine, total: Dealt, reading: Reading | None) -> list[Source]:
        stacks = whole_columns(engine, total, self.kind).stacks
        (rows,) = engine.once(lambda: engine.shelf.put([total.rows]))
        return [Remainder(total.summary, reading), *(_StackedCells(one, rows) for one in stacks)]


def normalized(sources: Sequence[Source], kind: str | None) -> list[Source]:
    """In memory. The first of the new sources carries the reading of the old."""
    return Engine(InMemory()).run(Normalizing(check_normalization(kind)), list(sources))
