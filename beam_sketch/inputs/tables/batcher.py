"""Gathers a program's elements, in any accepted form, into a few valid blocks."""

from __future__ import annotations

import collections
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block, Source, concatenate, is_text, mixed_ids_error
from beam_sketch.core.buffers import is_text_type
from beam_sketch.core.errors import DataError
from beam_sketch.inputs.tables import pieces
from beam_sketch.inputs.tables.arrow_entries import to_block
from beam_sketch.inputs.tables.frames import is_frame
from beam_sketch.inputs.tables.namings import Naming, conflict, require_agreement
from beam_sketch.inputs.tables.observations import Observation, observation_pieces
from beam_sketch.inputs.tables.pieces import Blame, Piece, is_sparse
from beam_sketch.inputs.tables.read_options import Ids
from beam_sketch.inputs.tables.records import Columns, as_triple, uniform_cells
from beam_sketch.inputs.tables.table_pieces import NamedTable, table_pieces
from beam_sketch.inputs.tables.validator import BadRecord, RecordValidator

BATCH_ENTRIES = 1 << 15
# What a table or matrix counts for at least, so that a batch does not hold too many.
_LEAST_ENTRIES = 16
# Records that are let go this soon do not wake the garbage collector, which doubles the cost.
_FRESH_RECORDS = 256


class Rules(NamedTuple):
    """How elements are read.

    Attributes:
        columns: the names, or positions from 1, of the row, column and value.
        sets_aside: give bad records beside the blocks, instead of failing on the first.
        ids: the kinds of id that a good record has. Otherwise those of most records in its batch.
        joins_tables: let small tables and matrices wait for others.
    """

    columns: Columns = None
    sets_aside: bool = False
    ids: Ids | None = None
    joins_tables: bool = True

    def text_ids(self, found: tuple[bool, bool]) -> tuple[bool, bool]:
        """Whether good row and column ids are text: as `ids` says, or else as `found`."""
        return (
            found if self.ids is None else (self.ids.startswith("text"), self.ids.endswith("text"))
        )


def holds_many(element: object) -> bool:
    """Whether the element is a piece of a matrix, and not one record."""
    many = (Source, pa.Table, pa.RecordBatch, np.ndarray, Observation, NamedTable)
    return isinstance(element, many) or is_sparse(element) or is_frame(element)


def _entries_in(element: Any) -> int:
    if isinstance(element, pa.Table | pa.RecordBatch | Block | Observation):
        return len(element)
    if isinstance(element, NamedTable):
        return len(element.table)
    if is_sparse(element) or isinstance(element, np.ndarray):
        return element.size
    return len(element) if is_frame(element) and hasattr(element, "__len__") else BATCH_ENTRIES


@dataclass
class _Held:
    """`cells` has the columns of uniform records, by their naming and their number of columns."""

    cells: dict[tuple[Naming, int], list[list[Any]]] = field(default_factory=dict)
    records: list[Any] = field(default_factory=list)
    others: list[Any] = field(default_factory=list)


class _Valid(NamedTuple):
    block: Block
    blame: Blame
    naming: Naming

    @property
    def text(self) -> tuple[bool, bool]:
        return is_text(self.block.row), is_text(self.block.col)


class _Faults(RecordValidator):
    """Drops bad records, and keeps which they were."""

    def __init__(self, source: str) -> None:
        super().__init__(lambda _: source, None)
        self.mask: NDArray[np.bool_] | None = None

    def check(self) -> None:
        pass

    def dropped(self) -> NDArray[np.bool_] | None:
        self.mask = super().dropped()
        return self.mask


