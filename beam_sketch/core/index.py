"""Vectorised look-up by id, in memory that follows the number of ids and not their size."""

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.hashing import mix


class IdIndex:
    """Numbers distinct ids from 1 as they arrive: a hash table with linear probing.

    A binary search costs many times as much for each entry, and pyarrow's `index_in` builds
    its table anew on every call.
    """

    def __init__(self) -> None:
        self._ids = np.full(1, -1, np.int64)  # number 0 stands for "absent"
        self._slots = np.zeros(16, np.int32)
        self._size = 0

    def __len__(self) -> int:
        return self._size

    @property
    def ids(self) -> NDArray[np.int64]:
        return self._ids[1 : self._size + 1]

    def find(self, ids: NDArray[np.int64]) -> NDArray[np.int32]:
        """The number of each id, or 0."""
        slot = self._home(ids)
        number = self._slots.take(slot)
        probing = np.flatnonzero(self._ids.take(number) != ids)
        while (probing := probing[number[probing] > 0]).size:
            slot[probing] = next_slot = (slot[probing] + 1) & (len(self._slots) - 1)
            number[probing] = found = self._slots[next_slot]
            probing = probing[self._ids[found] != ids[probing]]
        return number

    def extend(self, new_ids: NDArray[np.int64]) -> None:
        """Numbers ids that are distinct and not yet here, in their order."""
        first = self._size + 1
        self._size += len(new_ids)
        self._ids = grown(self._ids, self._size + 1)
        self._ids[first : self._size + 1] = new_ids
        if 2 * self._size > len(self._slots):
            self._slots = np.zeros(1 << (3 * self._size).bit_length(), np.int32)
            first = 1
        for start in range(first, self._size + 1, 1 << 18):
            self._place(np.arange(start, min(start + (1 << 18), self._size + 1), dtype=np.int32))

    def _place(self, number: NDArray[np.int32]) -> None:
        slot = self._home(self._ids[number])
        while number.size:
            free = self._slots[slot] == 0
            self._slots[slot[free]] = number[free]
            lost = self._slots[slot] != number
            number, slot = number[lost], (slot[lost] + 1) & (len(self._slots) - 1)

    def _home(self, ids: NDArray[np.int64]) -> NDArray[np.int64]:
        return mix(ids).view(np.int64) & (len(self._slots) - 1)


class Lookup:
    """A number for each id, and a default for ids that were not given."""

    def __init__(self, ids: NDArray[np.int64], values: NDArray[np.float64], default: float) -> None:
        self._index = None
        largest = int(ids.max(initial=0))
        if largest < 4 * len(ids) + (1 << 18):
            self._values = np.full(largest + 2, default)
            self._values[ids] = values
        else:
            self._index = IdIndex()
            self._index.extend(ids)
            self._values = np.concatenate([[default], values])

    def __getitem__(self, ids: NDArray[np.int64]) -> NDArray[np.float64]:
        if self._index is None:
            return clipped_take(self._values, ids)  # the last value is the default
        return self._values.take(self._index.find(ids))


def clipped_take(values: NDArray[np.float64], ids: NDArray[np.int64]) -> NDArray[np.float64]:
    """`values[ids]`, where an id past the end gets the last value."""
    try:
        return values[ids]  # `take` would first copy ids that are read-only, as Arrow's are
    except IndexError:
        return values.take(ids, mode="clip")


def grown(array: NDArray, size: int) -> NDArray:
    """The array, padded with zeros to at least `size`; growth is geometric."""
    if size <= len(array):
        return array
    larger = np.zeros(max(size, len(array) * 3 // 2), array.dtype)
    larger[: len(array)] = array
    return larger


def group_indices(group: NDArray, groups: int) -> list[NDArray[np.intp]]:
    """For each number below `groups` (at most 65,536), where it occurs in `group`."""
    small = group.astype(np.uint16)  # NumPy sorts these by radix
    order = np.argsort(small, kind="stable")
    return np.split(order, np.cumsum(np.bincount(small, minlength=groups))[:-1])
