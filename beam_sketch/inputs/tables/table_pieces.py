"""Arrow tables and frames as pieces. Small tables are joined first, since each piece has a cost."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from beam_sketch.core.blocks import BLOCK_ENTRIES
from beam_sketch.core.buffers import TEXT_TYPES, decoded_type
from beam_sketch.core.errors import DataError
from beam_sketch.inputs.tables.arrow_entries import advice_for_programs, check_types, is_number_type
from beam_sketch.inputs.tables.column_roles import choose_roles
from beam_sketch.inputs.tables.frames import is_frame, read_frame
from beam_sketch.inputs.tables.namings import Naming, naming_of
from beam_sketch.inputs.tables.pieces import Piece, blame_among, cell_pieces
from beam_sketch.inputs.tables.records import Columns, roles_of
from beam_sketch.inputs.tables.validator import BadRecord


class NamedTable(NamedTuple):
    """An Arrow table or a frame, and what to call it.

    Attributes:
        are_rows: it stands for Beam rows, so its columns are told apart as their fields are.
    """

    table: Any
    source: str
    are_rows: bool = False


def table_pieces(
    elements: Sequence[Any], columns: Columns, sets_aside: bool
) -> Iterator[Piece | BadRecord]:
    """Of the tables and frames among the elements.

    A frame holds entries here: dense ones would all begin at row 0, and be added up.
    """
    for alike in _by_schema(elements):
        yield from _pieces(_JoinedTables.of(alike, "an Arrow table"), columns, sets_aside)
    for element in elements:
        named = NamedTable(element, "a frame") if is_frame(element) else element
        if isinstance(named, NamedTable):
            table, frame = named.table, None
            if is_frame(table):
                frame = _rows_frame(table) if named.are_rows else table
                table = read_frame(frame, columns, may_be_dense=False)
            joined = _JoinedTables.of([table], named.source)
            yield from _pieces(joined, columns, sets_aside, frame, named.are_rows)


def _pieces(
    joined: _JoinedTables,
    columns: Columns,
    sets_aside: bool,
    frame: Any = None,
    are_rows: bool = False,
) -> Iterator[Piece | BadRecord]:
    if not len(table := joined.table):
        return
    try:
        if are_rows:
            positions, naming = roles_of(tuple(table.schema.names), columns)
        else:
            positions, naming = _table_roles(joined, columns)
    except DataError as error:
        if not sets_aside:
            raise
        yield from (joined.blame(at, str(error)) for at in range(len(table)))
        return
    if sets_aside and not joined.is_plain(positions):
        yield from joined.cell_pieces(positions, naming, frame)
        return
    with advice_for_programs():
        check_types([table.schema.field(at) for at in positions], joined.source)
    yield from joined.pieces(positions, naming)


def _rows_frame(frame: Any) -> Any:
    """In Beam's batches a named index is a field, and any other means nothing."""
    return frame.reset_index(drop=not all(frame.index.names))


def _by_schema(elements: Sequence[Any]) -> list[list[Any]]:
    """The Arrow tables among the elements. A schema is slow to hash."""
    groups: list[tuple[type, pa.Schema, list[Any]]] = []
    for element in elements:
        if isinstance(element, pa.Table | pa.RecordBatch):
            schema = element.schema
            for kind, other, group in groups:
                if kind is type(element) and schema.equals(other):
                    group.append(element)
                    break
            else:
                groups.append((type(element), schema, [element]))
    return [group for _, _, group in groups]


def _table_roles(joined: _JoinedTables, columns: Columns) -> tuple[tuple[int, ...], Naming]:
    """A table's columns are told apart as a Parquet file's are."""
    table, names = joined.table, joined.table.schema.names
    with advice_for_programs():
        positions = choose_roles(
            names, columns, joined.source, lambda at: table.column(at)[:50].to_pylist()
        ).positions
    return positions, naming_of([names[at] for at in positions], columns, "table")


class _JoinedTables(NamedTuple):
    """Tables of one schema as one. `starts` says where each begins."""

    table: pa.Table
    starts: list[int]
    source: str

    @classmethod
    def of(
        cls, tables: Sequence[pa.Table] | Sequence[pa.RecordBatch], source: str
    ) -> _JoinedTables:
        are_batches = isinstance(tables[0], pa.RecordBatch)
        table = pa.Table.from_batches(tables) if are_batches else pa.concat_tables(tables)
        return cls(table, list(itertools.accumulate(map(len, tables), initial=0)), source)

    def blame(self, at: int, reason: str) -> BadRecord:
        line = at - self.starts[bisect.bisect_right(self.starts, at) - 1] + 1
        return BadRecord(self.source, line, repr(self.table.slice(at, 1).to_pylist()[0]), reason)

    def pieces(self, positions: Sequence[int], naming: Naming) -> Iterator[Piece | BadRecord]:
        for start in range(0, len(self.table), BLOCK_ENTRIES):
            part = self.table.select(positions).slice(start, BLOCK_ENTRIES)
            blame = blame_among(self.blame, range(start, start + len(part)))
            arrays = [_one_array(column) for column in part.columns]
            yield Piece(arrays, blame, naming)

    def is_plain(self, positions: Sequence[int]) -> bool:
        """Whether the columns hold numbers or text, and not bytes or objects."""
        kinds = [decoded_type(self.table.schema.field(at).type) for at in positions]
        return all(is_number_type(kind) or kind in TEXT_TYPES[:3] for kind in kinds)

    def cell_pieces(
        self, positions: Sequence[int], naming: Naming, frame: Any
    ) -> Iterator[Piece | BadRecord]:
        """By way of Python's objects. A pandas `frame` has those that Arrow could not take."""
        chosen = self.table.select(positions)
        cells = [
            list(frame[name]) if name in getattr(frame, "columns", ()) else column.to_pylist()
            for name, column in zip(chosen.schema.names, chosen.columns, strict=True)
        ]

        def blame(at: int, reason: str) -> BadRecord:
            fields = self.table.slice(at, 1).to_pylist()[0]
            fields.update(zip(chosen.schema.names, (one[at] for one in cells), strict=True))
            return self.blame(at, reason)._replace(record=repr(fields))

        return cell_pieces(cells, blame, naming)


def _one_array(column: pa.ChunkedArray) -> pa.Array:
    if column.num_chunks == 1:
        return column.chunk(0)
    is_short_text = column.type in (pa.string(), pa.binary()) and column.nbytes >= 2**31
    return (column.cast(pa.large_binary()) if is_short_text else column).combine_chunks()
