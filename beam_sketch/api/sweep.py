"""Sketches one matrix in memory many times, and measures each sketch."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from beam_sketch.api.sketch_result import entries_of, from_parts
from beam_sketch.core.blocks import Block, Source, concatenate
from beam_sketch.core.cells import sum_duplicates
from beam_sketch.core.errors import DataError
from beam_sketch.measures import singular_values
from beam_sketch.measures.evaluation import closeness, usable_rank
from beam_sketch.measures.matrix import Matrix
from beam_sketch.measures.statistics import describe
from beam_sketch.passes.columns.whole_columns import normalized
from beam_sketch.sketching.options import SketchOptions
from beam_sketch.sketching.whole_sketch import whole_sketch
from beam_sketch.store.part_encoding import encode_part

MAX_RECORDS = 10_000_000


def _bounded_blocks(sources: Iterable[Source]) -> Iterator[Block]:
    records = 0
    for source in sources:
        for block in source.blocks():
            records += int((block.value != 0).sum())
            if records > MAX_RECORDS:
                raise DataError(
                    f"the matrix has more than {MAX_RECORDS:,} entries, too many to sketch a "
                    "hundred times in memory. Compare on some of its columns, or use "
                    "`stats --error` and `evaluate`, which take any size."
                )
            yield block


class Sweep:
    """Repeated records are added up first.

    Attributes:
        stats: as `stats` gives them.
        rank: the one that was asked for, or the most that the matrix allows.
    """

    def __init__(self, sources: Iterable[Source], rank: int, normalize: str | None = None) -> None:
        records = concatenate(list(_bounded_blocks(sources)))
        if normalize:
            records = concatenate(list(_bounded_blocks(normalized([records], normalize))))
        self.matrix = Matrix.in_memory([records])
        self._cells = sum_duplicates(records) if self.matrix.repeated else records
        self.rank = usable_rank(self.matrix, rank)
        self._singular = singular_values.singular_values(self.matrix, self.rank)
        self.stats = describe(self.matrix, float(self._singular[0]))

    def measure(
        self, options: SketchOptions, shrinks: Iterable[str | None] = (None,)
    ) -> Iterator[dict[str, Any]]:
        """One sketch, and a result for each way to read it."""
        parts = whole_sketch([self._cells], options)
        sketch, size = from_parts(parts), sum(len(encode_part(part)) for part in parts)
        for shrink in shrinks:
            entries = entries_of(sketch, shrink)
            yield {
                "method": options.method,
                "shrink": shrink,
                "biased": sketch.info["biased"] or shrink is not None,
                "samples": sketch.info["samples"],
                "seed": options.seed,
                "entries": sketch.info["entries"],
                "bytes": size,
                **closeness(self.matrix, entries, self.rank, self._singular)[0],
            }
