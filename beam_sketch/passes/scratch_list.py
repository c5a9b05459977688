"""Pieces of a sketch that one process must go through many times, in bounded memory."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Generic, TypeVar

from beam_sketch.files.scratch import Handle, Held, ScratchFile

MEMORY_BYTES = 1 << 27

Item = TypeVar("Item")


def _size(item: object) -> int:
    return sum(map(_size, item)) if isinstance(item, tuple) else getattr(item, "nbytes", 0)


class ScratchList(Generic[Item]):
    """Things with `nbytes`, or tuples of them. What passes `MEMORY_BYTES` waits in a file."""

    def __init__(self, items: Iterable[Item]) -> None:
        self._handles: list[Handle] = []
        room, file = MEMORY_BYTES, None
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
