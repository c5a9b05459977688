"""One pass over the entries, reduced within each bundle."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import BoundedWindow
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketch.core.blocks import Source
from beam_sketch.core.cores import THIS_PROCESS, thread_count
from beam_sketch.engine.monitor import count
from beam_sketch.passes.folds import Adder, Folds
from beam_sketch.passes.threads import Tasks, is_worth_a_thread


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
        self._launcher = THIS_PROCESS

    def results(self, folds: list[Any]) -> Iterator[Any]:
        """What to emit for the folds of one window."""
        raise NotImplementedError

    def start_bundle(self) -> None:
        self._windows: dict[BoundedWindow, Folds[Adder] | None] = {}
        self._timestamps: dict[BoundedWindow, Timestamp] = {}
        self._tasks: Tasks[int] = Tasks(thread_count(self._launcher))

    def fold(
        self,
        source: Source,
        window: BoundedWindow,
        timestamp: Timestamp,
        prepare: Callable[[], Callable[[], Adder] | None],
    ) -> Iterator[Any]:
        """`prepare` runs once for a window. It gives a maker of folds, or None to pass."""
        if window not in self._windows:
            new_fold = prepare()
            self._windows[window] = new_fold and Folds(self._name, new_fold, self._rows_only)
        if (folds := self._windows[window]) is None:
            return
        self._timestamps[window] = timestamp
        read = functools.partial(folds.read, source, self._tasks.abandoned)
        self._count(self._tasks.start(read, is_worth_a_thread(source)))
        if self._eager:
            self._count(self._tasks.finish())
            del self._windows[window]
            yield from self.results(folds.idle)

    def finish_bundle(self) -> Iterator[WindowedValue]:
        self._count(self._tasks.finish())
        while self._windows:
            window, folds = self._windows.popitem()
            for result in self.results(folds.idle) if folds else ():
                yield WindowedValue(result, self._timestamps[window], [window])

    def _count(self, entries: list[int]) -> None:
        count(f"entries_read_for_{self._name}", sum(entries))
