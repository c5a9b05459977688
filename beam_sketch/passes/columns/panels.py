"""Panels: the summed cells of a few whole columns.

With A cut into panels, A Aᵀ X is the sum of A_p (A_pᵀ X). So a Krylov step takes one pass, and no
vector with a number for every column.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block
from beam_sketch.core.cells import sort_cells, sum_records
from beam_sketch.core.errors import DataError
from beam_sketch.core.index import IdIndex
from beam_sketch.core.kernels import kernel
from beam_sketch.files.scratch import Handle, Scratch
from beam_sketch.passes.columns.label_dictionary import LabelDictionary


@dataclass(frozen=True)
class Panel:
    """A CSR matrix over the sorted keys `rows` and `columns`, with its cells in order.

    The order does not depend on that of the records, so neither does any sum.
    """

    rows: NDArray[np.int64]
    columns: NDArray[np.int64]
    starts: NDArray[np.int64]
    col: NDArray[np.uint32]
    value: NDArray[np.floating]

    def __len__(self) -> int:
        return len(self.value)

    @property
    def row(self) -> NDArray[np.int64]:
        return self.by_cell(np.arange(len(self.rows)))

    def by_cell(self, of_rows: NDArray) -> NDArray:
        return np.repeat(of_rows, np.diff(self.starts))

    def block(self) -> Block:
        """With keys for ids."""
        value = self.value.astype(np.float64, copy=False)
        return Block(self.by_cell(self.rows), self.columns[self.col], value)

    def without_zeros(self) -> Panel:
        """Rows and columns that are then empty go too."""
        return self if self.value.all() else panel_of(self.block().take(self.value != 0))[0]

    def with_rows(self, is_kept: NDArray[np.bool_]) -> Panel:
        """Every column stays, even if it is left with no cell."""
        if is_kept.all():
            return self
        cells, lengths = self.by_cell(is_kept), np.diff(self.starts)[is_kept]
        starts = np.concatenate([[0], np.cumsum(lengths)])
        return Panel(self.rows[is_kept], self.columns, starts, self.col[cells], self.value[cells])

    def narrowed(self) -> Panel:
        with np.errstate(over="ignore"):
            single = self.value.astype(np.float32)
        return replace(self, value=single) if np.array_equal(single, self.value) else self


class CellError(DataError):
    """A fault in one cell, whose ids are known only by their keys where it is found."""

    def __init__(self, row: int, col: int, fault: str) -> None:
        super().__init__(row, col, fault)

    def __str__(self) -> str:
        return "the cell at row {!r} and column {!r} {}".format(*self.args)

    def with_labels(self, rows: LabelDictionary, columns: LabelDictionary) -> DataError:
        row, col, fault = self.args
        ids = rows.ids(np.array([row]))[0], columns.ids(np.array([col]))[0]
        return DataError(str(CellError(ids[0].as_py(), ids[1].as_py(), fault)))


def refuse_cells(panel: Panel, wrong: NDArray[np.bool_], fault: str) -> None:
    """`fault` may show the value with `{}`."""
    if wrong.any():
        cell = panel.block().take(np.flatnonzero(wrong)[:1])
        raise CellError(int(cell.row[0]), int(cell.col[0]), fault.format(cell.value[0]))


def _ranked(keys: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.uint32]]:
    """As `np.unique` with its inverse, but only the distinct keys are sorted."""
    index = IdIndex()
    numbers = index.number(keys)[0]
    order, rank = np.argsort(index.ids), np.empty(len(index) + 1, np.uint32)
    rank[order + 1] = np.arange(len(order))
    return index.ids[order], rank.take(numbers)


@kernel
def _sort_by(
    major: NDArray,
    minor: NDArray,
    value: NDArray,
    starts: NDArray,
    new_major: NDArray,
    new_minor: NDArray,
    new_value: NDArray,
) -> None:
    """A stable counting sort. `starts` holds zeros, two more than there are majors."""
    for at in range(len(major)):
        starts[major[at] + 2] += 1
    for at in range(2, len(starts)):
        starts[at] += starts[at - 1]
    for at in range(len(major)):
        to = starts[major[at] + 1]
        starts[major[at] + 1] = to + 1
        new_minor[to], new_value[to] = minor[at], value[at]
    for number in range(len(starts) - 2):
        for at in range(starts[number], starts[number + 1]):
            new_major[at] = number


def _sorted_by(major: NDArray, minor: NDArray, value: NDArray, count: int) -> tuple[Any, ...]:
    starts = np.zeros(count + 2, np.int64)
    arrays = np.empty_like(major), np.empty_like(minor), np.empty_like(value)
    _sort_by(major, minor, value, starts, *arrays)
    return (*arrays, starts[:-1])


def panel_of(records: Block) -> tuple[Panel, int]:
    """Adds up the records of each cell. Also gives how many repeat another's cell and value."""
    (rows, row), (columns, col) = _ranked(records.row_key), _ranked(records.col_key)
    col, row, value, _ = _sorted_by(col, row, np.ascontiguousarray(records.value), len(columns))
    row, col, value, starts = _sorted_by(row, col, value, len(rows))
    is_first = np.ones(len(value) + 1, bool)
    is_first[1:-1] = col[1:] != col[:-1]
    is_first[starts] = True
    if is_first.all():
        return Panel(rows, columns, starts, col, value), 0

    shared = np.flatnonzero(~(is_first[:-1] & is_first[1:]))
    ids = row[shared].astype(np.int64), col[shared].astype(np.int64)
    order, cells = sort_cells(Block(*ids, value[shared]))
    terms = value[shared[order]]
    is_repeat = terms[1:] == terms[:-1]
    is_repeat[cells[1:] - 1] = False
    value[shared[cells]] = sum_records(terms, cells)
    firsts = np.flatnonzero(is_first[:-1])
    panel = Panel(rows, columns, np.searchsorted(firsts, starts), col[firsts], value[firsts])
    fault = "has records that add up to more than float64 can hold. Divide all by a constant."
    refuse_cells(panel, ~np.isfinite(panel.value), fault)
    return panel, int(is_repeat.sum())


@dataclass(frozen=True)
class PanelGroup:
    """The panels of a partition, in scratch. Yields itself as its only block."""

    first: int
    cells: int
    handles: Sequence[Handle]

    @classmethod
    def of(
        cls, scratch: Scratch, first: int, panels: Sequence[Panel], columns: LabelDictionary
    ) -> PanelGroup:
        things = [columns, *(panel.narrowed() for panel in panels)]
        return cls(first, sum(map(len, panels)), scratch.put(things))

    def blocks(self, rows_only: bool = False) -> Iterator[PanelGroup]:
        yield self

    def __len__(self) -> int:
        return self.cells

    def panels(self) -> Iterator[Panel]:
        return (handle.get() for handle in self.handles[1:])

    def columns(self) -> LabelDictionary:
        return self.handles[0].get()
