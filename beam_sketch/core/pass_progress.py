"""Progress, for a listener in the same process."""

from collections.abc import Callable

# Each is called, from any thread, with a pass's name and the entries and bytes that it just read.
listeners: list[Callable[[str, int, int], None]] = []


def report_progress(name: str, entries: int = 0, size: int = 0) -> None:
    for listener in listeners:
        listener(name, entries, size)
