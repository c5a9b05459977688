"""Side effects on a stream, made only for elements that the runner will not compute anew.

On Flink an element is held until a checkpoint has it, or the stream ends. Flink's own
`requires_stable_input` does that too, but a Python job that is drained while it holds an element
never ends. Here the element waits in state, and Flink's call to finalise a bundle tells that a
checkpoint has completed. That checkpoint may have begun before the element came, so the element
waits for a second one.
"""

from __future__ import annotations

import functools
import time
import uuid
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import trigger, userstate, window
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.window import BoundedWindow
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import PaneInfo, WindowedValue

from beam_sketch.engine.coders import CompactCoder
from beam_sketch.engine.runners import has_checkpoints, runner_of

_CHECKPOINTS = 2
_TICK_SECONDS = 0.5
_WAITING = "waiting"
_NO_CHECKPOINTS = (
    "this stream has no --checkpointing_interval, so a job that Flink restarts may store an entry "
    "twice. On Flink, give that option: Flink's own configuration does not stand in for it."
)
# How many checkpoints each held element has seen. A new process starts its count again.
_checkpoints_seen: dict[str, int] = {}


def _keyed(
    element: Any,
    timestamp: Timestamp = beam.DoFn.TimestampParam,
    window: BoundedWindow = beam.DoFn.WindowParam,
    pane: PaneInfo = beam.DoFn.PaneInfoParam,
) -> tuple[str, Any]:
    return uuid.uuid4().hex, (element, timestamp, [window], pane)


class _HoldFn(beam.DoFn):
    HELD = userstate.ReadModifyWriteStateSpec("held", CompactCoder())
    TICK = userstate.TimerSpec("tick", TimeDomain.REAL_TIME)
    END = userstate.TimerSpec("end", TimeDomain.WATERMARK)

    def process(
        self,
        keyed: tuple[str, Any],
        held: userstate.ReadModifyWriteRuntimeState = beam.DoFn.StateParam(HELD),  # noqa: B008
        tick: userstate.BaseTimer = beam.DoFn.TimerParam(TICK),  # noqa: B008
        end: userstate.BaseTimer = beam.DoFn.TimerParam(END),  # noqa: B008
    ) -> Iterator[Any]:
        held.write(keyed[1])
        tick.set(time.time() + _TICK_SECONDS)
        end.set(window.GlobalWindow().max_timestamp())
        yield beam.pvalue.TaggedOutput(_WAITING, keyed[0])

    @userstate.on_timer(TICK)
    def release_if_checkpointed(
        self,
        key: Any = beam.DoFn.KeyParam,
        held: userstate.ReadModifyWriteRuntimeState = beam.DoFn.StateParam(HELD),  # noqa: B008
        tick: userstate.BaseTimer = beam.DoFn.TimerParam(TICK),  # noqa: B008
        end: userstate.BaseTimer = beam.DoFn.TimerParam(END),  # noqa: B008
    ) -> Iterator[Any]:
        if _checkpoints_seen.get(key, 0) >= _CHECKPOINTS:
            end.clear()
            yield from _released(key, held)
        elif held.read() is not None:
            tick.set(time.time() + _TICK_SECONDS)
            yield beam.pvalue.TaggedOutput(_WAITING, key)

    @userstate.on_timer(END)
    def release_at_end(
        self,
        key: Any = beam.DoFn.KeyParam,
        held: userstate.ReadModifyWriteRuntimeState = beam.DoFn.StateParam(HELD),  # noqa: B008
        tick: userstate.BaseTimer = beam.DoFn.TimerParam(TICK),  # noqa: B008
    ) -> Iterator[Any]:
        tick.clear()
        yield from _released(key, held)


def _released(key: str, held: Any) -> Iterator[Any]:
    _checkpoints_seen.pop(key, None)
    if (fields := held.read()) is not None:
        held.clear()
        yield fields


def _count_checkpoint(key: str, before: int) -> None:
    if key in _checkpoints_seen:
        _checkpoints_seen[key] = max(_checkpoints_seen[key], before + 1)


class _AwaitCheckpointFn(beam.DoFn):
    """A timer's callback cannot ask for finalisation. This step is fused to it, and can."""

    def process(self, key: str, finalizer: Any = beam.DoFn.BundleFinalizerParam) -> Iterable[Any]:
        before = _checkpoints_seen.setdefault(key, 0)
        finalizer.register(functools.partial(_count_checkpoint, key, before))
        return ()


class _RestoreWindows(beam.ParDo):
    def __init__(self, windowing: Any) -> None:
        super().__init__(beam.transforms.core.CallableWrapperDoFn(_unpacked))
        self._windowing = windowing

    def get_windowing(self, _: Any) -> Any:
        return self._windowing


def _unpacked(fields: Any) -> Iterator[Any]:
    yield WindowedValue(*fields)


class HoldForCheckpoint(beam.PTransform):
    """Elements → the same. A job that Flink restores may give one again, but never another."""

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        held = (
            elements
            | "Key" >> beam.Map(_keyed).with_output_types(tuple[str, Any])
            | beam.WindowInto(window.GlobalWindows(), trigger=trigger.DefaultTrigger())
            | "Hold" >> beam.ParDo(_HoldFn()).with_outputs(_WAITING, main="released")
        )
        held[_WAITING] | "Await" >> beam.ParDo(_AwaitCheckpointFn())
        return held.released | "Release" >> _RestoreWindows(elements.windowing)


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
