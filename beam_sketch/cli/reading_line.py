"""The one line, on stderr, in which a command says how it read its input."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator

from beam_sketch.cli.phrases import warn
from beam_sketch.inputs.reading import Reading, StoredReading, listeners, reading_line

_told = False


def tell_reading(reading: Reading | StoredReading | None) -> None:
    """Prints the line and its warnings, unless this command has done so.

    A job that runs elsewhere plans its input there, so a command also calls this afterwards.
    """
    global _told
    if _told or not reading:
        return
    _told = True
    if isinstance(reading, Reading):
        line, warnings = reading.line(), list(reading.warnings)
    else:
        line, warnings = reading_line(reading), reading["warnings"]
    # A progress bar may have begun the line.
    start = "\r\x1b[K" if sys.stderr.isatty() else ""
    print(f"{start}beam-sketch: read as {line}", file=sys.stderr)
    for message in warnings:
        warn(message)


@contextlib.contextmanager
def announcing_reading() -> Iterator[None]:
    """Around one command. The line is printed as soon as this process has planned the input."""
    global _told
    _told = False
    listeners.append(tell_reading)
    try:
        yield
    finally:
        listeners.remove(tell_reading)
