"""Counters for any runner, and progress for a listener in the same process."""

from collections.abc import Callable

from apache_beam.metrics import Metrics

NAMESPACE = "beam_sketch"

# Each is called, from any thread, with a pass's name and the entries and bytes that it just read.
listeners: list[Callable[[str, int, int], None]] = []


def count(name: str, amount: int) -> None:
    """Beam ties a counter to the running step, so call this on the bundle's own thread."""
    if amount:
        Metrics.counter(NAMESPACE, name).inc(amount)


def report_progress(name: str, entries: int = 0, size: int = 0) -> None:
    for listener in listeners:
        listener(name, entries, size)
