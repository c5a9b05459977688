"""A local file for what a job would otherwise compute again.

The file has no name, so nothing is left behind however the process ends.
"""

from __future__ import annotations

import contextlib
import os
import shutil
import tempfile
import threading
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.errors import OptionError

SCRATCH_VARIABLE = "BEAM_SKETCH_SCRATCH"


class Stored(NamedTuple):
    offset: int
    dtype: np.dtype
    length: int


class Scratch:
    """Arrays on disk, for any number of threads. It takes at most half of the free space.

    Attributes:
        index: what the arrays are, under keys that its users choose.
    """

    def __init__(self, folder: str) -> None:
        self.index: dict[Hashable, Any] = {}
        self.process = os.getpid()
        self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        self._room = shutil.disk_usage(folder).free // 2
        self._used = 0
        self._lock = threading.Lock()

    def write(self, array: NDArray) -> Stored:
        """Raises OSError when there is no more room."""
        with self._lock:
            offset = self._used
            self._used += array.nbytes
        fits = offset + array.nbytes <= self._room
        if not fits or os.pwrite(self._file.fileno(), array.data, offset) < array.nbytes:
            raise OSError("the scratch file is full")
        return Stored(offset, array.dtype, len(array))

    def read(self, stored: Stored) -> NDArray:
        array = np.empty(stored.length, stored.dtype)
        if os.preadv(self._file.fileno(), [array.data], stored.offset) < array.nbytes:
            raise OSError("the scratch file is shorter than what was written to it")
        return array

    def __del__(self) -> None:
        # Not at the end of the job, when a thread that is being abandoned may still write.
        if hasattr(self, "_file"):
            self._file.close()


_lock = threading.Lock()
_jobs = 0
_scratch: Scratch | None = None


def current_scratch() -> Scratch | None:
    """None outside `keeping_scratch`, and so on every worker but the launcher."""
    scratch = _scratch
    return scratch if scratch and scratch.process == os.getpid() else None


@contextlib.contextmanager
def keeping_scratch() -> Iterator[None]:
    """Jobs that overlap or nest share one file, which goes with the last of them."""
    global _jobs, _scratch
    with _lock:
        _scratch = _scratch or _opened()
        _jobs += 1
    try:
        yield
    finally:
        with _lock:
            _jobs -= 1
            _scratch = _scratch if _jobs else None


def _opened() -> Scratch | None:
    setting = os.environ.get(SCRATCH_VARIABLE)
    if setting == "off" or not hasattr(os, "preadv"):
        return None
    if setting:
        try:
            return Scratch(setting)
        except OSError as error:
            raise OptionError(
                f"{SCRATCH_VARIABLE} must be a local folder to write to, or off. "
                f"{setting}: {error.strerror}."
            ) from None
    with contextlib.suppress(OSError):
        for folder in (tempfile.gettempdir(), "/var/tmp"):
            if not _is_memory(folder):
                return Scratch(folder)
    return None


def temporary_folder() -> str:
    """For scratch files that a job cannot do without."""
    if (setting := os.environ.get(SCRATCH_VARIABLE)) not in (None, "", "off"):
        return setting
    usual, other = tempfile.gettempdir(), "/var/tmp"
    is_worse = _is_memory(usual) and os.access(other, os.W_OK) and not _is_memory(other)
    return other if is_worse and "TMPDIR" not in os.environ else usual


def _is_memory(folder: str) -> bool:
    """Many systems keep /tmp in memory, where the file would grow with the input."""
    try:
        with open("/proc/self/mounts", errors="replace") as listing:
            kinds = {line.split()[1]: line.split()[2] for line in listing}
    except OSError:
        return False
    path = os.path.realpath(folder)
    while path not in kinds and path != "/":
        path = os.path.dirname(path)
    return kinds.get(path) in ("tmpfs", "ramfs")
