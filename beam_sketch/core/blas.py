"""Holds BLAS to one thread while ours run: the two kinds would multiply."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_holders = 0
_limits: Any = None


@contextlib.contextmanager
def limited_blas() -> Iterator[None]:
    """The setting is the process's, so the last thread to leave restores the caller's.

    It holds for the libraries that are loaded by then: import SciPy's first.
    """
    global _holders, _limits
    from threadpoolctl import threadpool_limits

    with _lock:
        if not _holders:
            _limits = threadpool_limits(1, user_api="blas")
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limits.restore_original_limits()
