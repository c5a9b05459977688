"""Side effects on a stream, made only for elements that the runner will not compute anew."""

from __future__ import annotations

import warnings
from typing import Any

import apache_beam as beam

from beam_sketch.engine.launch import runner_name
from beam_sketch.engine.steps.checkpoint_hold import HoldForCheckpoint

FLINK_STREAM_FLAGS = [
    "--checkpointing_interval=10000",
    # Or what a bundle gives during a checkpoint waits for more input, which may never come.
    "--finish_bundle_before_checkpointing",
]
_NO_CHECKPOINTS = (
    "this stream runs on Flink without --checkpointing_interval, so a job that Flink restarts may "
    "store an entry twice. Give that option: Flink's own configuration does not stand in for it."
)


def may_be_flink(pipeline: beam.Pipeline) -> bool:
    return runner_name(pipeline) in ("flink", "portable")


def has_checkpoints(pipeline: beam.Pipeline) -> bool:
    """Python's SDK does not know Flink's options, and keeps them among the unknown."""
    options = pipeline.options.get_all_options(retain_unknown_options=True)
    return int(options.get("checkpointing_interval") or 0) > 0


class StableParDo(beam.PTransform):
    """`beam.ParDo`, where a retry gets the very same element. The function must bear a retry.

    On Flink the elements wait until a checkpoint has them. On Dataflow a shuffle does that.
    """

    def __init__(self, fn: Any, *arguments: Any) -> None:
        super().__init__()
        self._call = fn, *arguments

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        runner = runner_name(elements.pipeline)
        waits = may_be_flink(elements.pipeline) and has_checkpoints(elements.pipeline)
        if runner == "flink" and not waits:
            warnings.warn(_NO_CHECKPOINTS, stacklevel=1)
        if waits:
            elements |= HoldForCheckpoint()
        elif runner not in ("direct", "fnapi", "prism"):
            elements |= beam.Reshuffle()
        return elements | "Call" >> beam.ParDo(*self._call)
