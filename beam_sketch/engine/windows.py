"""What a PCollection's windowing allows, and the names of windows."""

from __future__ import annotations

import datetime
import re
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import StandardOptions
from apache_beam.transforms import trigger, window

from beam_sketch.core.errors import OptionError
from beam_sketch.core.hashing import derive_salt

_EPOCH = datetime.datetime(1970, 1, 1)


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


def refuse_endless_window(pcoll: beam.PCollection, transform: str) -> None:
    if not pcoll.is_bounded and is_global(pcoll) and has_default_trigger(pcoll):
        raise OptionError(
            f"{transform} would never finish: its input is unbounded, in the global window, with "
            "no trigger. Put beam.WindowInto(beam.window.FixedWindows(seconds)) before it, or "
            "give the global window a trigger."
        )


def window_key(bounded_window: Any) -> object:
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
    bounded_window: Any, pane: int = 0, accumulating: bool = False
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
