"""Pieces of a sketch that one process must go through many times, in bounded memory."""

from __future__ import annotations

import os
import pickle
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from typing import IO, Any, Generic, TypeVar

from beam_sketch.files.scratch import SCRATCH_VARIABLE

SHELF_BYTES = 1 << 27

Item = TypeVar("Item")


def _size(item: Any) -> int:
    return sum(map(_size, item)) if isinstance(item, tuple) else getattr(item, "nbytes", 0)


class Shelf(Generic[Item]):
    """Things with `nbytes`, or tuples of them. What passes `SHELF_BYTES` waits in a file."""

    def __init__(self, items: Iterable[Item]) -> None:
        self._held: list[Item] = []
        self._places: list[int] = []
        self._file: IO[bytes] | None = None
        room = SHELF_BYTES
        for item in items:
            room -= _size(item)
            if room >= 0:
                self._held.append(item)
                continue
            if self._file is None:
                folder = os.environ.get(SCRATCH_VARIABLE)
                self._file = tempfile.TemporaryFile(dir=None if folder == "off" else folder or None)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            self._places.append(self._file.tell())
            pickle.dump(item, self._file, protocol=5)

    def __len__(self) -> int:
        return len(self._held) + len(self._places)

    def __getitem__(self, number: int) -> Item:
        if number < len(self._held):
            return self._held[number]
        assert self._file is not None
        self._file.seek(self._places[number - len(self._held)])
        return pickle.load(self._file)

    def __iter__(self) -> Iterator[Item]:
        return map(self.__getitem__, range(len(self)))


def grouped(keyed: Iterable[tuple[int, Item]]) -> Iterator[tuple[int, list[Item]]]:
    """The items of each key, by rising key. Only one key's are in memory together."""
    places: dict[int, list[int]] = {}

    def noted() -> Iterator[Item]:
        for number, (key, item) in enumerate(keyed):
            places.setdefault(key, []).append(number)
            yield item

    shelf = Shelf(noted())
    for key in sorted(places):
        yield key, [shelf[number] for number in places[key]]
