"""Adds up the records of each cell, by a shuffle of all entries."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import apache_beam as beam

from beam_sketch.core.blocks import BLOCK_ENTRIES, Block, Source, concatenate
from beam_sketch.core.cells import cell_shards, sum_duplicates
from beam_sketch.core.index import group_indices
from beam_sketch.engine.monitor import count

# A worker holds one shard at a time.
_SHARDS = 256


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


def _scatter(source: Source) -> Iterator[tuple[int, Block]]:
    for block in _in_large_blocks(source):
        yield 0, Block.empty(block.shape, block.skipped)
        for shard, where in enumerate(group_indices(cell_shards(block, _SHARDS), _SHARDS)):
            if where.size:
                yield shard, block.take(where)


def _sum(_: int, blocks: Iterable[Block]) -> Iterator[Source]:
    records = concatenate(list(blocks))
    cells = sum_duplicates(records)
    count("duplicates_summed", len(records) - len(cells))
    return cells.slices(BLOCK_ENTRIES)


class SumDuplicates(beam.PTransform):
    """Sources → blocks in which no cell repeats."""

    def expand(self, sources: beam.PCollection) -> beam.PCollection:
        grouped = sources | "Scatter" >> beam.FlatMap(_scatter) | beam.GroupByKey()
        return grouped | "Sum" >> beam.FlatMapTuple(_sum).with_output_types(Source)
