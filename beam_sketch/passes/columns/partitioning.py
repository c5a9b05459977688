"""Brings the records of each column together, from one read and in bounded memory.

A reader sorts a *run* of records into buckets, by a hash of the column, and puts it in scratch.
Once all are read, the buckets are cut into *panels* of even size. A *partition* fetches a few
panels' buckets from every run.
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
from beam_sketch.files.scratch import Handle, Scratch
from beam_sketch.passes.columns.label_dictionary import HEAD, LabelCollector, LabelDictionary

RUN_RECORDS = 1 << 21
# A panel of this many has few enough columns for their vectors to stay in the cache.
PANEL_RECORDS = 1 << 19
_PARTITION_PANELS = 4
_BUCKET_BITS = 12
_BUCKETS = 1 << _BUCKET_BITS
# A reader that has seen more text columns than this forgets them, and repeats some labels.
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
    """An array in scratch, and where each bucket starts in it."""

    kept: Handle
    dtype: np.dtype
    starts: NDArray[np.int64]

    def read(self, first: int, stop: int) -> NDArray:
        start, end = (int(self.starts[at]) * self.dtype.itemsize for at in (first, stop))
        return self.kept.read(start, end).view(self.dtype)


def _store_records(scratch: Scratch, blocks: Sequence[Block]) -> _Bucketed:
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
    return _Bucketed(scratch.put_bytes(words.reshape(-1).view(np.uint8)), dtype, starts)


def _store_labels(scratch: Scratch, dictionary: LabelDictionary) -> tuple[_Bucketed, _Bucketed]:
    buckets = buckets_of(dictionary.keys)
    heads, data = dictionary.packed(np.argsort(buckets, kind="stable"))
    starts = np.concatenate([[0], np.cumsum(np.bincount(buckets, minlength=_BUCKETS))])
    byte_starts = np.concatenate([[0], np.cumsum(heads["length"])])[starts]
    return (
        _Bucketed(scratch.put_bytes(heads.view(np.uint8)), HEAD, starts),
        _Bucketed(scratch.put_bytes(data), data.dtype, byte_starts),
    )


def _as_block(pieces: Sequence[NDArray]) -> Block:
    def field(name: str, dtype: type) -> NDArray:
        return np.concatenate([piece[name] for piece in pieces], dtype=dtype)

    return Block(field("row", np.int64), field("col", np.int64), field("value", np.float64))


@dataclass(frozen=True)
class _Run(Source):
    records: _Bucketed

    def blocks(self, rows_only: bool = False) -> Iterator[Block]:
        return _as_block([self.records.read(0, _BUCKETS)]).slices(PANEL_RECORDS)


@dataclass(frozen=True)
class Partitioned:
    """The records that are not zero, in scratch. `rows` has the labels of text rows."""

    summary: Summary
    rows: LabelDictionary
    runs: tuple[_Bucketed, ...]
    labels: tuple[tuple[_Bucketed, _Bucketed], ...]

    def __add__(self, other: Partitioned) -> Partitioned:
        return Partitioned(
            self.summary + other.summary,
            self.rows + other.rows,
            self.runs + other.runs,
            self.labels + other.labels,
        )

    def sources(self) -> list[Source]:
        """The records in no order, with keys for ids."""
        return [_Run(run) for run in self.runs]

    def cuts(self) -> list[int]:
        """The first bucket of each panel, and the end. No panel is empty."""
        if not self.runs:
            return [0]
        starts = sum((run.starts for run in self.runs), np.zeros(_BUCKETS + 1, np.int64))
        panels = min(-(-starts[-1] // PANEL_RECORDS), _BUCKETS)
        ends = np.searchsorted(starts, np.arange(1, panels) * starts[-1] // panels)
        return [0, *np.unique(ends[starts[ends] < starts[-1]]).tolist(), _BUCKETS]

    def partitions(self) -> list[Partition]:
        cuts = self.cuts()
        firsts = range(0, len(cuts) - 1, _PARTITION_PANELS)
        return [
            Partition(self, first, cuts[first : first + _PARTITION_PANELS + 1]) for first in firsts
        ]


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


class Partitioner:
    """The fold that gives `Partitioned`. `labels` keeps the text of text ids."""

    def __init__(self, scratch: Scratch, labels: bool = True, fingerprint: bool = False) -> None:
        self._scratch, self._labels_wanted, self._fingerprint = scratch, labels, fingerprint
        self._summary, self._rows, self._columns = Summary(), LabelCollector(), LabelCollector()
        self._held: list[Block] = []
        self._held_records = 0
        self._runs: list[_Bucketed] = []
        self._labels: list[tuple[_Bucketed, _Bucketed]] = []

    def add(self, block: Block) -> None:
        records, summary = summarise(block, self._fingerprint)
        self._summary += summary
        if not len(records):
            return
        if self._labels_wanted:
            self._rows.add(records.row, records.row_key)
            self._columns.add(records.col, records.col_key)
        self._held.append(keyed(records))
        self._held_records += len(records)
        if self._held_records >= RUN_RECORDS:
            self._put_away()

    def _put_away(self) -> None:
        held, self._held, self._held_records = self._held, [], 0
        if held:
            self._runs.append(_store_records(self._scratch, held))
        if dictionary := self._columns.take(_REMEMBERED_COLUMNS):
            self._labels.append(_store_labels(self._scratch, dictionary))

    def total(self) -> Partitioned:
        self._put_away()
        return Partitioned(self._summary, self._rows.take(), tuple(self._runs), tuple(self._labels))


@dataclass(frozen=True)
class Partition:
    """The records of the panels from number `first` on. Yields itself as its only block."""

    partitioned: Partitioned
    first: int
    cuts: Sequence[int]

    def blocks(self, rows_only: bool = False) -> Iterator[Partition]:
        yield self

    def __len__(self) -> int:
        first, stop = self.cuts[0], self.cuts[-1]
        return int(sum(run.starts[stop] - run.starts[first] for run in self.partitioned.runs))

    def records(self) -> Iterator[Block]:
        """A block of whole columns for each panel, with keys for ids."""
        first, stop = self.cuts[0], self.cuts[-1]
        shares = [
            (run.read(first, stop), (run.starts[self.cuts] - run.starts[first]).tolist())
            for run in self.partitioned.runs
        ]
        for low, high in itertools.pairwise(range(len(self.cuts))):
            yield _as_block([share[starts[low] : starts[high]] for share, starts in shares])

    def columns(self) -> LabelDictionary:
        span = self.cuts[0], self.cuts[-1]
        return LabelDictionary.joined(
            [
                LabelDictionary.unpacked(h.read(*span), data.read(*span))
                for h, data in self.partitioned.labels
            ]
        )
