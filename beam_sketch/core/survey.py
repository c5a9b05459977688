"""The first pass: whatever a method must know of the matrix before it can weigh an entry."""

from __future__ import annotations

from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from beam_sketch.core.blocks import Block
from beam_sketch.core.norms import NormAccumulator, Norms, add_norms, column_buckets
from beam_sketch.core.rounding import scaled_magnitudes, scaled_total
from beam_sketch.core.summary import Summary, summarise

# Slices of this many entries keep their temporary arrays in the processor's cache.
SLICE_ENTRIES = 1 << 16


@dataclass(frozen=True)
class Needs:
    """What to collect. `labels` keeps the text of text rows, which sampling can do without."""

    rows: bool = False
    columns: bool = False
    squares: bool = False
    labels: bool = False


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


class Surveyor:
    """Takes blocks, and collects a `Survey` of them."""

    def __init__(self, needs: Needs) -> None:
        self.needs = needs
        self.summary = Summary()
        self.squares = Fraction(0)
        self.rows = NormAccumulator()
        self.columns = NormAccumulator()

    def add(self, block: Block) -> None:
        for piece in block.slices(SLICE_ENTRIES):
            records, summary = summarise(piece)
            self.summary += summary
            if len(records):
                self._add_records(records)

    def _add_records(self, records: Block) -> None:
        magnitudes = np.abs(records.value)
        if self.needs.rows:
            self.rows.add(records.row_key, magnitudes, records.row if self.needs.labels else None)
        if self.needs.columns:
            self.columns.add(column_buckets(records.col_key), magnitudes)
        if self.needs.squares:
            scaled, exponent = scaled_magnitudes(magnitudes)
            self.squares += scaled_total(np.square(scaled, out=scaled), 2 * exponent)

    def survey(self) -> Survey:
        return Survey(
            Totals(self.summary, self.squares, bundles=1),
            add_norms(self.rows.pieces()),
            add_norms(self.columns.pieces()),
        )
