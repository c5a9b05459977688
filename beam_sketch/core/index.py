"""Vectorised look-up by id, in memory that follows the number of ids and not their size."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.hashing import mix_one
from beam_sketch.core.kernels import kernel


class IdIndex:
    """Numbers distinct ids from 1 as they arrive: a hash table with linear probing.

    A binary search costs many times as much for each entry, and pyarrow's `index_in` builds
    its table anew on every call.
    """

    def __init__(self) -> None:
        self._ids = np.full(1 + (1 << 6), -1, np.int64)  # number 0 stands for "absent"
        self._slots = np.zeros(1 << 7, np.int32)
        self._size = 0

    def __len__(self) -> int:
        return self._size

    @property
    def ids(self) -> NDArray[np.int64]:
        return self._ids[1 : self._size + 1]

    def find(self, ids: NDArray[np.int64]) -> NDArray[np.int32]:
        """The number of each id, or 0."""
        numbers = np.empty(len(ids), np.int32)
        _find(self._slots, self._ids, _as_ids(ids), numbers)
        return numbers

    def number(self, ids: NDArray[np.int64]) -> tuple[NDArray[np.int32], NDArray[np.intp]]:
        """The number of each id, given anew where it has none; and where the new first occur."""
        ids, numbers, firsts = (
            _as_ids(ids),
            np.empty(len(ids), np.int32),
            np.empty(len(ids), np.intp),
        )
        before, done = self._size, 0
        while True:
            size, new = np.array([self._size]), firsts[self._size - before :]
            done = _number(self._slots, self._ids, size, ids, done, numbers, new)
            self._size = int(size[0])
            if done == len(ids):
                return numbers, firsts[: self._size - before]
            self._grow()

    def extend(self, new_ids: NDArray[np.int64]) -> None:
        """Numbers ids that are distinct and not yet here, in their order."""
        for start in range(0, len(new_ids), 1 << 18):
            self.number(new_ids[start : start + (1 << 18)])

    def _grow(self) -> None:
        # Sparse while it fits the cache, since a second probe is a mispredicted branch.
        slots = len(self._slots) * (8 if len(self._slots) < 1 << 19 else 2)
        self._ids = np.append(
            self._ids[: self._size + 1], np.empty(slots // 2 - self._size, np.int64)
        )
        self._slots = np.zeros(slots, np.int32)
        _place(self._slots, self._ids, self._size)


def _as_ids(ids: NDArray) -> NDArray[np.int64]:
    return np.ascontiguousarray(ids, np.int64)


@kernel
def _slot_of(slots: NDArray[np.int32], known: NDArray[np.int64], id_: int) -> np.uint64:
    """Where the id is, or the free slot where it would go."""
    last = np.uint64(len(slots) - 1)
    slot = mix_one(id_) & last
    while known[np.uint32(slots[slot])] != id_ and slots[slot]:
        slot = (slot + np.uint64(1)) & last
    return slot


@kernel
def _find(slots: NDArray, known: NDArray, ids: NDArray, numbers: NDArray) -> None:
    for at in range(len(ids)):
        numbers[at] = slots[_slot_of(slots, known, ids[at])]


@kernel
def _place(slots: NDArray, known: NDArray, size: int) -> None:
    for number in range(1, size + 1):
        slots[_slot_of(slots, known, known[number])] = number


@kernel
def _number(
    slots: NDArray,
    known: NDArray,
    size: NDArray,
    ids: NDArray,
    start: int,
    numbers: NDArray,
    firsts: NDArray,
) -> int:
    """Goes on from `start` until the table is full, and tells how far it got."""
    new = 0
    for at in range(start, len(ids)):
        slot = _slot_of(slots, known, ids[at])
        if not slots[slot]:
            if size[0] + 1 == len(known):
                return at
            size[0] += 1
            slots[slot], known[size[0]], firsts[new] = size[0], ids[at], at
            new += 1
        numbers[at] = slots[slot]
    return len(ids)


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
        return clipped_take(self._values, self._index.find(ids))


def clipped_take(values: NDArray, ids: Any) -> NDArray:
    """`values[ids]`, where an id past the end gets the last value. Twice as fast as NumPy's."""
    taken = np.empty(len(ids), values.dtype)
    _clipped_take(np.ascontiguousarray(values), np.ascontiguousarray(ids), taken)
    return taken


@kernel
def _clipped_take(values: NDArray, ids: NDArray, out: NDArray) -> None:
    last = np.uint64(len(values) - 1)
    for at in range(len(ids)):
        out[at] = values[min(np.uint64(ids[at]), last)]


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
