"""A stable radix sort. NumPy finds an order several times as slowly."""

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.kernels import kernel

_BITS = 10
_DIGIT = np.uint64((1 << _BITS) - 1)


def sorted_with_order(keys: NDArray) -> tuple[NDArray, NDArray[np.intp]]:
    """64-bit keys from 0, sorted, and their order. Equal keys stay as they came."""
    held, order = keys.copy().view(np.uint64), np.arange(len(keys))
    if len(keys) > 1:
        spare = np.empty_like(held), np.empty_like(order)
        varying = int(np.bitwise_or.reduce(held) ^ np.bitwise_and.reduce(held))
        while varying:
            shift = (varying & -varying).bit_length() - 1
            _sort_by_digit(held, order, np.uint64(shift), np.zeros(1 << _BITS, np.int64), *spare)
            (held, order), spare = spare, (held, order)
            varying &= -1 << shift + _BITS
    return held.view(keys.dtype), order


@kernel
def _sort_by_digit(
    keys: NDArray, order: NDArray, shift: int, next_: NDArray, to_keys: NDArray, to_order: NDArray
) -> None:
    for key in keys:
        next_[key >> shift & _DIGIT] += 1
    start = 0
    for digit in range(len(next_)):
        next_[digit], start = start, start + next_[digit]
    for at in range(len(keys)):
        slot = keys[at] >> shift & _DIGIT
        place = np.uint64(next_[slot])
        next_[slot] += 1
        to_keys[place], to_order[place] = keys[at], order[at]


@kernel
def sort_runs(order: NDArray[np.intp], starts: NDArray[np.intp], keys: NDArray) -> None:
    """Sorts each run of `order` in place, by `keys[0]` and then the further rows of `keys`."""
    for run in range(len(starts)):
        start, end = starts[run], starts[run + 1] if run + 1 < len(starts) else len(order)
        gap = end - start
        while gap > 1:  # Shell's sort: most runs are of two or three
            gap = max(1, gap * 5 // 11)
            for last in range(start + gap, end):
                item, at = order[last], last
                while at >= start + gap and _precedes(keys, item, order[at - gap]):
                    order[at] = order[at - gap]
                    at -= gap
                order[at] = item


@kernel
def _precedes(keys: NDArray, first: int, second: int) -> bool:
    for key in range(len(keys)):
        if keys[key, first] != keys[key, second]:
            return bool(keys[key, first] < keys[key, second])
    return False
