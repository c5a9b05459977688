"""Brings the records of each column together, from one read and in bounded memory.

A reader sorts a *run* of records into buckets, by a hash of the column, and puts it in scratch.
Once all are read, the buckets are cut into *panels* of even size. A *partition* fetches a few
panels' buckets from every run.

With many runs those reads would grow as the square of the input. So, as in a radix sort, the runs
are first sorted anew into *ranges* of the hash, and a partition reads only those of its range.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block, Source
from beam_sketch.core.summary import Summary, summarise
from beam_sketch.files.filesystem import is_remote
from beam_sketch.files.scratch import Handle, Scratch
from beam_sketch.passes.columns.label_dictionary import LabelCollector, LabelDictionary
from beam_sketch.passes.columns.runs import BUCKET_BITS, BUCKETS, Run, as_block, hash_prefixes
from beam_sketch.passes.folds import Engine

T = TypeVar("T")

RUN_RECORDS = 1 << 21
# A panel of this many has few enough columns for their vectors to stay in the cache.
PANEL_RECORDS = 1 << 19
# A partition has at most that many panels, and fewer until there are enough to keep threads busy.
_PARTITION_PANELS, _ENOUGH_PARTITIONS = 4, 16
# With more runs than this, a partition's reads are so small that sorting anew pays.
MOST_RUNS = 512
# One pass cuts a range into at most 2**_STEP_BITS.
_STEP_BITS = 8
_REQUESTS_AT_ONCE = 16
# A reader that has seen more text columns than this forgets them, and repeats some labels.
_REMEMBERED_COLUMNS = 1 << 21


@dataclass(frozen=True)
class _Range:
    """The runs of the columns whose hashes begin alike, and the records in each bucket."""

    runs: tuple[Run, ...]
    counts: NDArray[np.int64]

    def __add__(self, other: _Range) -> _Range:
        return _Range(self.runs + other.runs, self.counts + other.counts)

    def cuts(self) -> tuple[list[int], list[int]]:
        """Where each panel starts, and the end, in buckets and in records. No panel is empty."""
        starts = np.concatenate([[0], np.cumsum(self.counts)])
        panels = min(-(-starts[-1] // PANEL_RECORDS), BUCKETS)
        ends = np.searchsorted(starts, np.arange(1, panels) * starts[-1] // panels)
        cuts = np.unique([0, *ends[starts[ends] < starts[-1]], BUCKETS])
        return cuts.tolist(), starts[cuts].tolist()


@dataclass(frozen=True)
class _RunRecords(Source):
    run: Run

    def blocks(self, rows_only: bool = False) -> Iterator[Block]:
        return as_block(self.run.records([0, BUCKETS])).slices(PANEL_RECORDS)


@dataclass(frozen=True)
class Partitioned:
    """Records in scratch. `rows` has the labels of text rows, and `ranges` go by their prefix."""

    summary: Summary = field(default_factory=Summary)
    rows: LabelDictionary = field(default_factory=lambda: LabelDictionary.joined([]))
    ranges: dict[int, _Range] = field(default_factory=dict)

    def __add__(self, other: Partitioned) -> Partitioned:
        ranges = dict(self.ranges)
        for prefix, more in other.ranges.items():
            ranges[prefix] = ranges[prefix] + more if prefix in ranges else more
        return Partitioned(self.summary + other.summary, self.rows + other.rows, ranges)

    @property
    def runs(self) -> list[Run]:
        return [run for one in self.ranges.values() for run in one.runs]

    def sources(self) -> list[Source]:
        """The records in no order, with keys for ids."""
        return [_RunRecords(run) for run in self.runs]


def _stored(
    scratch: Scratch, blocks: list[Block], labels: LabelDictionary, depth: int = 0, prefix: int = 0
) -> Partitioned:
    if not any(map(len, blocks)):
        return Partitioned()
    run, counts = Run.stored(scratch, blocks, labels, depth)
    return Partitioned(ranges={prefix: _Range((run,), counts)})


def keyed(block: Block) -> Block:
    """The same entries, with each text id replaced by its hash."""
    return Block(block.row_key, block.col_key, block.value)


class Partitioner:
    """The fold that gives `Partitioned`.

    Args:
        labels: keep the text of text ids.
        as_recorded: keep the records that are zero too, and take the others' fingerprint.
    """

    def __init__(self, scratch: Scratch, labels: bool = True, as_recorded: bool = False) -> None:
        self._scratch, self._keeps_labels, self._as_recorded = scratch, labels, as_recorded
        self._summary, self._rows, self._columns = Summary(), LabelCollector(), LabelCollector()
        self._held: list[Block] = []
        self._held_records, self._stored = 0, Partitioned()

    def add(self, block: Block) -> None:
        nonzero, summary = summarise(block, fingerprint=self._as_recorded)
        self._summary += summary
        if not len(records := block if self._as_recorded else nonzero):
            return
        if self._keeps_labels:
            self._rows.add(records.row, records.row_key)
            self._columns.add(records.col, records.col_key)
        self._held.append(keyed(records))
        self._held_records += len(records)
        if self._held_records >= RUN_RECORDS:
            self._store()

    def _store(self) -> None:
        held, self._held, self._held_records = self._held, [], 0
        self._stored += _stored(self._scratch, held, self._columns.take(_REMEMBERED_COLUMNS))

    def total(self) -> Partitioned:
        self._store()
        return replace(self._stored, summary=self._summary, rows=self._rows.take())


@dataclass(frozen=True)
class _Buckets:
    """Those between the `cuts`, of some runs. Yields itself as its only block.

    The hashes of their columns begin with `prefix`, which has `depth` bits.
    """

    runs: Sequence[Run]
    cuts: Sequence[int]
    depth: int
    prefix: int
    size_in_records: int

    def blocks(self, rows_only: bool = False) -> Iterator[_Buckets]:
        yield self

    def __len__(self) -> int:
        return self.size_in_records

    def _of_each_run(self, read: Callable[[Run], T]) -> list[T]:
        if not is_remote(getattr(self.runs[0].handle, "path", "")):
            return [read(run) for run in self.runs]
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE, thread_name_prefix="fetch") as pool:
            return list(pool.map(read, self.runs))

    def records(self) -> Iterator[Block]:
        """A block of whole columns between each two cuts, with keys for ids."""
        shares = self._of_each_run(lambda run: run.records(self.cuts))
        return map(as_block, zip(*shares, strict=True))

    def columns(self) -> LabelDictionary:
        first, stop = self.cuts[0], self.cuts[-1]
        return LabelDictionary.joined(self._of_each_run(lambda run: run.labels(first, stop)))


@dataclass(frozen=True)
class Partition(_Buckets):
    """The records of the panels from number `first` on. `rows` has the rows' `LabelDictionary`."""

    first: int
    rows: Handle

    def run_by_run(self) -> Iterator[Block]:
        """The records without their order, and so in bounded memory."""
        return (as_block(run.records(self.cuts)) for run in self.runs)


