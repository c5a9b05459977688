"""A progress bar for each pass of a job that runs in this process."""

from __future__ import annotations

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from beam_sketch.core import pass_progress

if TYPE_CHECKING:
    from tqdm import tqdm


class _Bars:
    """The first pass counts entries as they come; a later one knows how many there are."""

    def __init__(self, make_bar: Callable[..., tqdm]) -> None:
        self._make_bar = make_bar
        self._lock = threading.Lock()
        self._name, self._bar = "", make_bar(desc="planning", bar_format="{desc} ...")
        self._is_first = True
        self._entries = self._input_bytes = self._bytes_read = 0

    def __call__(self, name: str, entries: int, size: int) -> None:
        with self._lock:
            if name == "planning":
                self._input_bytes += size
                return
            if name != self._name:
                self._bar.close()
                self._bar = self._make_bar(desc=name, total=self._entries or None)
                self._is_first, self._name, self._entries = not self._name, name, 0
            self._entries += entries
            self._bytes_read += size
            if self._is_first and size and self._input_bytes:
                # Splits that are under way make this a little high.
                self._bar.total = int(self._entries * self._input_bytes / self._bytes_read)
            if self._bar.total and self._entries > self._bar.total:
                self._bar.total = self._entries
            self._bar.update(entries)

    def close(self) -> None:
        self._bar.close()


@contextlib.contextmanager
def progress_bars(shown: bool | None = None) -> Iterator[None]:
    """By default they show on a terminal."""
    if not (sys.stderr.isatty() if shown is None else shown):
        yield
        return
    from tqdm import tqdm

    bars = _Bars(lambda **options: tqdm(unit=" entries", unit_scale=True, leave=False, **options))
    pass_progress.listeners.append(bars)
    try:
        yield
    finally:
        pass_progress.listeners.remove(bars)
        bars.close()
