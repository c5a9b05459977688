"""Lets a step read several splits at once. Parsers and NumPy release the interpreter's lock."""

from __future__ import annotations

import threading
import uuid
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Generic, TypeVar

from beam_sketch.core.blocks import Block, Source
from beam_sketch.core.cores import pool, thread_count
from beam_sketch.files.filesystem import is_remote
from beam_sketch.inputs.tables.splits import Split

T = TypeVar("T")

_THIS_PROCESS = uuid.uuid4().hex
# On less, threads lose more in handing over the lock than they gain.
_LEAST_BYTES = 1 << 18


def this_process() -> str:
    """A step keeps this when it is built, to tell later whether it runs in the same process."""
    return _THIS_PROCESS


def _is_worth_a_thread(source: Source) -> bool:
    if isinstance(source, Split):
        return source.size >= _LEAST_BYTES or is_remote(source.path)
    return not isinstance(source, Block)


class Tasks(Generic[T]):
    """The work of one bundle on its sources. Results come in any order.

    Attributes:
        abandoned: set once a task has failed, so that the others may stop.
    """

    def __init__(self, launcher: str) -> None:
        self._threads = thread_count(launcher == _THIS_PROCESS)
        self._running: set[Future[T]] = set()
        self.abandoned = threading.Event()

    def start(self, task: Callable[[], T], source: Source) -> list[T]:
        """Waits until there is room for another task, and gives the results of those that ended."""
        if self._threads > 1 and _is_worth_a_thread(source):
            self._running.add(pool(self._threads).submit(task))
            return self._wait_until(self._threads)
        try:
            return [task()]
        except BaseException:
            self.abandoned.set()
            raise

    def finish(self) -> list[T]:
        return self._wait_until(0)

    def _wait_until(self, running: int) -> list[T]:
        results: list[T] = []
        try:
            while len(self._running) > running:
                done, self._running = wait(self._running, return_when=FIRST_COMPLETED)
                results += (task.result() for task in done)
        except BaseException:
            self.abandoned.set()
            raise
        return results
