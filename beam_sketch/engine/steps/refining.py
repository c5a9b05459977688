"""Cuts a drawn sample to an error, and rounds its values."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator

import apache_beam as beam

from beam_sketch.core.sketch_part import SketchPart
from beam_sketch.engine import windows
from beam_sketch.engine.gather import Gather
from beam_sketch.engine.monitor import count
from beam_sketch.sketching.derived.refinement import cap_advice, refined
from beam_sketch.sketching.options import SketchOptions

_LOG = logging.getLogger("beam_sketch")


def reported(parts: Iterable[SketchPart]) -> Iterator[SketchPart]:
    """Refined parts, counted, and logged where the cap was too low."""
    for part in parts:
        if "target_error" in part.info:
            count("entries_after_cut", len(part))
        if part.index == 0 and (advice := cap_advice(part.info)):
            count("errors_missed", 1)
            _LOG.warning(advice)
        yield part


def _refine_all(
    keyed: tuple[int, Iterable[SketchPart]], options: SketchOptions
) -> Iterator[SketchPart]:
    return reported(refined(keyed[1], options))


def _refine_pane(part: SketchPart, options: SketchOptions) -> Iterator[SketchPart]:
    return reported(refined([part], options))


class Refine(beam.PTransform):
    """Sketch parts → sketch parts. One worker goes through a sketch, a part at a time."""

    def __init__(self, options: SketchOptions) -> None:
        super().__init__()
        self._options = options

    def expand(self, parts: beam.PCollection) -> beam.PCollection:
        if windows.is_settled(parts):
            parts |= Gather(SketchPart, large=True)
            refine = beam.FlatMap(_refine_all, self._options)
        else:
            refine = beam.FlatMap(_refine_pane, self._options)
        return parts | "Refine" >> refine.with_output_types(SketchPart)
