"""The first pass: whatever a method must know of the matrix before it can weigh an entry."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block
from beam_sketch.core.hashing import derive_salt, mix
from beam_sketch.core.labels import Labels
from beam_sketch.core.norms import NormAccumulator, Norms, add_norms, column_buckets
from beam_sketch.core.rounding import scaled_magnitudes, scaled_total
from beam_sketch.core.summary import Summary, summarise

# Threads hand over the interpreter's lock at every NumPy call. Slices that fit the cache lose more
# to that than they gain, and larger ones than these cost each thread memory for little speed.
SLICE_ENTRIES = 1 << 18
_CLASS_SHIFT = 47


@dataclass(frozen=True)
class Needs:
    """What to collect.

    Attributes:
        sizes: count the records of each size, by `size_classes`.
        labels: keep the text of text rows, which sampling can do without.
        column_fraction: estimate the norms from this share of the columns.
    """

    rows: bool = False
    columns: bool = False
    squares: bool = False
    sizes: bool = False
    labels: bool = False
    column_fraction: float = 1.0
    column_seed: int = 0

    @property
    def rows_only(self) -> bool:
        return not self.columns and self.column_fraction == 1


@dataclass(frozen=True)
class Totals:
    """The small figures of a first pass. `squares` is ‖A‖_F², where it was asked for."""

    summary: Summary = field(default_factory=Summary)
    squares: Fraction = Fraction(0)
    bundles: int = 0

    def __add__(self, other: Totals) -> Totals:
        return Totals(
            self.summary + other.summary, self.squares + other.squares, self.bundles + other.bundles
        )


@dataclass(frozen=True)
class Survey:
    """The outcome of a first pass. `columns` is keyed by `column_buckets`."""

    totals: Totals
    rows: Norms
    columns: Norms
    sizes: Norms = field(default_factory=lambda: add_norms([]))

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + self.columns.nbytes

    def shards(self) -> Iterator[tuple[int, Survey]]:
        """Pieces that `add_surveys` puts together again. An id always goes to the same one."""
        pieces = zip(self.rows.shards(), self.columns.shards(), strict=True)
        for number, (rows, columns) in enumerate(pieces):
            if number == 0:
                yield number, Survey(self.totals, rows, columns, self.sizes)
            elif rows or columns:
                yield number, Survey(Totals(), rows, columns)

    def size_of_largest(self, records: int) -> float:
        """A magnitude that about so many records reach, and at most three times as many."""
        reaching = np.cumsum(self.sizes.values[::-1])
        classes = min(np.searchsorted(reaching, records) + 1, (reaching <= 3 * records).sum())
        if not classes:
            return math.inf
        return float((self.sizes.keys[-classes] << _CLASS_SHIFT).view(np.float64))


def size_classes(value: NDArray[np.float64]) -> NDArray[np.int64]:
    """The leading bits of each magnitude: 32 classes to a doubling."""
    return np.abs(value).view(np.int64) >> _CLASS_SHIFT


def add_surveys(surveys: Sequence[Survey]) -> Survey:
    return Survey(
        sum((survey.totals for survey in surveys), Totals()),
        add_norms([survey.rows for survey in surveys]),
        add_norms([survey.columns for survey in surveys]),
        add_norms([survey.sizes for survey in surveys]),
    )


class Surveyor:
    """Takes blocks, and collects a `Survey` of them."""

    def __init__(self, needs: Needs) -> None:
        self.needs = needs
        self.summary = Summary()
        self.squares = Fraction(0)
        self.rows = NormAccumulator()
        self.columns = NormAccumulator()
        self.sizes = NormAccumulator()

    def add(self, block: Block) -> None:
        for piece in block.slices(SLICE_ENTRIES):
            records, summary = summarise(piece)
            self.summary += summary
            if len(records):
                self._add_records(records)

    def _add_records(self, records: Block) -> None:
        if (fraction := self.needs.column_fraction) < 1:
            salt = np.uint64(derive_salt("columns", self.needs.column_seed))
            records = records.take(mix(records.col_key.view(np.uint64) ^ salt) < fraction * 2.0**64)
            records.value /= fraction
        value = records.value
        if self.needs.rows:
            row = records.row
            if isinstance(row, Labels) and row.repeats_words and not self.needs.labels:
                self.rows.add_by_word(row, value)
            else:
                self.rows.add(records.row_key, value, row if self.needs.labels else None)
        if self.needs.columns:
            self.columns.add(column_buckets(records.col_key), value)
        if self.needs.sizes:
            self.sizes.add(size_classes(value), np.ones(len(value)))
        if self.needs.squares:
            scaled, exponent = scaled_magnitudes(value)
            self.squares += scaled_total(np.square(scaled, out=scaled), 2 * exponent)


def collect_survey(surveyors: Sequence[Surveyor]) -> Survey:
    """What the surveyors of one bundle saw between them."""
    totals = (Totals(surveyor.summary, surveyor.squares) for surveyor in surveyors)
    return Survey(
        sum(totals, Totals(bundles=1)),
        add_norms([piece for surveyor in surveyors for piece in surveyor.rows.pieces()]),
        add_norms([piece for surveyor in surveyors for piece in surveyor.columns.pieces()]),
        add_norms([piece for surveyor in surveyors for piece in surveyor.sizes.pieces()]),
    )
