"""Side effects on a stream, made only for elements that the runner will not compute anew."""

from __future__ import annotations

import warnings
from typing import Any

import apache_beam as beam
from apache_beam.portability import common_urns

from beam_sketch.engine.launch import runner_name

FLINK_STREAM_FLAGS = [
    "--checkpointing_interval=10000",
    # Output waits for a checkpoint, and a drain must let the last of it go.
    "--enable_stable_input_drain",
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


class _MarkedParDo(beam.ParDo):
    """Java's `@RequiresStableInput`, for which Python has no decorator."""

    def to_runner_api_parameter(self, context: Any, **extra: Any) -> tuple[str, Any]:
        urn, payload = super().to_runner_api_parameter(context, **extra)
        payload.requires_stable_input = True
        context.add_requirement(common_urns.requirements.REQUIRES_STABLE_INPUT.urn)
        return urn, payload


class StableParDo(beam.PTransform):
    """`beam.ParDo`, where a retry gets the very same element. The function must bear a retry.

    Flink holds the elements until a checkpoint has them. On Dataflow a shuffle does that.
    """

    def __init__(self, fn: Any, *arguments: Any) -> None:
        super().__init__()
        self._call = fn, *arguments

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        runner = runner_name(elements.pipeline)
        waits = may_be_flink(elements.pipeline) and has_checkpoints(elements.pipeline)
        if runner == "flink" and not waits:
            warnings.warn(_NO_CHECKPOINTS, stacklevel=1)
        if runner not in ("direct", "fnapi", "prism"):
            # Flink holds the input of a whole fused stage, so one must start here.
            elements |= beam.Reshuffle()
        return elements | "Call" >> (_MarkedParDo if waits else beam.ParDo)(*self._call)
