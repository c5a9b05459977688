"""Side effects on a stream, made only for elements that the runner will not compute anew."""

from __future__ import annotations

import warnings
from typing import Any

import apache_beam as beam

from beam_sketch.engine.runners import has_checkpoints, runner_of
from beam_sketch.engine.steps.checkpoint_hold import HoldForCheckpoint

FLINK_STREAM_FLAGS = [
    "--checkpointing_interval=10000",
    # Or what a bundle gives during a checkpoint waits for more input, which may never come.
    "--finish_bundle_before_checkpointing",
]
_NO_CHECKPOINTS = (
    "this stream has no --checkpointing_interval, so a job that Flink restarts may store an entry "
    "twice. On Flink, give that option: Flink's own configuration does not stand in for it."
)


class StableParDo(beam.PTransform):
    """`beam.ParDo`, where a retry gets the very same element. The function must bear a retry.

    On Flink the elements wait until a checkpoint has them. On Dataflow a shuffle does that.
    """

    def __init__(self, fn: Any, *arguments: Any) -> None:
        super().__init__()
        self._call = fn, *arguments

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        runner = runner_of(elements.pipeline)
        if runner.restores_checkpoints and has_checkpoints(elements.pipeline):
            elements |= HoldForCheckpoint()
        elif not runner.is_local:
            if runner.restores_checkpoints:
                warnings.warn(_NO_CHECKPOINTS, stacklevel=1)
            elements |= beam.Reshuffle()
        return elements | "Call" >> beam.ParDo(*self._call)
