"""Brings the records of each column together, from one read and in bounded memory.

A reader sorts a *lot* of records into buckets, by a hash of the column, and shelves it. Once all
are read, the buckets are cut into *panels* of even size. A *pile* fetches a few panels' buckets
from every lot.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block, Source
from beam_sketch.core.errors import DataError
from beam_sketch.core.hashing import GOLDEN
from beam_sketch.core.kernels import kernel
from beam_sketch.core.summary import Summary, summarise
from beam_sketch.passes.columns.label_dictionary import HEAD, Speller, Spelling
from beam_sketch.passes.folds import KeptBytes, Shelf

LOT_RECORDS = 1 << 21
# A panel of this many has few enough columns for their vectors to stay in the cache.
PANEL_RECORDS = 1 << 19
_PILE_PANELS = 4
_BUCKET_BITS = 12
_BUCKETS = 1 << _BUCKET_BITS
# A reader that has seen more text columns than this starts anew, and repeats some labels.
_REMEMBERED_COLUMNS = 1 << 21


@kernel
def _bucket(key: int) -> int:
    mixed = np.uint64(key) * GOLDEN
    mixed = (mixed ^ (mixed >> np.uint64(32))) * GOLDEN
    return np.int64(mixed >> np.uint64(64 - _BUCKET_BITS))  # type: ignore[return-value]


@kernel
def _fill_buckets(keys: NDArray, buckets: NDArray) -> None:
    for at in range(len(keys)):
        buckets[at] = _bucket(keys[at])


def buckets_of(keys: NDArray[np.int64]) -> NDArray[np.uint16]:
    buckets = np.empty(len(keys), np.uint16)
    _fill_buckets(np.ascontiguousarray(keys), buckets)
    return buckets


@kernel
def _count(row: NDArray, col: NDArray, value: NDArray, counts: NDArray, wide: NDArray) -> None:
    """Counts each bucket's records, and marks the fields that need more than 32 bits."""
    rows, cols, inexact = 0, 0, False
    for at in range(len(col)):
        counts[_bucket(col[at])] += 1
        rows |= row[at]
        cols |= col[at]
        inexact |= np.float32(value[at]) != value[at]
    wide[0] |= rows >> 32 != 0
    wide[1] |= cols >> 32 != 0
    wide[2] |= inexact


@kernel
def _pack(
    row: NDArray, col: NDArray, value: NDArray, wide: NDArray, cursors: NDArray, words: NDArray
) -> None:
    """Copies each record to its bucket's cursor. `wide` says which fields take two words."""
    col_at = 1 + wide[0]
    value_at = col_at + 1 + wide[1]
    for at in range(len(col)):
        bucket = _bucket(col[at])
        to = cursors[bucket]
        cursors[bucket] = to + 1
        words[to, 0], words[to, col_at] = row[at], col[at]
        if wide[0]:
            words[to, 1] = row[at] >> 32
        if wide[1]:
            words[to, col_at + 1] = col[at] >> 32
        if wide[2]:
            bits = np.float64(value[at]).view(np.int64)
            words[to, value_at], words[to, value_at + 1] = bits, bits >> 32
        else:
            words[to, value_at] = np.float32(value[at]).view(np.uint32)


@dataclass(frozen=True)
class _Bucketed:
    """An array on the shelf, and where each bucket starts in it."""

    kept: KeptBytes
    dtype: np.dtype
    starts: NDArray[np.int64]

    def read(self, first: int, stop: int) -> NDArray:
        start, end = (int(self.starts[at]) * self.dtype.itemsize for at in (first, stop))
        return self.kept.read(start, end).view(self.dtype)


def _shelve_records(shelf: Shelf, blocks: Sequence[Block]) -> _Bucketed:
    fields = [[np.ascontiguousarray(f) for f in (b.row, b.col, b.value)] for b in blocks]
    starts, wide = np.zeros(_BUCKETS + 1, np.int64), np.zeros(3, np.int64)
    for arrays in fields:
        _count(*arrays, starts[1:], wide)
    np.cumsum(starts, out=starts)
    words, cursors = np.empty((starts[-1], 3 + wide.sum()), "<u4"), starts.copy()
    for arrays in fields:
        _pack(*arrays, wide, cursors, words)
    kinds = ("<u4", "<i8")[wide[0]], ("<u4", "<i8")[wide[1]], ("<f4", "<f8")[wide[2]]
    dtype = np.dtype(list(zip(("row", "col", "value"), kinds, strict=True)))
    return _Bucketed(shelf.put_bytes(words.reshape(-1).view(np.uint8)), dtype, starts)


def _shelve_labels(shelf: Shelf, spelling: Spelling) -> tuple[_Bucketed, _Bucketed]:
    buckets = buckets_of(spelling.keys)
    heads, data = spelling.packed(np.argsort(buckets, kind="stable"))
    starts = np.concatenate([[0], np.cumsum(np.bincount(buckets, minlength=_BUCKETS))])
    byte_starts = np.concatenate([[0], np.cumsum(heads["length"])])[starts]
    return (
        _Bucketed(shelf.put_bytes(heads.view(np.uint8)), HEAD, starts),
        _Bucketed(shelf.put_bytes(data), data.dtype, byte_starts),
    )


