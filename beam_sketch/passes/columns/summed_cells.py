"""The program behind `--sum-duplicates`. It needs whole cells, and no column in memory."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from beam_sketch.core.blocks import Block, Source
from beam_sketch.files.scratch import Scratch
from beam_sketch.inputs.reading import Reading
from beam_sketch.passes.columns.panels import CellError, PanelGroup, panel_of
from beam_sketch.passes.columns.partitioning import (
    Partition,
    Partitioned,
    Partitioner,
    partitions_of,
)
from beam_sketch.passes.columns.whole_columns import GroupCells, Remainder
from beam_sketch.passes.folds import Engine, Summing, Sums

# A partition of more than this has a long column.
MOST_RECORDS = 1 << 22


def _whole_cells(scratch: Scratch, partition: Partition) -> Iterator[Block]:
    """One that is too large is partitioned again, by row."""
    if len(partition) <= MOST_RECORDS:
        yield from partition.records()
        return
    by_row = Partitioner(scratch, as_recorded=True)
    for records in partition.run_by_run():
        by_row.add(records.transposed())
    for rows in partitions_of(Engine(scratch), by_row.total()):
        yield from map(Block.transposed, rows.records())


def _summed(scratch: Scratch, partition: Partition) -> Sums:
    """Sources of its cells that are not zero, and how many records joined another's cell."""
    sources, repeated = [], 0
    (columns,) = scratch.put([partition.columns()])
    for records in _whole_cells(scratch, partition):
        try:
            panel = panel_of(records)[0]
        except CellError as error:
            raise error.with_labels(partition.rows.get(), columns.get()) from None
        repeated += len(records) - len(panel)
        if len(panel := panel.without_zeros()):
            handles = [columns, *scratch.put([panel.narrowed()])]
            sources.append(GroupCells(PanelGroup(0, len(panel), handles), partition.rows))
    return Sums((sources, repeated))


class SummingCells:
    """The program that gives a `Remainder`, and sources in which no cell repeats."""

    def first_fold(self, scratch: Scratch) -> Partitioner:
        return Partitioner(scratch, as_recorded=True)

    def run(self, engine: Engine, total: Partitioned, reading: Reading | None) -> list[Source]:
        summing = partial(Summing, partial(_summed, engine.scratch))
        summed = engine.fold("grouping", partitions_of(engine, total), summing, any_order=True)
        sources, repeated = summed or ([], 0)
        return [Remainder(total.summary, reading, repeated), *sources]
