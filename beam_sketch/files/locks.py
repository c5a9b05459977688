"""Locks on local files and folders. The kernel holds them, so they end with a killed process."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Callable, Iterator

if sys.platform != "win32":
    import fcntl

_descriptors: set[int] = set()


@contextlib.contextmanager
def locked(path: str, *, wait: bool, create: Callable[[], object] | None = None) -> Iterator[bool]:
    """Holds the lock on `path`, and gives whether the file system has locks at all.

    Args:
        create: makes `path`, which the last holder may have removed.

    Raises:
        BlockingIOError: another holds the lock, and `wait` is not set.
    """
    while True:
        if create:
            create()
        if sys.platform == "win32":
            yield False
            return
        with contextlib.ExitStack() as stack:
            try:
                descriptor = stack.enter_context(_opened(path))
                has_lock = _lock(descriptor, wait)
                if has_lock and not os.path.samestat(os.fstat(descriptor), os.stat(path)):
                    continue
            except FileNotFoundError:
                if create:
                    continue
                raise
            yield has_lock
            return


def _lock(descriptor: int, wait: bool) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError:
        raise
    except OSError:  # as on some network file systems
        return False
    return True


@contextlib.contextmanager
def _opened(path: str) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDONLY)
    _descriptors.add(descriptor)
    try:
        yield descriptor
    finally:
        if descriptor in _descriptors:
            _descriptors.remove(descriptor)
            os.close(descriptor)


def _close_inherited() -> None:
    """A forked child shares its parent's locks, and would keep them after the parent let go."""
    while _descriptors:
        os.close(_descriptors.pop())


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_close_inherited)
