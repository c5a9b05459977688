"""How the input was read, for a later step to store."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam

from beam_sketch.core.sketch_part import SketchPart
from beam_sketch.engine import windows
from beam_sketch.inputs.reading import Reading, reading_of


def _carried(element: Any) -> Iterator[Reading]:
    if reading := reading_of([element]):
        yield reading


class InputReadings(beam.PTransform):
    """Sources → the `Reading` of each `ReadMatrix` that they came from: usually one, or none."""

    def expand(self, sources: beam.PCollection) -> beam.PCollection:
        return sources | "Carried" >> beam.FlatMap(_carried).with_output_types(Reading)


def with_reading(part: SketchPart, readings: Iterable[Reading]) -> SketchPart:
    """Of several inputs, no one speaks for the whole matrix."""
    if len(read := list(readings)) != 1:
        return part
    (reading,) = read
    return part.changed(info={**part.info, "input": reading.as_dict()}, names=reading.axis_names)


class RecordInput(beam.PTransform):
    """Sketch parts → the same, with how `sources` were read and with their ids' names."""

    def __init__(self, sources: beam.PCollection) -> None:
        super().__init__()
        self._sources = sources

    def expand(self, parts: beam.PCollection) -> beam.PCollection:
        if not (self._sources.is_bounded and windows.is_global(self._sources)):
            return parts
        readings = beam.pvalue.AsIter(self._sources | InputReadings())
        return parts | "Record" >> beam.Map(with_reading, readings)
