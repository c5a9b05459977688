"""Loops over entries, which numba compiles on first use. They run without the interpreter's lock.

Starting numba takes over half a second even when its cache is warm, which is a fifth of a job of
a hundred million entries. So a kernel that needs nothing of numba at run time is kept as machine
code, which llvmlite loads in a few milliseconds. That is one which takes contiguous arrays and
numbers, returns a number or nothing, and neither allocates nor raises. Any other runs on numba.
"""

from __future__ import annotations

import functools
import hashlib
import inspect
import threading
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from beam_sketch.core import machine_code

_NUMBERS = {bool: "?", int: "int64", float: "float64"}
_compiling = threading.RLock()


class Kernel:
    """A function for numba's nopython mode. It may call other kernels, by their bare names.

    Indices are not checked, and division by zero is NumPy's.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        self._function: Any = function
        self._options = {"error_model": "numpy", **options}
        self._loaded: dict[machine_code.Signature, Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        signature = tuple(map(_kind, arguments))
        if (run := self._loaded.get(signature)) is None:
            with _compiling:
                run = self._loaded[signature] = self._loaded.get(signature) or self._load(signature)
        return run(*arguments)

    def __reduce__(self) -> str:
        return str(self._function.__qualname__)

    @property
    def needs_numba(self) -> bool:
        """Whether any call so far had to run on numba."""
        return not all(isinstance(run, machine_code.Loaded) for run in self._loaded.values())

    def _load(self, signature: machine_code.Signature) -> Callable[..., Any]:
        if all(signature):
            name = f"{self._function.__name__}-{_digest(self._identity, signature)}"
            if loaded := machine_code.load(name, signature, lambda: self._on_numba(cache=False)):
                return loaded
        return self._on_numba(cache=True)

    def _globals(self) -> dict[str, Any]:
        known = self._function.__globals__
        return {name: known[name] for name in self._function.__code__.co_names if name in known}

    def _callees(self) -> dict[str, Kernel]:
        named = self._globals().items()
        return {name: one for name, one in named if isinstance(one, Kernel) and one is not self}

    @functools.cached_property
    def _identity(self) -> str:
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
        callees = [callee._identity for callee in self._callees().values()]
        options = [(k, sorted(v) if isinstance(v, set) else v) for k, v in self._options.items()]
        return _digest(code.co_code, code.co_names, literals, constants, callees, options)

    @functools.cache  # noqa: B019
    def _on_numba(self, cache: bool) -> Any:
        import numba

        plain = self._function
        callees = {name: callee._on_numba(False) for name, callee in self._callees().items()}
        function = types.FunctionType(
            plain.__code__, plain.__globals__ | callees, argdefs=plain.__defaults__
        )
        # numba's cache does not notice a change in a callee, but it does notice another name.
        function.__qualname__ = f"{plain.__name__}_{self._identity}"
        try:
            return numba.njit(function, nogil=True, cache=cache, **self._options)
        except RuntimeError:  # there is no folder to write to
            return numba.njit(function, nogil=True, **self._options)


def _kind(argument: Any) -> tuple[str, int] | None:
    """Its type and its dimensions, or None for what C cannot be given."""
    if isinstance(argument, np.ndarray):
        is_plain = argument.flags.c_contiguous and argument.ndim and argument.dtype.kind in "biuf"
        return (argument.dtype.str, argument.ndim) if is_plain else None
    if isinstance(argument, np.integer | np.floating | np.bool_):
        return argument.dtype.str, 0
    return (np.dtype(_NUMBERS[type(argument)]).str, 0) if type(argument) in _NUMBERS else None


def _digest(*parts: object) -> str:
    return hashlib.blake2b(repr(parts).encode(), digest_size=10).hexdigest()


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """`@kernel`, or `@kernel(fastmath=True)` with options of `numba.njit`."""
    return Kernel(function, options) if function else functools.partial(kernel, **options)
