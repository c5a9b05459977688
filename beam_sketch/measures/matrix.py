"""A matrix of any size, made ready for the passes that measure it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block, Source
from beam_sketch.core.cores import thread_count
from beam_sketch.core.errors import DataError, empty_matrix_error
from beam_sketch.core.normalizations import Normalization
from beam_sketch.core.norms import NormAccumulator, Norms, add_norms
from beam_sketch.core.summary import Summary, summarise
from beam_sketch.files.scratch import MemoryScratch, Scratch
from beam_sketch.inputs.reading import Reading
from beam_sketch.passes.columns.label_dictionary import LabelDictionary
from beam_sketch.passes.columns.panels import CellError, Panel, PanelGroup, panel_of
from beam_sketch.passes.columns.partitioning import (
    Partition,
    Partitioned,
    Partitioner,
    cuts_of,
    partitions_of,
)
from beam_sketch.passes.columns.whole_columns import Normalizing
from beam_sketch.passes.folds import Engine, Fold, Maximum, R, Summing, Sums, add_up
from beam_sketch.sketching.survey import Needs, Survey, Surveyor, add_surveys, collect_survey

# A survey folds the columns into 2**21 buckets, so beyond this it no longer counts them.
_COUNTABLE_COLUMNS = 1_800_000


def _sums_by(keys: NDArray[np.int64], amounts: NDArray[np.float64]) -> Norms:
    accumulator = NormAccumulator()
    accumulator.add(keys, amounts)
    return add_norms(accumulator.pieces())


@dataclass(frozen=True)
class Margins:
    """Sums along the rows and the columns: all of the short side's, and of the long side's only
    the count and the largest.
    """

    tall: bool
    short: Norms
    long_count: int
    long_largest: float

    @classmethod
    def of(cls, block: Block, amounts: NDArray[np.float64], tall: bool) -> Margins:
        """`block` holds whole lines of the long side, and `amounts` are positive."""
        long, short = (block.row, block.col) if tall else (block.col, block.row)
        sums = _sums_by(long, amounts).values
        return cls(tall, _sums_by(short, amounts), len(sums), float(sums.max(initial=0)))

    @classmethod
    def of_panel(cls, panel: Panel, amounts: NDArray[np.float64], tall: bool) -> Margins:
        """The panel's columns are lines of the long side. `amounts` may be zero."""
        with np.errstate(over="ignore"):
            long = np.bincount(panel.col, amounts)
        filled = amounts > 0
        short = _sums_by(panel.by_cell(panel.rows)[filled], amounts[filled])
        return cls(tall, short, int(np.count_nonzero(long)), float(long.max(initial=0)))

    def __add__(self, other: Margins) -> Margins:
        return Margins(
            self.tall,
            add_norms([self.short, other.short]),
            self.long_count + other.long_count,
            max(self.long_largest, other.long_largest),
        )

    @property
    def counts(self) -> tuple[int, int]:
        """How many rows and how many columns have a sum."""
        counts = self.long_count, len(self.short)
        return counts if self.tall else counts[::-1]

    @property
    def largest(self) -> tuple[float, float]:
        """The largest row sum and the largest column sum."""
        largest = self.long_largest, float(self.short.values.max(initial=0))
        return largest if self.tall else largest[::-1]


@dataclass(frozen=True)
class Census:
    """What any method's first pass would learn of some records, and their fingerprint."""

    survey: Survey
    fingerprint: int

    def __add__(self, other: Census) -> Census:
        survey = add_surveys([self.survey, other.survey])
        return Census(survey, (self.fingerprint + other.fingerprint) % 2**64)

    @property
    def summary(self) -> Summary:
        return self.survey.totals.summary


class _CensusFold:
    def __init__(self) -> None:
        self._surveyor = Surveyor(Needs(rows=True, columns=True, squares=True))
        self._marked = Summary()

    def add(self, block: Block) -> None:
        self._surveyor.add(block)
        self._marked += summarise(block, fingerprint=True)[1]

    def total(self) -> Census:
        return Census(collect_survey([self._surveyor]), self._marked.fingerprint)


class _Intake:
    def __init__(self, scratch: Scratch) -> None:
        self._census, self._partitioner = _CensusFold(), Partitioner(scratch, labels=False)

    def add(self, block: Block) -> None:
        self._census.add(block)
        self._partitioner.add(block)

    def total(self) -> Sums:
        return Sums((self._census.total(), self._partitioner.total()))


class _TransposingPartitioner(Partitioner):
    def add(self, block: Block) -> None:
        super().add(block.transposed())


class _CellCensus(_CensusFold):
    def __init__(self, tall: bool) -> None:
        super().__init__()
        self._tall = tall

    def add(self, group: Any) -> None:
        for panel in group.panels():
            super().add(_upright(panel.block(), self._tall))


def _upright(block: Block, tall: bool) -> Block:
    return block.transposed() if tall else block


