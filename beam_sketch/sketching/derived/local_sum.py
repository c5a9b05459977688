"""The sum of sketches in one process, with a scratch file in the place of a job's shuffles."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from beam_sketch.core.blocks import Block, Source
from beam_sketch.core.sketch_part import SketchPart
from beam_sketch.files.scratch import ScratchList, grouped
from beam_sketch.sketching.algorithm import sketch_sources
from beam_sketch.sketching.derived import sketch_sums
from beam_sketch.sketching.derived.refinement import refined
from beam_sketch.sketching.derived.sum_plan import Origin, SumPlan
from beam_sketch.sketching.derived.thinning import joined
from beam_sketch.sketching.options import SketchOptions


@dataclass(frozen=True)
class _Sizes(Source):
    parts: ScratchList[SketchPart]
    plan: SumPlan

    def blocks(self, rows_only: bool = False) -> Iterator[Block]:
        return (sketch_sums.sizes_of(part, self.plan) for part in self.parts)


def _thinned(
    parts: ScratchList[SketchPart], plan: SumPlan, options: SketchOptions
) -> Iterator[SketchPart]:
    choices = sketch_sources([_Sizes(parts, plan)], options)
    chances = grouped(some for one in choices for some in sketch_sums.chances_of(one, plan))
    pieces = (sketch_sums.chosen(parts[shard], some) for shard, some in chances)
    return (joined(group) for _, group in grouped(pieces))


def added_up(
    addends: Iterable[tuple[SketchPart, Origin]], plan: SumPlan, options: SketchOptions
) -> Iterator[SketchPart]:
    """The parts of the sum, thinned and refined as the options say."""
    every_shard = ((shard, None) for shard in range(plan.shards))
    shards = grouped(itertools.chain(every_shard, sketch_sums.scattered(addends, plan)))
    parts = (sketch_sums.summed(n, list(filter(None, pieces)), plan) for n, pieces in shards)
    if thinning := sketch_sums.thinning_options(options):
        return refined(_thinned(ScratchList(parts), plan, thinning), options)
    return refined(parts, options)
