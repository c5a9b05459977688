"""One pass over the entries, reduced within each bundle."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import apache_beam as beam
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketch.core.blocks import Block, Source
from beam_sketch.engine.monitor import count, report_progress
from beam_sketch.engine.threads import Tasks, this_process


class Folder(Protocol):
    def add(self, block: Block) -> None: ...


@dataclass
class _WindowState:
    """Each running thread takes a folder of its own from `idle`, and puts it back."""

    new_folder: Callable[[], Any] | None
    timestamp: Any = None
    idle: list[Any] = field(default_factory=list)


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
        self._launcher = this_process()

    def results(self, folders: list[Any]) -> Iterator[Any]:
        """What to emit for the folders of one window."""
        raise NotImplementedError

    def start_bundle(self) -> None:
        self._windows: dict[Any, _WindowState] = {}
        self._tasks: Tasks[int] = Tasks(self._launcher)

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
        read = functools.partial(self._read, source, state, self._tasks.abandoned)
        self._count(self._tasks.start(read, source))
        if self._eager:
            self._count(self._tasks.finish())
            yield from self.results(self._windows.pop(window).idle)

    def finish_bundle(self) -> Iterator[WindowedValue]:
        self._count(self._tasks.finish())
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

    def _count(self, entries: list[int]) -> None:
        count(f"entries_read_for_{self._name}", sum(entries))
