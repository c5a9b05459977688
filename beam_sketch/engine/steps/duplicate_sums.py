"""Adds up the records of each cell, by a shuffle of all entries."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam

from beam_sketch.core.blocks import BLOCK_ENTRIES, Block, Source, concatenate
from beam_sketch.core.cells import cell_shards, sum_duplicates
from beam_sketch.core.sketch_part import SketchPart
from beam_sketch.core.summary import Summary, summarise
from beam_sketch.engine.gather import GroupLarge
from beam_sketch.engine.monitor import count
from beam_sketch.engine.steps.column_groups import (
    SHARDS,
    GroupColumns,
    in_large_blocks,
    in_shards,
    shuffles_in_memory,
)
from beam_sketch.passes.columns.whole_columns import Remainder
from beam_sketch.sketching.derived.sum_plan import with_unsummed

_SUMMARIES = -1


def _scatter(source: Source) -> Iterator[tuple[int, Any]]:
    for block in in_large_blocks(source):
        yield _SUMMARIES, summarise(block, fingerprint=True)[1]
        yield from in_shards(block, cell_shards(block, SHARDS), SHARDS)


def _sum(shard: int, values: Iterable[Any]) -> Iterator[Source]:
    if shard == _SUMMARIES:
        yield Remainder(sum(values, Summary()), None)
    else:
        blocks: list[Block] = list(values)
        yield from sum_duplicates(concatenate(blocks)).slices(BLOCK_ENTRIES)


class SumDuplicates(beam.PTransform):
    """Sources → sources in which no cell repeats, and a `Remainder`."""

    def expand(self, sources: beam.PCollection) -> beam.PCollection:
        if shuffles_in_memory(sources):
            return sources | GroupColumns(None)
        scatter = beam.FlatMap(_scatter).with_output_types(beam.typehints.KV[int, Any])
        grouped = sources | "Scatter" >> scatter | GroupLarge()
        return grouped | "Sum" >> beam.FlatMapTuple(_sum).with_output_types(Source)


def _summaries(source: Source) -> Iterator[Summary]:
    if isinstance(source, Remainder):
        yield source.summary


def _noted(part: SketchPart, summaries: Iterable[Summary]) -> SketchPart:
    part = with_unsummed(part, summaries)
    if part.index == 0 and (unsummed := part.info.get("unsummed")):
        count("duplicates_summed", unsummed["entries"] - part.info["input_entries"])
    return part


class RecordUnsummed(beam.PTransform):
    """Sketch parts → the same, with what `SumDuplicates` took in to give `cells`."""

    def __init__(self, cells: beam.PCollection) -> None:
        super().__init__()
        self._cells = cells

    def expand(self, parts: beam.PCollection) -> beam.PCollection:
        summaries = self._cells | "Summaries" >> beam.FlatMap(_summaries)
        return parts | "Note" >> beam.Map(_noted, beam.pvalue.AsIter(summaries))
