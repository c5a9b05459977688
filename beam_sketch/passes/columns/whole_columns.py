"""From partitioned records to summed and normalised panels, and from those back to blocks."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import BLOCK_ENTRIES, Block, Source
from beam_sketch.core.errors import DataError
from beam_sketch.core.normalizations import Normalization, check_normalization
from beam_sketch.core.summary import Summary
from beam_sketch.files.scratch import Handle, MemoryScratch, Scratch
from beam_sketch.inputs.reading import Reading
from beam_sketch.passes.columns.label_dictionary import LabelDictionary, dictionary_of
from beam_sketch.passes.columns.normalization import inverse_frequencies, normalized_panel
from beam_sketch.passes.columns.panels import CellError, Panel, PanelGroup, panel_of
from beam_sketch.passes.columns.partitioning import (
    Partition,
    Partitioned,
    Partitioner,
    partitions_of,
)
from beam_sketch.passes.columns.row_moments import RowMoments
from beam_sketch.passes.folds import Engine, Maximum, Sums

# No row has a negative key. A record in this one gives its column a place in a panel, and no cell.
_PLACEHOLDER_ROW = -2


@dataclass(frozen=True)
class WholeColumns:
    """A matrix as groups of panels, without empty rows. Empty columns are there only if asked for.

    Attributes:
        largest: the largest magnitude of a cell.
        idf: the weight of each row, under `tfidf`.
    """

    groups: Sequence[PanelGroup]
    rows: RowMoments
    columns: int
    largest: float
    idf: NDArray[np.float64] | None = None


@dataclass(frozen=True)
class _Placeholders(Source):
    columns: range

    def blocks(self, rows_only: bool = False) -> Iterator[Block]:
        col = np.arange(self.columns.start, self.columns.stop)
        yield Block(np.full(len(col), _PLACEHOLDER_ROW), col, np.ones(len(col)))


def with_empty_columns(engine: Engine, partitioned: Partitioned) -> Partitioned:
    """Its panels will have every column of the matrix's shape, with or without a cell."""
    summary, columns = partitioned.summary, range(partitioned.summary.shape[1])
    if (summary.text and summary.text[1]) or summary.shape[1] > 100 * summary.records + 10**7:
        raise DataError(
            "--keep-empty needs column ids that count the observations from 0, and these are text "
            "or far apart, so nothing says which are empty. Leave it out, or number the columns."
        )
    sources = [_Placeholders(columns[at : at + BLOCK_ENTRIES]) for at in columns[::BLOCK_ENTRIES]]
    more = engine.fold("numbering", sources, partial(Partitioner, engine.scratch), any_order=True)
    return partitioned + replace(more, summary=Summary())


def panels_of(partition: Partition, finish: Callable[[Panel], Panel]) -> Iterator[Panel]:
    """Summed, rid of zeros, and finished. Each has a column."""
    try:
        for records in partition.records():
            if len(panel := panel_of(records)[0].without_zeros()):
                yield finish(panel.with_rows(panel.rows != _PLACEHOLDER_ROW))
    except CellError as error:
        raise error.with_labels(partition.rows.get(), partition.columns()) from None


def _summed(kind: Normalization | None, partition: Partition) -> Iterator[Panel]:
    return panels_of(partition, partial(normalized_panel, kind=kind))


def _weighted(
    rows: NDArray[np.int64], idf: NDArray[np.float64], group: PanelGroup
) -> Iterator[Panel]:
    for panel in group.panels():
        yield normalized_panel(panel, "tfidf", idf[np.searchsorted(rows, panel.rows)])


class _PanelGrouping:
    def __init__(self, scratch: Scratch, panels: Callable[..., Iterator[Panel]]) -> None:
        self._scratch, self._panels = scratch, panels
        self._groups: list[PanelGroup] = []
        self._rows, self._columns, self._largest = RowMoments.empty(), 0, 0.0

    def add(self, piece: Partition | PanelGroup) -> None:
        panels = list(self._panels(piece))
        for panel in panels:
            self._rows += RowMoments.of(panel)
            self._columns += len(panel.columns)
            self._largest = max(self._largest, float(np.abs(panel.value).max(initial=0)))
        if panels:
            self._groups.append(PanelGroup.of(self._scratch, piece.first, panels, piece.columns()))

    def total(self) -> Sums:
        return Sums((self._groups, self._rows, self._columns, Maximum(self._largest)))


