"""Holds each element until one of Flink's checkpoints has it, or the stream ends.

Flink's own `requires_stable_input` does that too, but a Python job that is drained while it holds
an element never ends. Here the element waits in state, and Flink's call to finalise a bundle tells
that a checkpoint has completed. That checkpoint may have begun before the element came, so the
element waits for a second one.
"""

from __future__ import annotations

import functools
import time
import uuid
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import trigger, userstate, window
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketch.engine.coders import CompactCoder

_CHECKPOINTS = 2
_TICK_SECONDS = 0.5
_WAITING = "waiting"
# How many checkpoints each held element has seen. A new process starts its count again.
_seen: dict[str, int] = {}


def _keyed(
    element: Any,
    timestamp: Any = beam.DoFn.TimestampParam,
    window: Any = beam.DoFn.WindowParam,
    pane: Any = beam.DoFn.PaneInfoParam,
) -> tuple[str, Any]:
    return uuid.uuid4().hex, (element, timestamp, [window], pane)


class _HoldFn(beam.DoFn):
    HELD = userstate.ReadModifyWriteStateSpec("held", CompactCoder())
    TICK = userstate.TimerSpec("tick", TimeDomain.REAL_TIME)
    END = userstate.TimerSpec("end", TimeDomain.WATERMARK)

    def process(
        self,
        keyed: tuple[str, Any],
        held: Any = beam.DoFn.StateParam(HELD),  # noqa: B008
        tick: Any = beam.DoFn.TimerParam(TICK),  # noqa: B008
        end: Any = beam.DoFn.TimerParam(END),  # noqa: B008
    ) -> Iterator[Any]:
        held.write(keyed[1])
        tick.set(time.time() + _TICK_SECONDS)
        end.set(window.GlobalWindow().max_timestamp())
        yield beam.pvalue.TaggedOutput(_WAITING, keyed[0])

    @userstate.on_timer(TICK)
    def look(
        self,
        key: Any = beam.DoFn.KeyParam,
        held: Any = beam.DoFn.StateParam(HELD),  # noqa: B008
        tick: Any = beam.DoFn.TimerParam(TICK),  # noqa: B008
        end: Any = beam.DoFn.TimerParam(END),  # noqa: B008
    ) -> Iterator[Any]:
        if _seen.get(key, 0) >= _CHECKPOINTS:
            end.clear()
            yield from _released(key, held)
        elif held.read() is not None:
            tick.set(time.time() + _TICK_SECONDS)
            yield beam.pvalue.TaggedOutput(_WAITING, key)

    @userstate.on_timer(END)
    def drain(
        self,
        key: Any = beam.DoFn.KeyParam,
        held: Any = beam.DoFn.StateParam(HELD),  # noqa: B008
        tick: Any = beam.DoFn.TimerParam(TICK),  # noqa: B008
    ) -> Iterator[Any]:
        tick.clear()
        yield from _released(key, held)


def _released(key: str, held: Any) -> Iterator[Any]:
    _seen.pop(key, None)
    if (fields := held.read()) is not None:
        held.clear()
        yield fields


def _count_one(key: str, before: int) -> None:
    if key in _seen:
        _seen[key] = max(_seen[key], before + 1)


class _AwaitCheckpointFn(beam.DoFn):
    """A timer's callback cannot ask for finalisation. This step is fused to it, and can."""

    def process(self, key: str, finalizer: Any = beam.DoFn.BundleFinalizerParam) -> Iterable[Any]:
        finalizer.register(functools.partial(_count_one, key, _seen.setdefault(key, 0)))
        return ()


class _BackInWindows(beam.ParDo):
    def __init__(self, windowing: Any) -> None:
        super().__init__(beam.transforms.core.CallableWrapperDoFn(_as_it_came))
        self._windowing = windowing

    def get_windowing(self, _: Any) -> Any:
        return self._windowing


def _as_it_came(fields: Any) -> Iterator[Any]:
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
        return held.released | "Release" >> _BackInWindows(elements.windowing)