def _slices(partitioned: Partitioned, depth: int, bits: int) -> Iterator[_Buckets]:
    """Each has about a run's worth of records, of one of the ranges that are `bits` deeper."""
    width = BUCKETS >> bits
    for prefix, one in sorted(partitioned.ranges.items()):
        batch: list[Run] = []
        size = 0
        for number, run in enumerate(one.runs, 1):
            batch.append(run)
            size += run.size
            if size >= RUN_RECORDS << bits or len(batch) == MOST_RUNS or number == len(one.runs):
                for at in range(1 << bits):
                    cuts = at * width, (at + 1) * width
                    yield _Buckets(batch, cuts, depth + bits, prefix << bits | at, size >> bits)
                batch, size = [], 0


class _Sorting:
    """The fold that makes a run of each of the `_slices`."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch, self._total = scratch, Partitioned()

    def add(self, some: _Buckets) -> None:
        blocks = list(some.records())
        self._total += _stored(self._scratch, blocks, some.columns(), some.depth, some.prefix)

    def total(self) -> Partitioned:
        return self._total


def sorting_steps(records: int, runs: int) -> list[int]:
    """By how many bits each pass cuts the ranges. A pass of none only joins small runs."""
    if records <= MOST_RUNS * RUN_RECORDS:
        return [0] if runs > MOST_RUNS else []
    bits = math.ceil(math.log2(2 * records / (MOST_RUNS * RUN_RECORDS)))
    passes = math.ceil(bits / _STEP_BITS)
    return [(bits + number) // passes for number in range(passes)]


def partitions_of(engine: Engine, partitioned: Partitioned) -> list[Partition]:
    """Their panels depend on the records alone, and not on the runs that those came in."""
    (rows,) = engine.once(lambda: engine.scratch.put([partitioned.rows]))
    runs, depth = partitioned.runs, 0
    records = sum(run.size for run in runs)
    for bits in sorting_steps(records, len(runs)):
        slices, sorting = list(_slices(partitioned, depth, bits)), partial(_Sorting, engine.scratch)
        partitioned, depth = engine.fold("sorting", slices, sorting, any_order=True), depth + bits
    partitions, first = [], 0
    panels = min(max(records // (_ENOUGH_PARTITIONS * PANEL_RECORDS), 1), _PARTITION_PANELS)
    for prefix, one in sorted(partitioned.ranges.items()):
        cuts, starts = one.cuts()
        for low in range(0, len(cuts) - 1, panels):
            high = min(low + panels, len(cuts) - 1)
            own, size = cuts[low : high + 1], starts[high] - starts[low]
            partitions.append(Partition(one.runs, own, depth, prefix, size, first, rows))
            first += high - low
    return partitions


def cuts_of(partitions: Sequence[Partition]) -> list[int]:
    """Where each panel starts among the buckets of all ranges, and the end."""
    starts = [one.prefix * BUCKETS + cut for one in partitions for cut in one.cuts[:-1]]
    return [0, *starts[1:], BUCKETS << partitions[0].depth]


def panel_numbers(cuts: Sequence[int], columns: NDArray[np.int64]) -> NDArray[np.intp]:
    depth = cuts[-1].bit_length() - 1 - BUCKET_BITS
    return np.searchsorted(cuts, hash_prefixes(columns, depth + BUCKET_BITS), side="right") - 1
