"""A finished sketch from sources that one process can go through."""

from __future__ import annotations

from collections.abc import Iterable

from beam_sketch.core.blocks import Source
from beam_sketch.quality.refinement import refined
from beam_sketch.sampling.algorithm import sketch_sources
from beam_sketch.sampling.derived.sum_plan import of_sketches
from beam_sketch.sampling.plan import Plan
from beam_sketch.sampling.sketch_options import SketchOptions
from beam_sketch.sampling.sketch_part import SketchPart


def whole_sketch(
    sources: Iterable[Source],
    options: SketchOptions,
    plan: Plan | None = None,
    *,
    window: object = None,
    sharded: bool = True,
) -> list[SketchPart]:
    """As `sketch_sources`, with all that the options ask for before and after the draw."""
    has_sketches = any(isinstance(source, SketchPart) for source in sources)
    parts = sketch_sources(sources, options, plan, window=window, sharded=sharded)
    return list(refined(map(of_sketches, parts) if has_sketches else parts, options))
