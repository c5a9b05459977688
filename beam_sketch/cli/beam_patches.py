"""All that the command changes in Beam's internals, in a process of its own.

A library call never comes here. Each patch does nothing where Beam is not as it expects.
"""

import copy
import functools
import importlib
import importlib.abc
import inspect
import sys
import threading
from typing import Any

# Beam and Arrow import these for what no command uses, and do without them if they are missing.
_UNUSED_CONNECTORS = ("bson", "pymongo", "apache_beam.io.gcp.bigquery", "pandas")


class _Missing(importlib.abc.MetaPathFinder):
    """A None in `sys.modules` would do for Python, but Arrow would take it for the module."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> None:
        if name in _UNUSED_CONNECTORS:
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)


def skip_unused_connectors() -> None:
    """Call this before Beam is imported."""
    sys.meta_path.insert(0, _Missing())


def end_bundles_briskly() -> None:
    """A bundle ends only when Beam's timing thread next wakes, by default up to 200 ms later."""
    sampler = getattr(_worker_module("statesampler"), "StateSampler", None)
    usual = vars(sampler).get("__init__") if sampler else None
    if inspect.isfunction(usual) and "sampling_period_ms" in inspect.signature(usual).parameters:
        sampler.__init__ = functools.partialmethod(usual, sampling_period_ms=10)  # type: ignore


def remember_signatures() -> None:
    """Beam inspects every method of a DoFn whenever it meets one, for a tenth of a short job."""
    core: Any = importlib.import_module("apache_beam.transforms.core")
    usual = getattr(core, "get_function_args_defaults", None)
    if not inspect.isfunction(usual) or len(inspect.signature(usual).parameters) != 1:
        return
    if usual.__module__ == __name__:
        return
    known: dict[Any, Any] = {}

    def remembered(method: Any) -> Any:
        if not inspect.ismethod(method):
            return usual(method)
        if method.__func__ not in known:
            known[method.__func__] = usual(method)
        return tuple(map(copy.copy, known[method.__func__]))

    core.get_function_args_defaults = remembered


def quiet_workers() -> None:
    """Workers in this process bypass the log, and go on complaining after a job has failed."""
    threading.excepthook = lambda _: None
    if worker := _worker_module("sdk_worker"):
        worker.print = lambda *_, **__: None


def _worker_module(name: str) -> Any:
    try:
        return importlib.import_module(f"apache_beam.runners.worker.{name}")
    except ImportError:
        return None
