"""Lets a step read several splits at once. Parsers and NumPy release the interpreter's lock."""

from __future__ import annotations

import functools
import os
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Generic, TypeVar

from beam_sketch.core.blocks import Block, Source
from beam_sketch.core.errors import OptionError
from beam_sketch.files.filesystem import is_remote
from beam_sketch.tables.splits import Split

T = TypeVar("T")

THREADS_VARIABLE = "BEAM_SKETCH_THREADS"
_THIS_PROCESS = uuid.uuid4().hex
# On less, threads lose more in handing over the lock than they gain.
_LEAST_BYTES = 1 << 18


def this_process() -> str:
    """A step keeps this when it is built, to tell later whether it runs in the same process."""
    return _THIS_PROCESS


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
        self._threads = _thread_count(launcher == _THIS_PROCESS)
        self._running: set[Future[T]] = set()
        self.abandoned = threading.Event()

    def start(self, task: Callable[[], T], source: Source) -> list[T]:
        """Waits until there is room for another task, and gives the results of those that ended."""
        if self._threads > 1 and _is_worth_a_thread(source):
            self._running.add(_pool(self._threads, os.getpid()).submit(task))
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
