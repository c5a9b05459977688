"""Loops over entries, which numba compiles and caches. They run without the interpreter's lock."""

from __future__ import annotations

import functools
import hashlib
import inspect
import pickle
import threading
import types
from collections.abc import Callable
from typing import Any

import numpy as np

_preparing = threading.RLock()


class Kernel:
    """A function for numba's nopython mode. It may call other kernels, by their bare names.

    numba takes half a second to start, so it is imported by the first call and not before.
    Indices are not checked, and division by zero is NumPy's.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._options = {"nogil": True, "error_model": "numpy", **options}
        self._run: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self._run is None:
            with _preparing:
                self._run = self._run or self._jitted(cache=True)
        try:
            return self._run(*arguments)
        except (OSError, EOFError, pickle.UnpicklingError):
            # A kernel does no I/O, so the cache is damaged or its disk is full.
            self._run = self._jitted(cache=False)
            return self._run(*arguments)

    def __reduce__(self) -> str:
        return self._function.__qualname__

    def _globals(self) -> dict[str, Any]:
        known = self._function.__globals__
        return {name: known[name] for name in self._function.__code__.co_names if name in known}

    def _callees(self) -> dict[str, Kernel]:
        named = self._globals().items()
        return {name: one for name, one in named if isinstance(one, Kernel) and one is not self}

    @functools.cached_property
    def _digest(self) -> str:
        """Changes with all that is compiled in: its code, its constants and what it calls."""
        constants = [
            value.tobytes() if isinstance(value, np.ndarray) else value
            for value in self._globals().values()
            if isinstance(value, int | float | tuple | bytes | np.generic | np.ndarray)
        ]
        code = self._function.__code__
        literals = [
            (one.co_code, one.co_consts) if inspect.iscode(one) else one for one in code.co_consts
        ]
        callees = [callee._digest for callee in self._callees().values()]
        options = [(k, sorted(v) if isinstance(v, set) else v) for k, v in self._options.items()]
        parts = code.co_code, code.co_names, literals, constants, callees, options
        return hashlib.blake2b(repr(parts).encode(), digest_size=10).hexdigest()

    @functools.cache  # noqa: B019
    def _jitted(self, cache: bool) -> Callable[..., Any]:
        import numba

        plain = self._function
        callees = {name: callee._jitted(False) for name, callee in self._callees().items()}
        function = types.FunctionType(
            plain.__code__, plain.__globals__ | callees, argdefs=plain.__defaults__
        )
        if numba.config.DISABLE_JIT:
            # Only the kernels that Python calls are cached.
            return functools.partial(_interpreted, function) if cache else function
        # numba's cache misses a change in another file's callee or constant, but not a new name.
        function.__qualname__ = f"{plain.__name__}_{self._digest}"
        try:
            return numba.njit(function, cache=cache, **self._options)
        except RuntimeError:  # there is no folder to write to
            return numba.njit(function, **self._options)


def _interpreted(function: Callable[..., Any], *arguments: Any) -> Any:
    """As compiled code, it lets hashes overflow in silence and returns Python's own numbers."""
    with np.errstate(all="ignore"):
        result = function(*arguments)
    if isinstance(result, tuple):
        return tuple(one.item() if isinstance(one, np.generic) else one for one in result)
    return result.item() if isinstance(result, np.generic) else result


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """`@kernel`, or `@kernel(fastmath=True)` with options of `numba.njit`."""
    return Kernel(function, options) if function else functools.partial(kernel, **options)
