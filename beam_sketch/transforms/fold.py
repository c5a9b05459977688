"""One pass over the entries, reduced within each bundle."""

from __future__ import annotations

import functools
import os
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from typing import Any, Protocol

import apache_beam as beam
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketch.core.blocks import Block, Source
from beam_sketch.core.errors import OptionError
from beam_sketch.transforms.monitor import count, report_progress

THREADS_VARIABLE = "BEAM_SKETCH_THREADS"
_THIS_PROCESS = uuid.uuid4().hex


class Folder(Protocol):
    def add(self, block: Block) -> None: ...


@dataclass
class _WindowState:
    """Each running thread takes a folder of its own from `idle`, and puts it back."""

    new_folder: Callable[[], Any] | None
    timestamp: Any = None
    idle: list[Any] = field(default_factory=list)


def _thread_count(in_launcher: bool) -> int:
    """A cluster gives each core a worker; the local engine has one, and we use the rest."""
    if setting := os.environ.get(THREADS_VARIABLE):
        if not setting.isdecimal() or int(setting) < 1:
            raise OptionError(f"{THREADS_VARIABLE} must be a whole number from 1, not {setting!r}.")
        return int(setting)
    if not in_launcher:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """One for the process, however many bundles run. A fork inherits no threads."""
    return ThreadPoolExecutor(threads, thread_name_prefix="beam-sketch")


class FoldFn(beam.DoFn):
    """Folds the sources of a bundle, window by window, and emits when the bundle ends.

    Splits are read here, inside the step that uses them: blocks that crossed a side input or a
    shuffle would all be stored by the runner. A subclass's `process` calls `fold`.

    Args:
        name: of the pass, for its counter and its progress.
        eager: emit after every element, for triggers that count them.
    """

    def __init__(self, name: str, *, rows_only: bool = False, eager: bool = False) -> None:
        self._name, self._rows_only, self._eager = name, rows_only, eager
        self._launcher = _THIS_PROCESS

    def results(self, folders: list[Any]) -> Iterator[Any]:
        """What to emit for the folders of one window."""
        raise NotImplementedError

    def start_bundle(self) -> None:
        self._threads = _thread_count(self._launcher == _THIS_PROCESS)
        self._windows: dict[Any, _WindowState] = {}
        self._running: set[Future[int]] = set()
        self._abandoned = threading.Event()

    def fold(
        self,
        source: Source,
        window: Any,
        timestamp: Any,
        prepare: Callable[[], Callable[[], Folder] | None],
    ) -> Iterator[Any]:
        """`prepare` runs once for a window. It gives a maker of folders, or None to pass."""
        if window not in self._windows:
            self._windows[window] = _WindowState(prepare())
        state = self._windows[window]
        state.timestamp = timestamp
        if state.new_folder is None:
            return
        if self._threads == 1 or self._eager or isinstance(source, Block):
            self._count(self._read(source, state, self._abandoned))
        else:
            pool = _pool(self._threads, os.getpid())
            self._running.add(pool.submit(self._read, source, state, self._abandoned))
            self._wait_until(self._threads)
        if self._eager:
            yield from self.results(self._windows.pop(window).idle)

    def finish_bundle(self) -> Iterator[WindowedValue]:
        self._wait_until(0)
        while self._windows:
            window, state = self._windows.popitem()
            if state.idle:
                for result in self.results(state.idle):
                    yield WindowedValue(result, state.timestamp, [window])

    def _read(self, source: Source, state: _WindowState, abandoned: threading.Event) -> int:
        assert state.new_folder is not None
        try:
            folder = state.idle.pop()
        except IndexError:
            folder = state.new_folder()
        entries = 0
        for block in source.blocks(self._rows_only):
            if abandoned.is_set():
                break
            folder.add(block)
            entries += len(block)
            report_progress(self._name, entries=len(block))
        report_progress(self._name, size=getattr(source, "size", 0))
        state.idle.append(folder)
        return entries

    def _wait_until(self, running: int) -> None:
        try:
            while len(self._running) > running:
                done, self._running = wait(self._running, return_when=FIRST_COMPLETED)
                for task in done:
                    self._count(task.result())
        except BaseException:
            self._abandoned.set()
            raise

    def _count(self, entries: int) -> None:
        count(f"entries_read_for_{self._name}", entries)
