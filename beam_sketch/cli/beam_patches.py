"""All that the command changes in Beam's internals, in a process of its own.

A library call never comes here. Each patch does nothing where Beam is not as it expects.
"""

import functools
import importlib
import inspect
from typing import Any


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