def _as_block(pieces: Sequence[NDArray]) -> Block:
    def field(name: str, dtype: type) -> NDArray:
        return np.concatenate([piece[name] for piece in pieces], dtype=dtype)

    return Block(field("row", np.int64), field("col", np.int64), field("value", np.float64))


@dataclass(frozen=True)
class _Lot(Source):
    records: _Bucketed

    def blocks(self, rows_only: bool = False) -> Iterator[Block]:
        return _as_block([self.records.read(0, _BUCKETS)]).slices(PANEL_RECORDS)


@dataclass(frozen=True)
class Dealt:
    """The records that are not zero, on the shelf. `rows` spells text rows, if that was asked."""

    summary: Summary
    rows: Spelling
    lots: tuple[_Bucketed, ...]
    labels: tuple[tuple[_Bucketed, _Bucketed], ...]

    def __add__(self, other: Dealt) -> Dealt:
        return Dealt(
            self.summary + other.summary,
            self.rows + other.rows,
            self.lots + other.lots,
            self.labels + other.labels,
        )

    def sources(self) -> list[Source]:
        """The records in no order, with keys for ids."""
        return [_Lot(lot) for lot in self.lots]

    def cuts(self) -> list[int]:
        """The first bucket of each panel, and the end. No panel is empty."""
        if not self.lots:
            return [0]
        starts = sum((lot.starts for lot in self.lots), np.zeros(_BUCKETS + 1, np.int64))
        panels = min(-(-starts[-1] // PANEL_RECORDS), _BUCKETS)
        ends = np.searchsorted(starts, np.arange(1, panels) * starts[-1] // panels)
        return [0, *np.unique(ends[starts[ends] < starts[-1]]).tolist(), _BUCKETS]

    def piles(self) -> list[Pile]:
        cuts = self.cuts()
        firsts = range(0, len(cuts) - 1, _PILE_PANELS)
        return [Pile(self, first, cuts[first : first + _PILE_PANELS + 1]) for first in firsts]


def panel_numbers(cuts: Sequence[int], columns: NDArray[np.int64]) -> NDArray[np.intp]:
    return np.searchsorted(cuts, buckets_of(columns), side="right") - 1


def empty_matrix_error(summary: Summary) -> DataError:
    if summary.skipped:
        return DataError(
            f"the matrix has no valid non-zero entry: {summary.skipped:,} records were skipped. "
            "Run without --skip-invalid to see why."
        )
    return DataError(
        "the matrix is empty or all zero. Check the path, and that --columns names the right "
        "value column."
    )


def keyed(block: Block) -> Block:
    """The same entries, with each text id replaced by its hash."""
    return Block(block.row_key, block.col_key, block.value)


class Dealer:
    """The fold that gives `Dealt`. `spell` keeps the text of text ids."""

    def __init__(self, shelf: Shelf, spell: bool = True, fingerprint: bool = False) -> None:
        self._shelf, self._spell, self._fingerprint = shelf, spell, fingerprint
        self._summary, self._rows, self._columns = Summary(), Speller(), Speller()
        self._held: list[Block] = []
        self._held_records = 0
        self._lots: list[_Bucketed] = []
        self._labels: list[tuple[_Bucketed, _Bucketed]] = []

    def add(self, block: Block) -> None:
        records, summary = summarise(block, self._fingerprint)
        self._summary += summary
        if not len(records):
            return
        if self._spell:
            self._rows.add(records.row, records.row_key)
            self._columns.add(records.col, records.col_key)
        self._held.append(keyed(records))
        self._held_records += len(records)
        if self._held_records >= LOT_RECORDS:
            self._put_away()

    def _put_away(self) -> None:
        held, self._held, self._held_records = self._held, [], 0
        if held:
            self._lots.append(_shelve_records(self._shelf, held))
        if spelling := self._columns.take(_REMEMBERED_COLUMNS):
            self._labels.append(_shelve_labels(self._shelf, spelling))

    def total(self) -> Dealt:
        self._put_away()
        return Dealt(self._summary, self._rows.take(), tuple(self._lots), tuple(self._labels))


@dataclass(frozen=True)
class Pile:
    """The records of the panels from number `first` on. It is a source of one piece: itself."""

    dealt: Dealt
    first: int
    cuts: Sequence[int]

    def blocks(self, rows_only: bool = False) -> Iterator[Pile]:
        yield self

    def __len__(self) -> int:
        first, stop = self.cuts[0], self.cuts[-1]
        return int(sum(lot.starts[stop] - lot.starts[first] for lot in self.dealt.lots))

    def records(self) -> Iterator[Block]:
        """A block of whole columns for each panel, with keys for ids."""
        first, stop = self.cuts[0], self.cuts[-1]
        shares = [
            (lot.read(first, stop), (lot.starts[self.cuts] - lot.starts[first]).tolist())
            for lot in self.dealt.lots
        ]
        for low, high in itertools.pairwise(range(len(self.cuts))):
            yield _as_block([share[starts[low] : starts[high]] for share, starts in shares])

    def columns(self) -> Spelling:
        span = self.cuts[0], self.cuts[-1]
        return Spelling.joined(
            [Spelling.unpacked(h.read(*span), data.read(*span)) for h, data in self.dealt.labels]
        )