def _grouped(scratch: Scratch, tall: bool, partition: Partition) -> tuple[Any, ...]:
    """Cells whose records cancel stay, since a sketch may have drawn one of those."""
    panels, sums = [], Sums()
    for records in partition.records():
        try:
            panel, identical = panel_of(records)
        except CellError as error:
            row, col, fault = error.args
            raise DataError(str(CellError(col, row, fault) if tall else error)) from None
        panels.append(panel)
        size = np.abs(panel.value)
        margins = Margins.of_panel(panel, size, tall)
        sums += (margins, Maximum(float(size.max())), len(records) - len(panel), identical)
    keys = [panel.rows for panel in panels]
    return (
        [PanelGroup.of(scratch, partition.first, panels, LabelDictionary.joined([]))],
        keys,
        *sums,
    )


class _PanelGrouping(Summing):
    """Keeps one list of the short side's keys, however many partitions it takes."""

    def add(self, piece: Any) -> None:
        super().add(piece)
        keys = self._total[1]
        keys[:] = [np.unique(np.concatenate(keys))]


def _of_records(
    function: Callable[[Block], Sequence[Any]], tall: bool, partition: Partition
) -> Sums:
    return add_up(Sums(function(_upright(records, tall))) for records in partition.records())


class Matrix:
    """Its panels hold whole lines of the long side: those of Aᵀ, if A is `tall`.

    Attributes:
        records, cells: the input as it is, and with the records of each cell added up.
        margins: the L1 norms of the rows and columns of the cells.
        repeated, identical: records that join an earlier one's cell, and those with its value too.
        short_keys: those of the short side, sorted.
        exponent: passes work on A / 2**exponent, which is safe to square twice.
        passes: how many have run.
        reading: how the input was read, as a manifest holds it.
    """

    def __init__(
        self, engine: Engine, records: Census, partitioned: Partitioned, reading: Reading | None
    ) -> None:
        self.reading = reading.as_dict() if reading else None
        self.engine, self.records, self.passes = engine, records, 1
        if not records.summary.records:
            raise empty_matrix_error(records.summary.skipped)
        self._records = partitioned.sources()
        survey = records.survey
        self.tall = len(survey.columns) < min(len(survey.rows), _COUNTABLE_COLUMNS)
        if self.tall:
            partitioned = self.fold_records(partial(_TransposingPartitioner, engine.scratch))
        self._partitions = partitions_of(engine, partitioned)
        self.cuts = cuts_of(self._partitions)

        grouping = partial(_PanelGrouping, partial(_grouped, engine.scratch, self.tall))
        groups, keys, self.margins, largest, self.repeated, self.identical = self.fold(
            self._partitions, grouping
        )
        self.groups: list[PanelGroup] = sorted(groups, key=lambda group: group.first)
        self.short_keys = np.unique(np.concatenate(keys))
        self.cells: Census = records
        if self.repeated:
            self.cells = self.fold(self.groups, partial(_CellCensus, self.tall))
        if not self.cells.summary.records:
            raise empty_matrix_error(records.summary.skipped)
        exponent = math.frexp(largest.value)[1]
        self.exponent = exponent if abs(exponent) > 64 else 0

    @classmethod
    def in_memory(cls, sources: Sequence[Source]) -> Matrix:
        return Engine(MemoryScratch(), thread_count()).run(
            Measuring(lambda matrix: matrix), sources
        )

    def fold(self, sources: Sequence[Any], new_fold: Callable[[], Fold]) -> Any:
        self.passes += 1
        return self.engine.fold(f"pass {self.passes}", sources, new_fold, any_order=True)

    def fold_records(self, new_fold: Callable[[], Fold]) -> Any:
        """One pass over the records in no order, with keys for ids."""
        return self.fold(self._records, new_fold)

    def sum_over_records(self, function: Callable[[Block], Sequence[Any]]) -> Sequence[Any]:
        """One pass. Each block holds whole lines of the long side, with keys for ids."""
        return self.fold(
            self._partitions, partial(Summing, partial(_of_records, function, self.tall))
        )

    def unscaled(self, figure: float) -> float | None:
        """A norm of the scaled matrix as that of A; None where float64 cannot hold it."""
        try:
            return math.ldexp(figure, self.exponent)
        except OverflowError:
            return None


@dataclass(frozen=True)
class Measuring(Generic[R]):
    """The program that gives `measure(matrix)`."""

    measure: Callable[[Matrix], R]
    normalize: Normalization | None = None

    def first_fold(self, scratch: Scratch) -> Fold:
        return Partitioner(scratch) if self.normalize else _Intake(scratch)

    def run(self, engine: Engine, total: Any, reading: Reading | None) -> R:
        if not self.normalize:
            return self.measure(Matrix(engine, total[0], total[1], reading))
        cells = Normalizing(self.normalize).run(engine, total, reading)
        total = engine.fold("surveying", cells, partial(_Intake, engine.scratch), any_order=True)
        return replace(self, normalize=None).run(engine, total, reading)
