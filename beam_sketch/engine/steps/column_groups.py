"""Brings the records of each column or cell together, and adds up those of a cell.

One program does it either way: on the whole input through scratch files, or on each shard of a
shuffle.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import apache_beam as beam
import numpy as np
from apache_beam.typehints import KV
from numpy.typing import NDArray

from beam_sketch.core.blocks import BLOCK_ENTRIES, Block, Source, concatenate
from beam_sketch.core.cells import cell_shards
from beam_sketch.core.index import group_indices
from beam_sketch.core.normalizations import Normalization
from beam_sketch.core.summary import Summary
from beam_sketch.engine import windows
from beam_sketch.engine.beam_passes import Progress, RunProgram, pipeline_scratch
from beam_sketch.engine.gather import GroupLarge
from beam_sketch.engine.monitor import count
from beam_sketch.engine.runners import runner_of
from beam_sketch.engine.steps.input_readings import InputReadings
from beam_sketch.files.scratch import Held, MemoryScratch
from beam_sketch.passes.columns.normalization import inverse_frequencies, normalized_panel
from beam_sketch.passes.columns.row_moments import RowMoments
from beam_sketch.passes.columns.runs import buckets_of
from beam_sketch.passes.columns.summed_cells import SummingCells
from beam_sketch.passes.columns.whole_columns import (
    LabelledPanel,
    Normalizing,
    Remainder,
)
from beam_sketch.passes.folds import Engine, Program, Sums, add_up
from beam_sketch.sketching.derived.sum_plan import with_unsummed

# A worker holds one shard at a time.
SHARDS = 256
# The grouping pass, and for tfidf the weighting.
_ROUNDS = 3

# The key of a shuffle: for a block and a number of shards, the shard of each record.
ShardsOf = Callable[[Block, int], NDArray]


def is_one_batch(pcoll: beam.PCollection) -> bool:
    return windows.is_global(pcoll) and windows.is_settled(pcoll)


def shuffles_in_memory(pcoll: beam.PCollection) -> bool:
    """Then a batch is better grouped through scratch files."""
    return is_one_batch(pcoll) and runner_of(pcoll.pipeline).shuffles_in_memory


def _in_large_blocks(source: Source) -> Iterator[Block]:
    """Readers give cache-sized blocks, whose shards would be mostly overhead."""
    held: list[Block] = []
    for block in source.blocks():
        held.append(block)
        if sum(map(len, held)) >= BLOCK_ENTRIES:
            yield concatenate(held)
            held = []
    if held:
        yield concatenate(held)


def _column_shards(block: Block, shards: int) -> NDArray:
    return buckets_of(block.col_key) % shards


def _scatter(source: Source, shards_of: ShardsOf, shards: int) -> Iterator[tuple[int, Block]]:
    for block in _in_large_blocks(source):
        # A small block, as in a stream, is not worth its share of empty ones.
        if block.skipped or any(block.shape):
            yield 0, Block.empty(block.shape, block.skipped)
        for shard, where in enumerate(group_indices(shards_of(block, shards), shards)):
            if where.size:
                yield shard, block.take(where)


def _run_on_shard(keyed: tuple[int, Iterable[Block]], program: Program) -> Iterator[Source]:
    remainder, *cells = Engine(MemoryScratch()).run(program, list(keyed[1]))
    yield remainder
    for source in cells:
        yield from source.blocks()


def _shuffled(
    sources: beam.PCollection, program: Program, shards_of: ShardsOf, shards: int = SHARDS
) -> beam.PCollection:
    scatter = beam.FlatMap(_scatter, shards_of, shards).with_output_types(KV[int, Block])
    whole = beam.FlatMap(_run_on_shard, program).with_output_types(Source)
    return sources | "Scatter" >> scatter | GroupLarge(Block) | "Whole" >> whole


def _through_scratch(sources: beam.PCollection, program: Program) -> beam.PCollection:
    run = RunProgram(Held(program), pipeline_scratch(sources.pipeline), rounds=_ROUNDS)
    return sources | run | "Sources" >> beam.FlatMap(Progress.result).with_output_types(Source)


def _frequencies(source: Source) -> Iterator[Sums]:
    for block in filter(len, source.blocks()):
        panel = LabelledPanel.of(block).panel
        yield Sums((RowMoments.of(panel), len(panel.columns)))


def _add(totals: Iterable[Sums]) -> Sums:
    return add_up([Sums(), *totals])


def _weighted(source: Source, totals: list[Sums]) -> Block:
    (block,) = source.blocks()
    if not len(block):
        return block
    (rows, columns), whole = totals[0], LabelledPanel.of(block)
    counts = rows.counts[np.searchsorted(rows.keys, whole.panel.rows)]
    return whole.block(normalized_panel(whole.panel, "tfidf", inverse_frequencies(counts, columns)))


class GroupColumns(beam.PTransform):
    """Sources → sources whose blocks hold whole columns, with one record for each cell.

    Args:
        pane_shards: how many workers share a pane. A later grouping sees each as a pane.
    """

    def __init__(self, kind: Normalization | None, pane_shards: int = 1) -> None:
        super().__init__()
        self._kind, self._pane_shards = kind, pane_shards

    def expand(self, sources: beam.PCollection) -> beam.PCollection:
        if not windows.is_settled(sources):
            shards = 1 if windows.counts_elements(sources) else self._pane_shards
            return _shuffled(sources, Normalizing(self._kind), _column_shards, shards)
        if shuffles_in_memory(sources):
            return _through_scratch(sources, Normalizing(self._kind))

        program = Normalizing(None if self._kind == "tfidf" else self._kind)
        blocks = _shuffled(sources, program, _column_shards)
        if self._kind == "tfidf":
            totals = (
                blocks
                | "Count" >> beam.FlatMap(_frequencies)
                | "Add" >> beam.CombineGlobally(_add).without_defaults()
            )
            weigh = beam.Map(_weighted, beam.pvalue.AsList(totals))
            blocks |= "Weigh" >> weigh.with_output_types(Source)
        if not is_one_batch(sources):
            return blocks
        carry = beam.Map(lambda reading: Remainder(Summary(), reading)).with_output_types(Source)
        carried = sources | InputReadings() | "Carry" >> carry
        return (blocks, carried) | beam.Flatten().with_output_types(Source)


class SumDuplicates(beam.PTransform):
    """Sources → sources in which no cell repeats, and `Remainder`s."""

    def expand(self, sources: beam.PCollection) -> beam.PCollection:
        if shuffles_in_memory(sources):
            return _through_scratch(sources, SummingCells())
        return _shuffled(sources, SummingCells(), cell_shards)


def _summaries(source: Source) -> Iterator[Summary]:
    if isinstance(source, Remainder):
        count("duplicates_summed", source.repeated)
        yield source.summary


class RecordUnsummed(beam.PTransform):
    """Sketch parts → the same, with what `SumDuplicates` took in to give `cells`."""

    def __init__(self, cells: beam.PCollection) -> None:
        super().__init__()
        self._cells = cells

    def expand(self, parts: beam.PCollection) -> beam.PCollection:
        summaries = self._cells | "Summaries" >> beam.FlatMap(_summaries)
        return parts | "Note" >> beam.Map(with_unsummed, beam.pvalue.AsIter(summaries))
