"""Regroups the records into panels, each of which holds whole lines of the long side.

With a wide A cut into groups of columns, A Aᵀ X is the sum of A_p (A_pᵀ X). So a Krylov step
takes one pass and no vector as long as the long side, and the records of a cell meet.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from beam_sketch.core.blocks import Block, concatenate
from beam_sketch.core.cells import sort_cells, sum_cells
from beam_sketch.core.hashing import mix
from beam_sketch.core.index import Lookup, group_indices
from beam_sketch.core.norms import NormAccumulator, add_norms
from beam_sketch.core.summary import Summary, summarise
from beam_sketch.sampling.survey import Needs, Survey, Surveyor, add_surveys, collect_survey
from beam_sketch.spectral.margins import Margins
from beam_sketch.spectral.passes import Kept, Largest, Shelf, Sums

# Building a panel of this many records takes about 250 MB.
PANEL_RECORDS = 1 << 21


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


class CensusFold:
    def __init__(self) -> None:
        self._surveyor = Surveyor(Needs(rows=True, columns=True, squares=True))
        self._marked = Summary()

    def add(self, block: Block) -> None:
        self._surveyor.add(block)
        self._marked += summarise(block, fingerprint=True)[1]

    def total(self) -> Census:
        return Census(collect_survey([self._surveyor]), self._marked.fingerprint)


def keyed(block: Block) -> Block:
    """The same entries, with each text id replaced by its hash."""
    return Block(block.row_key, block.col_key, block.value)


def deal(block: Block, tall: bool, panels: int) -> list[Block]:
    """Each panel's share of the entries."""
    panel = mix(block.row if tall else block.col) % np.uint64(panels)
    return [block.take(where) for where in group_indices(panel, panels)]


class DealFold:
    """Deals records out onto the shelf.

    The total is their summary, the lots (each a share for every panel), and the short side's
    keys in arrays that may overlap.
    """

    def __init__(self, shelf: Shelf, tall: bool, panels: int) -> None:
        self._shelf, self._tall, self._panels = shelf, tall, panels
        self._summary, self._short = Summary(), NormAccumulator()
        self._held: list[Block] = []
        self._held_records = 0
        self._lots: list[Sequence[Kept]] = []

    def add(self, block: Block) -> None:
        records, summary = summarise(block, fingerprint=True)
        self._summary += summary
        self._short.add(records.col_key if self._tall else records.row_key, np.abs(records.value))
        self._held.append(keyed(records))
        self._held_records += len(records)
        if self._held_records >= PANEL_RECORDS:
            self._put_away()

    def _put_away(self) -> None:
        records, self._held, self._held_records = concatenate(self._held), [], 0
        if len(records):
            self._lots.append(self._shelf.put(deal(records, self._tall, self._panels)))

    def total(self) -> Sums:
        self._put_away()
        return Sums((self._summary, self._lots, [add_norms(self._short.pieces()).keys]))


@dataclass(frozen=True)
class Pile:
    """A source of one block: all the records of a panel, with keys for ids."""

    shares: Sequence[Kept]

    def blocks(self, rows_only: bool = False) -> Iterator[Block]:
        yield concatenate([share.get() for share in self.shares])


@dataclass(frozen=True)
class Panel:
    """A row of `matrix` for each of the sorted `keys` of the long side; no cell repeats."""

    number: int
    keys: NDArray[np.int64]
    matrix: sparse.csr_array

    def __len__(self) -> int:
        return self.matrix.nnz


@dataclass(frozen=True)
class KeptPanel:
    """A source of one panel."""

    kept: Kept

    def blocks(self, rows_only: bool = False) -> Iterator[Panel]:
        yield self.kept.get()


class Layout:
    """Where an entry goes: to which panel, and to which place on the short side."""

    def __init__(self, tall: bool, panels: int, short_keys: NDArray[np.int64]) -> None:
        self.tall, self.panels, self.side = tall, panels, len(short_keys)
        self._places = Lookup(short_keys, np.arange(self.side, dtype=np.float64), -1.0)

    def upright(self, block: Block) -> Block:
        """The entries as (key on the long side, place on the short side, value)."""
        long, short = (block.row, block.col) if self.tall else (block.col, block.row)
        return Block(long, self._places[short].astype(np.int64), block.value)

    def rows_at(self, keys: NDArray[np.int64], entries: Block) -> sparse.csr_array:
        """Upright entries, sorted by cell, as a matrix with a row for each of the sorted keys."""
        starts = np.append(np.searchsorted(entries.row, keys), len(entries))
        arrays = entries.value, entries.col.astype(np.int32), starts.astype(np.int32)
        return sparse.csr_array(arrays, shape=(len(keys), self.side))


def distinct(sorted_keys: NDArray[np.int64]) -> NDArray[np.int64]:
    return sorted_keys[np.diff(sorted_keys, prepend=-1) != 0]


def build_panel(
    shelf: Shelf, layout: Layout, records: Block
) -> tuple[list[KeptPanel], Census, Margins, Largest, int, int]:
    """Adds up the records of a pile, and shelves the panel.

    Also gives what its cells are like, how many records join an earlier one's cell, and how many
    of those repeat its value too.
    """
    upright = layout.upright(records)
    order, starts = sort_cells(upright)
    value = records.value[order]
    repeats = value[1:] == value[:-1]
    repeats[starts[1:] - 1] = False
    firsts, value = order[starts], sum_cells(value, starts)
    panels = []
    if len(records):
        entries = Block(upright.row[firsts], upright.col[firsts], value)
        keys = distinct(entries.row)
        number = int(mix(keys[:1])[0] % np.uint64(layout.panels))
        (kept,) = shelf.put([Panel(number, keys, layout.rows_at(keys, entries))])
        panels.append(KeptPanel(kept))
    cells, _ = summarise(Block(records.row[firsts], records.col[firsts], value))
    census, magnitudes = CensusFold(), np.abs(cells.value)
    census.add(cells)
    return (
        panels,
        census.total(),
        Margins.of(cells, magnitudes, layout.tall),
        Largest(float(magnitudes.max(initial=0))),
        len(records) - len(starts),
        int(repeats.sum()),
    )