class Batcher:
    """`add` elements until it says that the batch is full, and then `flush`.

    Attributes:
        namings: how many entries of each naming have been flushed.
    """

    def __init__(self, rules: Rules, size: int = BATCH_ENTRIES) -> None:
        self.rules, self._size, self._room = rules, size, size
        self.namings: collections.Counter[Naming] = collections.Counter()
        self._record_types: set[type] = set()
        self._fresh: list[Any] = []
        self._most_fresh = min(size, _FRESH_RECORDS)
        self._held = _Held()

    def add(self, element: Any) -> bool:
        if type(element) in self._record_types:
            # A step may fill one dict again for its next record.
            self._fresh.append(element.copy() if type(element) is dict else element)
            if len(self._fresh) < self._most_fresh:
                return False
            self._take_fresh()
        elif holds_many(element):
            self._held.others.append(element)
            size = _entries_in(element) if self.rules.joins_tables else self._size
            self._room -= max(size, _LEAST_ENTRIES)
        else:
            self._record_types.add(type(element))
            return self.add(element)
        return self._room <= 0

    def _take_fresh(self) -> None:
        """Records that may be set aside stay whole. For an error, their cells are enough."""
        fresh, self._fresh = self._fresh, []
        self._room -= len(fresh)
        uniform = None if self.rules.sets_aside else uniform_cells(fresh, self.rules.columns)
        if uniform is None:
            self._held.records += fresh
            return
        cells, naming = uniform
        held = self._held.cells.setdefault((naming, len(cells)), [[] for _ in cells])
        for column, more in zip(held, cells, strict=True):
            column += more

    @property
    def records_held(self) -> int:
        as_cells = sum(len(cells[0]) for cells in self._held.cells.values())
        return len(self._fresh) + len(self._held.records) + as_cells

    def flush(self) -> Iterator[Source | BadRecord]:
        """Valid blocks of bounded size, and other sources as they came."""
        if self._fresh:
            self._take_fresh()
        held, self._held, self._room = self._held, _Held(), self._size
        return self._flushed(held)

    def _flushed(self, held: _Held) -> Iterator[Source | BadRecord]:
        skipped = 0
        for item in self._joined(self._pieces(held)):
            if isinstance(item, BadRecord):
                if not self.rules.sets_aside:
                    raise refusal(item)
                skipped += 1
            elif isinstance(item, Block):
                item.skipped, skipped = item.skipped + skipped, 0
            yield item
        if skipped:
            yield Block.empty(skipped=skipped)

    def _pieces(self, held: _Held) -> Iterator[Piece | Source | BadRecord]:
        for (naming, _), cells in held.cells.items():
            yield from pieces.cell_pieces(cells, pieces.blame_cells(cells, "an element"), naming)
        if held.records:
            yield from self._record_pieces(held.records)
        for element in held.others:
            if isinstance(element, Source) and not isinstance(element, Block):
                yield element
            elif isinstance(element, Block | np.ndarray) or is_sparse(element):
                yield from _array_pieces(element)
        yield from observation_pieces([one for one in held.others if isinstance(one, Observation)])
        yield from table_pieces(held.others, self.rules.columns, self.rules.sets_aside)

    def _record_pieces(self, records: list[Any]) -> Iterator[Piece | BadRecord]:
        blame = pieces.blame_records(records)
        if uniform := uniform_cells(records, self.rules.columns):
            yield from pieces.cell_pieces(uniform[0], blame, uniform[1])
            return
        by_naming = collections.defaultdict(list)
        for at, record in enumerate(records):
            try:
                triple, naming = as_triple(record, self.rules.columns)
                by_naming[naming].append((at, *triple))
            except DataError as error:
                yield blame(at, str(error))
        for naming, entries in by_naming.items():
            indices, *cells = zip(*entries, strict=True)
            yield from pieces.cell_pieces(cells, pieces.blame_among(blame, indices), naming)

    def _joined(self, items: Iterable[Piece | Source | BadRecord]) -> Iterator[Source | BadRecord]:
        """A large piece is a block of its own, so that it is not copied."""
        small: list[_Valid] = []
        for item in items:
            if not isinstance(item, Piece):
                yield item
                continue
            valid, bad = _validated(item)
            yield from bad
            if len(valid.block) >= BATCH_ENTRIES:
                yield from self._agreeing([valid])
            else:
                small.append(valid)
        if small:
            yield from self._agreeing(small)

    def _agreeing(self, valids: list[_Valid]) -> Iterator[Block | BadRecord]:
        """One block, of those whose names and kinds of id go together."""
        kept = []
        for valid, reason in zip(valids, self._objections(valids), strict=True):
            if reason:
                yield from (valid.blame(at, reason) for at in range(len(valid.block)))
                kept.append(Block.empty(skipped=valid.block.skipped))
            else:
                kept.append(valid.block)
                self.namings += collections.Counter({valid.naming: len(valid.block)})
        yield kept[0] if len(kept) == 1 else concatenate(kept)

    def _objections(self, valids: list[_Valid]) -> list[str | None]:
        """Of each, why it does not go with most of the others."""
        namings: collections.Counter[Naming] = collections.Counter()
        kinds: collections.Counter[tuple[bool, bool]] = collections.Counter()
        for valid in valids:
            namings[valid.naming] += len(valid.block)
            kinds[valid.text] += len(valid.block)
        usual = max(namings, key=lambda one: (namings[one], one.kind != "counts"))
        if usual.kind == "counts" and namings[usual] == 1 < len(namings):
            usual = Naming()  # no keys recur, so all are counted words
        text = self.rules.text_ids(kinds.most_common(1)[0][0])
        return [
            conflict(usual, one.naming) or _other_ids(one.text, text) if len(one.block) else None
            for one in valids
        ]


