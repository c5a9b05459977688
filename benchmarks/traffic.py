"""Runs the real transforms, and prints what crossed between steps, as JSON.

python -m benchmarks.traffic INPUT SAMPLES METHOD [--bundles-of-one]
"""

import json
import sys
import tempfile
from collections.abc import Iterator
from typing import Any, cast
from unittest import mock

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import beam_sketch as bs
from beam_sketch.engine.coders import CompactCoder
from beam_sketch.engine.fold import FoldFn
from beam_sketch.sketching.options import MethodName


def measure(path: str, samples: str, method: MethodName, bundles_of_one: bool) -> dict[str, int]:
    """With `bundles_of_one`, both passes end a bundle after every split."""
    largest = 0
    encode, fold = CompactCoder.encode, FoldFn.fold

    def watched(coder: CompactCoder, value: Any) -> bytes:
        nonlocal largest
        data = encode(coder, value)
        largest = max(largest, len(data))
        return data

    def fold_one(step: FoldFn, *arguments: Any) -> Iterator[Any]:
        yield from fold(step, *arguments)
        yield from step.finish_bundle()

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(CompactCoder, "encode", watched),
        mock.patch.object(FoldFn, "fold", fold_one if bundles_of_one else fold),
    ):
        pipeline = beam.Pipeline("FnApiRunner", PipelineOptions([]))
        sketch = bs.SketchMatrix(samples, method=method)
        pipeline | bs.ReadMatrix(path) | sketch | bs.WriteSketch(folder)
        counters = pipeline.run().metrics().query()["counters"]
    return {"largest_element": largest, **{one.key.metric.name: one.result for one in counters}}


if __name__ == "__main__":
    chosen = cast(MethodName, sys.argv[3])
    print(json.dumps(measure(sys.argv[1], sys.argv[2], chosen, len(sys.argv) > 4)))
