"""Groupings that several transforms share."""

from __future__ import annotations

from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import StandardOptions


class Gather(beam.PTransform):
    """Elements → `(0, iterable of them)` for each window and pane.

    The key stays on: dropping it would make the iterable an element, which a runner may encode
    whole.
    """

    def __init__(self, element_type: Any = Any) -> None:
        super().__init__()
        self._keyed_type = beam.typehints.KV[int, element_type]

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        key = beam.Map(lambda element: (0, element)).with_output_types(self._keyed_type)
        return elements | "Key" >> key | beam.GroupByKey()


class CombineShards(beam.PTransform):
    """`(shard, value)` pairs → one combined value for each shard."""

    def __init__(self, combine_fn: beam.CombineFn, value_type: type) -> None:
        super().__init__()
        self._fn, self._type = combine_fn, value_type

    def expand(self, keyed: beam.PCollection) -> beam.PCollection:
        streaming = keyed.pipeline.options.view_as(StandardOptions).streaming
        if streaming and keyed.windowing.is_default():
            # Python's streaming direct runner fails to translate a CombinePerKey here.
            combine = beam.GroupByKey() | beam.CombineValues(self._fn)
        else:
            combine = beam.CombinePerKey(self._fn)
        combined = keyed | "Combine" >> combine.with_output_types(
            beam.typehints.KV[int, self._type]
        )
        return combined | beam.Values().with_output_types(self._type)
