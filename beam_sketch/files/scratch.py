"""Scratch: where a job keeps what is too large for memory, and holds only a handle.

It is in memory, in an unnamed file for one process, or in a `ScratchFolder` that workers share.
"""

from __future__ import annotations

import contextlib
import errno
import os
import pickle
import shutil
import tempfile
import threading
import weakref
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.errors import DataError, OptionError

SCRATCH_VARIABLE = "BEAM_SKETCH_SCRATCH"
_ALIGNMENT = 64

Bytes = NDArray[np.uint8]

# What a `ScratchList` holds before it takes a file.
LIST_MEMORY_BYTES = 1 << 27

Item = TypeVar("Item")


class Deferred(Protocol):
    """Stands for something that is loaded where it is needed."""

    def get(self) -> Any: ...


class Handle(Deferred, Protocol):
    """Stands for something in scratch. `get` gives what was given to `put`."""

    def read(self, start: int, end: int) -> Bytes:
        """A range of what was given to `put_bytes`."""


class Scratch(Protocol):
    """Keeps things between passes. Any number of threads may use it."""

    def put(self, things: Sequence[Any]) -> Sequence[Handle]: ...

    def put_bytes(self, *pieces: Bytes) -> Handle: ...


@dataclass(frozen=True)
class Held:
    """The handle of something in memory."""

    thing: Any

    def get(self) -> Any:
        return self.thing

    def read(self, start: int, end: int) -> Bytes:
        return self.thing[start:end]


class MemoryScratch:
    def put(self, things: Sequence[Any]) -> list[Held]:
        return [Held(thing) for thing in things]

    def put_bytes(self, *pieces: Bytes) -> Held:
        return Held(np.concatenate(pieces))


def encoded(thing: Any) -> list[memoryview]:
    """Pieces to write one after another. Arrays stay outside the pickle, and are not copied."""
    arrays: list[pickle.PickleBuffer] = []
    pickled = pickle.dumps(thing, protocol=5, buffer_callback=arrays.append)
    parts = [memoryview(pickled), *(array.raw() for array in arrays)]
    sizes = np.array([len(parts), *map(len, parts)], "<i8").tobytes()
    pieces: list[memoryview] = []
    for part in (memoryview(sizes), *parts):
        pieces += part, memoryview(bytes(-len(part) % _ALIGNMENT))
    return pieces


def decoded(data: Bytes) -> Any:
    """The thing whose `encoded` pieces these are. Its arrays are views of `data`."""
    count = int(data[:8].view("<i8")[0])
    parts, start = [], 0
    for size in (8 + 8 * count, *data[8 : 8 + 8 * count].view("<i8").tolist()):
        parts.append(data.data[start : start + size])
        start += size + -size % _ALIGNMENT
    return pickle.loads(parts[1], buffers=parts[2:])


def no_room_error(folder: str, error: OSError, setting: str = SCRATCH_VARIABLE) -> DataError:
    return DataError(
        f"cannot write scratch files to {folder}: {error.strerror or error}. They take 20 to 50 "
        f"bytes an entry. Make room, or name another folder with {setting}."
    )


class ScratchFile:
    """For one process. It has no name, so nothing is left behind however the process ends.

    Args:
        share: of the disk's free space, which it may take.
    """

    def __init__(self, share: float = 1) -> None:
        self._folder = temporary_folder()
        try:
            file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
        except OSError as error:
            raise no_room_error(self._folder, error) from None
        weakref.finalize(self, file.close)
        self.descriptor, self._lock, self._used = file.fileno(), threading.Lock(), 0
        self._room = shutil.disk_usage(self._folder).free * share

    def put(self, things: Sequence[Any]) -> list[Handle]:
        return [self._append(encoded(thing)) for thing in things]

    def _append(self, pieces: list[memoryview]) -> Handle:
        with self._lock:
            start = at = self._used
            end = self._used = start + sum(map(len, pieces))
        try:
            for piece in pieces:
                while len(piece):
                    if end > self._room or not (done := os.pwrite(self.descriptor, piece, at)):
                        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                    piece, at = piece[done:], at + done
        except OSError as error:
            raise no_room_error(self._folder, error) from None
        return _Range(self, start, end)


