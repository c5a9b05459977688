"""Settings for a process that runs one command and ends. A library must not make them.

`prepare_beam` applies all that we change in Beam's internals. Each patch does nothing where Beam is
not as it expects.
"""

import ctypes
import functools
import gc
import importlib
import inspect
import logging
import sys
import threading
from typing import Any

# From glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_MAX = -4


def end_bundles_briskly() -> None:
    """A bundle ends only when Beam's timing thread next wakes, by default up to 200 ms later."""
    sampler = getattr(_worker_module("statesampler"), "StateSampler", None)
    usual = vars(sampler).get("__init__") if sampler else None
    if inspect.isfunction(usual) and "sampling_period_ms" in inspect.signature(usual).parameters:
        sampler.__init__ = functools.partialmethod(usual, sampling_period_ms=10)  # type: ignore


def quiet_workers() -> None:
    """Workers in this process print the traceback of an error that the job reports anyway."""
    if worker := _worker_module("sdk_worker"):
        worker.print = lambda *_, **__: None


def _worker_module(name: str) -> Any:
    try:
        return importlib.import_module(f"apache_beam.runners.worker.{name}")
    except ImportError:
        return None


def _report_in_one_line(failure: threading.ExceptHookArgs) -> None:
    name = failure.thread.name if failure.thread else "unknown"
    cause = f"{failure.exc_type.__name__}: {failure.exc_value}".partition("\n")[0]
    print(f"beam-sketch: the thread {name} failed with {cause}", file=sys.stderr)


def tune_process() -> None:
    if "--verbose" not in sys.argv:
        # To the very end: a runner's threads go on logging a failure after it has been explained.
        logging.disable(logging.CRITICAL)
        threading.excepthook = _report_in_one_line
    # Importing Beam makes a million lasting objects, which the collector would walk again and
    # again.
    gc.set_threshold(200_000)
    # glibc hands each large array back to the kernel, and faults the next one in, page by page.
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, 256 << 20)


def prepare_beam(verbose: bool) -> None:
    end_bundles_briskly()
    if not verbose:
        quiet_workers()
