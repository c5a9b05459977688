"""A finished sketch from sources that one process can go through."""

from __future__ import annotations

from collections.abc import Iterable

from beam_sketch.core.blocks import Source, concatenate
from beam_sketch.core.cells import sum_duplicates
from beam_sketch.core.sketch_part import SketchPart
from beam_sketch.core.summary import summarise
from beam_sketch.sketching.algorithm import sketch_sources
from beam_sketch.sketching.derived.refinement import refined
from beam_sketch.sketching.derived.sum_plan import of_sketches, with_unsummed
from beam_sketch.sketching.options import SketchOptions
from beam_sketch.sketching.plan import Plan
from beam_sketch.sketching.symmetry import Half, survey_symmetry


def drawn_sketch(
    sources: Iterable[Source],
    options: SketchOptions,
    plan: Plan | None = None,
    *,
    window: object = None,
    sharded: bool = True,
) -> list[SketchPart]:
    """As `sketch_sources`, of the matrix summed or normalised as the options ask."""
    unsummed = []
    if options.normalize:
        from beam_sketch.passes.columns.whole_columns import normalized

        sources = normalized(list(sources), options.normalize)
    elif options.sum_duplicates:
        records = concatenate([block for source in sources for block in source.blocks()])
        sources, unsummed = [sum_duplicates(records)], [summarise(records, fingerprint=True)[1]]
    if options.keep_symmetry:
        found = survey_symmetry(sources)
        half, options = [Half(source) for source in sources], found.options_for_half(options)
        parts = [
            *map(found.mirrored, sketch_sources(half, options, window=window, sharded=sharded))
        ]
    else:
        parts = sketch_sources(sources, options, plan, window=window, sharded=sharded)
    return [with_unsummed(part, unsummed) for part in parts]


def whole_sketch(
    sources: Iterable[Source],
    options: SketchOptions,
    plan: Plan | None = None,
    *,
    window: object = None,
    sharded: bool = True,
) -> list[SketchPart]:
    """As `drawn_sketch`, and then cut or rounded as the options ask."""
    has_sketches = any(isinstance(source, SketchPart) for source in sources)
    parts = drawn_sketch(sources, options, plan, window=window, sharded=sharded)
    return list(refined(map(of_sketches, parts) if has_sketches else parts, options))
