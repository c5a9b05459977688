"""Brings the records of each column together, adds up those of a cell, and normalises them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import BLOCK_ENTRIES, Block, Source, concatenate
from beam_sketch.core.index import group_indices
from beam_sketch.core.normalizations import Normalization
from beam_sketch.core.summary import Summary
from beam_sketch.engine import windows
from beam_sketch.engine.beam_passes import Progress, RunProgram, pipeline_scratch
from beam_sketch.engine.gather import GroupLarge
from beam_sketch.engine.runners import runner_of
from beam_sketch.engine.steps.input_readings import InputReadings
from beam_sketch.files.scratch import Held
from beam_sketch.passes.columns.normalization import inverse_frequencies, normalized_panel
from beam_sketch.passes.columns.partitioning import buckets_of
from beam_sketch.passes.columns.row_moments import RowMoments
from beam_sketch.passes.columns.whole_columns import (
    LabelledPanel,
    Normalizing,
    Remainder,
    normalized,
)
from beam_sketch.passes.folds import Sums, add_up

# A worker holds one shard at a time.
SHARDS = 256
# The grouping pass, and for tfidf the weighting.
_ROUNDS = 3


def is_one_batch(pcoll: beam.PCollection) -> bool:
    return windows.is_global(pcoll) and windows.is_settled(pcoll)


def shuffles_in_memory(pcoll: beam.PCollection) -> bool:
    """Then a batch is better grouped through scratch files."""
    return is_one_batch(pcoll) and runner_of(pcoll.pipeline).shuffles_in_memory


def in_large_blocks(source: Source) -> Iterator[Block]:
    """Readers give cache-sized blocks, whose shards would be mostly overhead."""
    held: list[Block] = []
    for block in source.blocks():
        held.append(block)
        if sum(map(len, held)) >= BLOCK_ENTRIES:
            yield concatenate(held)
            held = []
    if held:
        yield concatenate(held)


def in_shards(block: Block, numbers: NDArray, shards: int) -> Iterator[tuple[int, Block]]:
    for shard, where in enumerate(group_indices(numbers, shards)):
        if where.size:
            yield shard, block.take(where)


def _scatter(source: Source, shards: int) -> Iterator[tuple[int, Block]]:
    for block in in_large_blocks(source):
        # A small block, as in a stream, is not worth its share of empty ones.
        if block.skipped or any(block.shape):
            yield 0, Block.empty(block.shape, block.skipped)
        yield from in_shards(block, buckets_of(block.col_key) % shards, shards)


def _whole(keyed: tuple[int, Iterable[Block]], kind: Normalization | None) -> Iterator[Source]:
    for source in normalized(list(keyed[1]), kind):
        yield from source.blocks()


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


def _sources(progress: Progress) -> list[Source]:
    return progress.result()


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
            return self._shuffled(sources, shards, self._kind)
        if shuffles_in_memory(sources):
            scratch = pipeline_scratch(sources.pipeline)
            run = RunProgram(Held(Normalizing(self._kind)), scratch, rounds=_ROUNDS)
            return sources | run | "Sources" >> beam.FlatMap(_sources).with_output_types(Source)

        blocks = self._shuffled(sources, SHARDS, None if self._kind == "tfidf" else self._kind)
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

    def _shuffled(self, sources: beam.PCollection, shards: int, kind: Any) -> beam.PCollection:
        scatter = beam.FlatMap(_scatter, shards).with_output_types(beam.typehints.KV[int, Block])
        whole = beam.FlatMap(_whole, kind).with_output_types(Source)
        return sources | "Scatter" >> scatter | GroupLarge(Block) | "Whole" >> whole
