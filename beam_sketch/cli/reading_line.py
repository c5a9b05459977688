"""The one line, on stderr, in which a command says how it read its input."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from beam_sketch.cli.phrases import warn
from beam_sketch.inputs import reading as readings
from beam_sketch.inputs.reading import Reading, reading_line

Told = Reading | Mapping[str, Any] | None


@contextlib.contextmanager
def announcing_reading() -> Iterator[Callable[[Told], None]]:
    """Prints the line and its warnings once, as soon as this process has planned the input.

    A job that runs elsewhere plans there. So call what this gives with the `Reading`, or with
    its stored dict, once the job is done: that prints only if nothing was printed yet.
    """
    if readings.listeners:  # an outer block already tells
        yield readings.listeners[-1]  # type: ignore[misc]
        return
    told = False

    def tell(reading: Told) -> None:
        nonlocal told
        if told or not reading:
            return
        told = True
        if isinstance(reading, Reading):
            line, warnings = reading.line(), reading.warnings
        else:
            line, warnings = reading_line(reading), reading["warnings"]
        # A progress bar may have begun the line.
        start = "\r\x1b[K" if sys.stderr.isatty() else ""
        print(f"{start}beam-sketch: read as {line}", file=sys.stderr)
        for message in warnings:
            warn(message)

    readings.listeners.append(tell)
    try:
        yield tell
    finally:
        readings.listeners.remove(tell)


def tell_reading(reading: Told) -> None:
    """After a job, which may have planned its input in another process."""
    with announcing_reading() as tell:
        tell(reading)
