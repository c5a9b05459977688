"""Works on several sources at once. Parsers and NumPy release the interpreter's lock."""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Generic, TypeVar

from beam_sketch.core.blocks import Block
from beam_sketch.files.filesystem import is_remote
from beam_sketch.inputs.tables.splits import Split

T = TypeVar("T")

# On less, threads lose more in handing over the lock than they gain.
_LEAST_BYTES = 1 << 18


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """One for the process, however many bundles run. A fork inherits no threads."""
    return ThreadPoolExecutor(threads, thread_name_prefix="beam-sketch")


def is_worth_a_thread(source: object) -> bool:
    if isinstance(source, Split):
        return source.size >= _LEAST_BYTES or is_remote(source.path)
    return not isinstance(source, Block)


class Tasks(Generic[T]):
    """Runs tasks on threads. A task's error is raised once the others have stopped.

    Args:
        in_order: results come in the order of the tasks, and not as they end.

    Attributes:
        abandoned: set once a task has failed, so that the others may stop.
    """

    def __init__(self, threads: int, in_order: bool = False) -> None:
        self._threads, self._in_order = threads, in_order
        self._running: list[Future[T]] = []
        self.abandoned = threading.Event()

    def start(self, task: Callable[[], T], on_a_thread: bool = True) -> list[T]:
        """Waits until there is room for another task, and gives the results of those that ended."""
        try:
            if self._threads == 1 or not on_a_thread:
                return [task()]
            self._running.append(_pool(self._threads, os.getpid()).submit(task))
            return self._wait_until(self._threads)
        except BaseException as error:
            self._abandon(error)
            raise

    def finish(self, leaving: int = 0) -> list[T]:
        try:
            return self._wait_until(leaving)
        except BaseException as error:
            self._abandon(error)
            raise

    def results(self, tasks: Iterable[Callable[[], T]]) -> Iterator[T]:
        try:
            for task in tasks:
                yield from self.start(task)
            while self._running:
                yield from self.finish(len(self._running) - 1)
        except BaseException as error:  # the caller's too, which closes this generator
            self._abandon(error)
            raise

    def _wait_until(self, running: int) -> list[T]:
        results = []
        while len(self._running) > running:
            awaited = self._running[:1] if self._in_order else self._running
            wait(awaited, return_when=FIRST_COMPLETED)
            ended = next(task for task in awaited if task.done())
            self._running.remove(ended)
            results.append(ended.result())
        return results

    def _abandon(self, error: BaseException) -> None:
        """Waits, so that no thread still writes once the job has tidied up."""
        self.abandoned.set()
        running, self._running = self._running, []
        for task in [task for task in running if not task.cancel()]:
            if (other := task.exception()) and str(other) != str(error):
                error.add_note(f"Another thread failed too, with {other!r}")