def regrouped(
    engine: Engine,
    name: str,
    pieces: Sequence[Partition | PanelGroup],
    panels: Callable[..., Iterator[Panel]],
) -> WholeColumns:
    """The pass that keeps the `panels` of each piece as a group."""
    fold = partial(_PanelGrouping, engine.scratch, panels)
    groups, rows, columns, largest = engine.fold(name, pieces, fold)
    return WholeColumns(groups, rows, columns, largest.value)


def whole_columns(
    engine: Engine, partitioned: Partitioned, kind: Normalization | None
) -> WholeColumns:
    """One pass, and for `tfidf` another, once the rows' frequencies are known."""
    summed = partial(_summed, None if kind == "tfidf" else kind)
    matrix = regrouped(engine, "grouping", partitions_of(engine, partitioned), summed)
    if kind != "tfidf":
        return matrix
    idf = inverse_frequencies(matrix.rows.counts, matrix.columns)
    weighted = partial(_weighted, matrix.rows.keys, idf)
    return replace(regrouped(engine, "weighting", matrix.groups, weighted), idf=idf)


@dataclass(frozen=True)
class LabelledPanel:
    """A panel, and the text of its ids."""

    panel: Panel
    rows: LabelDictionary
    columns: LabelDictionary

    @classmethod
    def of(cls, cells: Block) -> LabelledPanel:
        dictionaries = (
            dictionary_of(cells.row, cells.row_key),
            dictionary_of(cells.col, cells.col_key),
        )
        return cls(panel_of(cells)[0], *dictionaries)

    def block(self, panel: Panel | None = None) -> Block:
        """With the input's own ids. `panel` has other values for the same cells."""
        panel = self.panel if panel is None else panel
        row = self.rows.of_cells(panel.rows, panel.row)
        col = self.columns.of_cells(panel.columns, panel.col)
        return Block(row, col, panel.value.astype(np.float64, copy=False))

    @contextlib.contextmanager
    def labelled_errors(self) -> Iterator[None]:
        try:
            yield
        except CellError as error:
            raise error.with_labels(self.rows, self.columns) from None


@dataclass(frozen=True)
class GroupCells(Source):
    group: PanelGroup
    rows: Handle

    def blocks(self, rows_only: bool = False) -> Iterator[Block]:
        rows, columns = self.rows.get(), self.group.columns()
        return (LabelledPanel(panel, rows, columns).block() for panel in self.group.panels())


@dataclass(frozen=True)
class Remainder(Source):
    """What the input said besides its cells.

    `summary` is of its records, before any sum, and `repeated` counts those that joined a cell.
    """

    summary: Summary
    reading: Reading | None
    repeated: int = 0

    def blocks(self, rows_only: bool = False) -> Iterator[Block]:
        yield Block.empty(self.summary.shape, self.summary.skipped)


@dataclass(frozen=True)
class Normalizing:
    """The program that gives sources of the summed cells, normalised unless `kind` is None."""

    kind: Normalization | None

    def first_fold(self, scratch: Scratch) -> Partitioner:
        return Partitioner(scratch)

    def run(self, engine: Engine, total: Partitioned, reading: Reading | None) -> list[Source]:
        groups = whole_columns(engine, total, self.kind).groups
        (rows,) = engine.once(lambda: engine.scratch.put([total.rows]))
        return [Remainder(total.summary, reading), *(GroupCells(one, rows) for one in groups)]


def normalized(sources: Sequence[Source], kind: str | None) -> list[Source]:
    """In memory. The first of the new sources carries the reading of the old."""
    return Engine(MemoryScratch()).run(Normalizing(check_normalization(kind)), list(sources))
