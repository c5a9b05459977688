"""How the input was read, for a later step to store."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import apache_beam as beam

from beam_sketch.readers.reading import Reading, reading_of


def _carried(element: Any) -> Iterator[Reading]:
    if reading := reading_of([element]):
        yield reading


class InputReadings(beam.PTransform):
    """Sources → the `Reading` of each `ReadMatrix` that they came from: usually one, or none."""

    def expand(self, sources: beam.PCollection) -> beam.PCollection:
        return sources | "Carried" >> beam.FlatMap(_carried).with_output_types(Reading)