@dataclass(frozen=True, slots=True)
class _Range:
    file: ScratchFile
    start: int
    end: int

    def get(self) -> Any:
        return decoded(self.read(0, self.end - self.start))

    def read(self, start: int, end: int) -> Bytes:
        data, done, start = np.empty(end - start, np.uint8), 0, self.start + start
        while done < len(data):
            if not (more := os.preadv(self.file.descriptor, [data.data[done:]], start + done)):
                raise OSError("the scratch file is shorter than what was written to it")
            done += more
        return data


def temporary_folder() -> str:
    """The variable's folder, or else the system's temporary folder, on a disk if there is one."""
    if (setting := os.environ.get(SCRATCH_VARIABLE)) and setting != "off":
        if not (os.path.isdir(setting) and os.access(setting, os.W_OK)):
            raise OptionError(
                f"{SCRATCH_VARIABLE} must be a local folder to write to, or off, not {setting}."
            )
        return os.path.abspath(setting)
    usual = tempfile.gettempdir(), "/var/tmp"
    return next((one for one in usual if os.access(one, os.W_OK) and not _is_memory(one)), usual[0])


def _is_memory(folder: str) -> bool:
    """Many systems keep /tmp in memory, where scratch would grow with the input."""
    try:
        with open("/proc/self/mounts", errors="replace") as listing:
            kinds = {line.split()[1]: line.split()[2] for line in listing}
    except OSError:
        return False
    path = os.path.realpath(folder)
    while path not in kinds and path != "/":
        path = os.path.dirname(path)
    return kinds.get(path) in ("tmpfs", "ramfs")


class Cache(ScratchFile):
    """What a job would otherwise compute again. It takes at most half of the free space.

    Attributes:
        index: the handles, under keys that its users choose.
    """

    def __init__(self) -> None:
        super().__init__(share=0.5)
        self.index: dict[Hashable, list[Handle]] = {}
        self.process = os.getpid()


_lock = threading.Lock()
_jobs = 0
_cache: Cache | None = None


def current_scratch() -> Cache | None:
    """None outside `keeping_scratch`, and so on every worker but the launcher."""
    cache = _cache
    return cache if cache and cache.process == os.getpid() else None


@contextlib.contextmanager
def keeping_scratch() -> Iterator[None]:
    """Jobs that overlap or nest share one `Cache`, which goes with the last of them."""
    global _jobs, _cache
    setting = os.environ.get(SCRATCH_VARIABLE)
    is_wanted = setting != "off" and hasattr(os, "preadv")
    with _lock:
        if not _cache and is_wanted and (setting or not _is_memory(temporary_folder())):
            with contextlib.suppress(DataError):
                _cache = Cache()
        _jobs += 1
    try:
        yield
    finally:
        with _lock:
            _jobs -= 1
            _cache = _cache if _jobs else None


def _size(item: object) -> int:
    return sum(map(_size, item)) if isinstance(item, tuple) else getattr(item, "nbytes", 0)


class ScratchList(Generic[Item]):
    """Things to go through many times, in bounded memory. Each has `nbytes`, or is a tuple."""

    def __init__(self, items: Iterable[Item]) -> None:
        self._handles: list[Handle] = []
        room, file = LIST_MEMORY_BYTES, None
        for item in items:
            room -= _size(item)
            if room >= 0:
                self._handles.append(Held(item))
            else:
                file = file or ScratchFile()
                self._handles += file.put([item])

    def __len__(self) -> int:
        return len(self._handles)

    def __getitem__(self, number: int) -> Item:
        return self._handles[number].get()

    def __iter__(self) -> Iterator[Item]:
        return (handle.get() for handle in self._handles)


def grouped(keyed: Iterable[tuple[int, Item]]) -> Iterator[tuple[int, list[Item]]]:
    """The items of each key, by rising key. Only one key's are in memory together."""
    places: dict[int, list[int]] = {}

    def noted() -> Iterator[Item]:
        for number, (key, item) in enumerate(keyed):
            places.setdefault(key, []).append(number)
            yield item

    items = ScratchList(noted())
    for key in sorted(places):
        yield key, [items[number] for number in places[key]]