def _array_pieces(element: Any) -> Iterator[Piece | BadRecord]:
    read = pieces.block_pieces if isinstance(element, Block) else pieces.matrix_pieces
    try:
        yield from read(element)
    except DataError as error:
        yield BadRecord.of_element(element, str(error))


def _other_ids(found: tuple[bool, bool], wanted: tuple[bool, bool]) -> str | None:
    if found == wanted:
        return None
    return str(mixed_ids_error("row" if found[0] != wanted[0] else "col"))


def _validated(piece: Piece) -> tuple[_Valid, Iterator[BadRecord]]:
    row, col = (isinstance(ids, pa.Array) and is_text_type(ids.type) for ids in piece.columns[:2])
    faults = _Faults("a table")
    block = to_block(piece.columns, (row, col), faults)
    block.shape, block.skipped = piece.shape, piece.skipped
    if faults.mask is None:
        return _Valid(block, piece.blame, piece.naming), iter(())
    good = _Valid(
        block, pieces.blame_among(piece.blame, np.flatnonzero(~faults.mask)), piece.naming
    )
    return good, (piece.blame(at, faults.cause(at)) for at in np.flatnonzero(faults.mask).tolist())


def refusal(bad: BadRecord) -> DataError:
    record = bad.record if len(bad.record) <= 200 else f"{bad.record[:197]}..."
    if bad.line:
        return DataError(f"{bad.source}, index {bad.line - 1}: {bad.reason} It is {record}.")
    place = "" if bad.source == "an element" else f" of {bad.source}"
    return DataError(f"the record {record}{place}: {bad.reason}")


def checked_triple(record: Any, columns: Columns) -> tuple[tuple[Any, ...], Naming]:
    """As `as_triple`, with the record named in the error."""
    try:
        return as_triple(record, columns)
    except DataError as error:
        raise refusal(BadRecord.of_element(record, str(error))) from None


def sources_from(elements: Iterable[Any], columns: Columns = None) -> Iterator[Source]:
    """The elements of one whole matrix, as valid blocks of bounded size and other sources."""
    batcher = Batcher(Rules(columns))
    for element in elements:
        if batcher.add(element):
            yield from cast("Iterator[Source]", batcher.flush())
    yield from cast("Iterator[Source]", batcher.flush())
    require_agreement(batcher.namings)
