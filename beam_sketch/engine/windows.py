"""What a PCollection's windowing allows, and the names of windows."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import StandardOptions
from apache_beam.transforms import trigger, window
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import BoundedWindow
from apache_beam.utils.timestamp import Timestamp

from beam_sketch.core.errors import OptionError
from beam_sketch.core.hashing import derive_salt

_EPOCH = datetime.datetime(1970, 1, 1)
_LATEST_MICROS = (datetime.datetime(9999, 1, 1) - _EPOCH).total_seconds() * 1e6


def is_global(pcoll: beam.PCollection) -> bool:
    return isinstance(pcoll.windowing.windowfn, window.GlobalWindows)


def has_default_trigger(pcoll: beam.PCollection) -> bool:
    return pcoll.windowing.triggerfn == trigger.DefaultTrigger()


def is_accumulating(pcoll: beam.PCollection) -> bool:
    return pcoll.windowing.accumulation_mode == trigger.AccumulationMode.ACCUMULATING


def is_stream(pcoll: beam.PCollection) -> bool:
    """Python marks some unbounded sources as bounded, so the streaming flag counts too."""
    flagged = pcoll.pipeline.options.view_as(StandardOptions).streaming
    return not pcoll.is_bounded or (flagged and not is_global(pcoll))


def is_settled(pcoll: beam.PCollection) -> bool:
    """Whether each window is whole and fires once, so that several groupings of it agree."""
    plain = (window.GlobalWindows, window.FixedWindows, window.SlidingWindows)
    return (
        type(pcoll.windowing.windowfn) in plain
        and has_default_trigger(pcoll)
        and not is_stream(pcoll)
    )


def counts_elements(pcoll: beam.PCollection) -> bool:
    """Whether the trigger counts elements, which batching them would hide from it."""
    return "AfterCount" in repr(pcoll.windowing.triggerfn)


def is_real_time(timestamp: Timestamp) -> bool:
    """Elements without a time of their own lie at the ends of Beam's range."""
    return 0 <= timestamp.micros < _LATEST_MICROS


def upstream(pcoll: beam.PCollection) -> list[beam.PCollection]:
    """It, and every PCollection that it is made from, the nearest first."""
    found = [pcoll]
    for one in found:
        inputs = one.producer.inputs if one.producer else ()
        found += [new for new in inputs if isinstance(new, beam.PCollection) and new not in found]
    return [one for one in found if one.producer]


def _if_in_last_window(
    element: Any,
    period: int,
    timestamp: Timestamp = beam.DoFn.TimestampParam,
    its_window: BoundedWindow = beam.DoFn.WindowParam,
) -> Iterator[Any]:
    if not period or timestamp.micros < its_window.start.micros + period:
        yield element


def in_last_window(windowing: Windowing) -> beam.PTransform:
    """Keeps one copy of an element that is in several sliding windows: that in the last."""
    slides = isinstance(windowing.windowfn, window.SlidingWindows)
    keep = beam.FlatMap(_if_in_last_window, windowing.windowfn.period.micros if slides else 0)
    return keep.with_output_types(Any)


def refuse_endless_window(pcoll: beam.PCollection, transform: str) -> None:
    if not pcoll.is_bounded and is_global(pcoll) and has_default_trigger(pcoll):
        raise OptionError(
            f"{transform} would never finish: its input is unbounded, in the global window, with "
            "no trigger. Put beam.WindowInto(beam.window.FixedWindows(seconds)) before it, or "
            "give the global window a trigger."
        )


def window_key(bounded_window: BoundedWindow) -> object:
    """The window in plain values, to salt its draws with."""
    if isinstance(bounded_window, window.GlobalWindow):
        return None
    if isinstance(bounded_window, window.IntervalWindow):
        # Runners carry milliseconds.
        return bounded_window.start.micros // 1000, bounded_window.end.micros // 1000
    return str(bounded_window)


def _instant(milliseconds: int) -> str:
    try:
        moment = _EPOCH + datetime.timedelta(milliseconds=milliseconds)
    except OverflowError:  # an element without a timestamp sits 292,000 years ago
        return f"ms{milliseconds}"
    return moment.isoformat(timespec="milliseconds") + "Z"


def describe_window(
    bounded_window: BoundedWindow, pane: int = 0, accumulating: bool = False
) -> dict[str, Any]:
    """The manifest's `window`. `name` sorts by time and pane, and is valid on any file system."""
    key = window_key(bounded_window)
    start = end = None
    if isinstance(key, tuple):
        start, end = map(_instant, key)
        name = re.sub(r"(?<=\d)[-:]", "", f"{start}_{end}")
    else:
        name = "global" if key is None else f"window-{derive_salt(key):016x}"
    return {
        "start": start,
        "end": end,
        "pane": pane,
        "accumulating": accumulating,
        "name": f"{name}_pane-{pane:08d}",
    }
