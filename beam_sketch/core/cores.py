"""How many threads our work may take, and their pool."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor

from beam_sketch.core.errors import OptionError

THREADS_VARIABLE = "BEAM_SKETCH_THREADS"


def thread_count(in_launcher: bool = True) -> int:
    """A cluster gives each core a worker; the local engine has one, and we use the rest."""
    if setting := os.environ.get(THREADS_VARIABLE):
        if not setting.isdecimal() or int(setting) < 1:
            raise OptionError(f"{THREADS_VARIABLE} must be a whole number from 1, not {setting!r}.")
        return int(setting)
    if not in_launcher:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def pool(threads: int) -> ThreadPoolExecutor:
    return _pool(threads, os.getpid())


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """One for the process, however many bundles run. A fork inherits no threads."""
    return ThreadPoolExecutor(threads, thread_name_prefix="beam-sketch")
