"""Vectorised 64-bit hashes. Seeded sketches depend on every constant here."""

import functools
import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.kernels import kernel

# The multipliers of SplitMix64 (Steele, Lea and Flood; Stafford's variant 13).
GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST = np.uint64(0xBF58476D1CE4E5B9)
_SECOND = np.uint64(0x94D049BB133111EB)
LONG_LABEL = 128
# numba takes the sum of a signed and an unsigned integer for a float.
_FOUR, _EIGHT = np.uint64(4), np.uint64(8)


@kernel
def _folded(x: np.uint64, shift: int) -> np.uint64:
    return x ^ x >> np.uint64(shift)


@kernel
def mix_one(value: Any) -> np.uint64:
    x = _folded(np.uint64(value) * GOLDEN, 30) * _FIRST
    return _folded(_folded(x, 27) * _SECOND, 31)


@kernel
def _mix(values: NDArray[np.uint64], out: NDArray[np.uint64]) -> None:
    for at in range(len(values)):
        out[at] = mix_one(values[at])


def _bits(values: NDArray) -> NDArray[np.uint64]:
    return np.ascontiguousarray(values).view(np.uint64)


def mix(values: NDArray) -> NDArray[np.uint64]:
    """A one-to-one scramble of 64-bit integers."""
    bits = _bits(values)
    mixed = np.empty(bits.shape, np.uint64)
    _mix(bits.ravel(), mixed.ravel())
    return mixed


@kernel
def _hash_records(row: NDArray, col: NDArray, value: NDArray, out: NDArray[np.uint64]) -> None:
    """Each field is folded in before the next joins: a plain weighted sum would collide on ids
    and values that differ only in their high bits.
    """
    for at in range(len(out)):
        x = (_folded(row[at] * GOLDEN, 32) + col[at]) * _SECOND
        out[at] = _folded(_folded(x, 32) + value[at], 32) * GOLDEN


def hash_records(
    row: NDArray[np.int64], col: NDArray[np.int64], value: NDArray[np.float64]
) -> NDArray[np.uint64]:
    """A hash of each record, for `fingerprint_of` and `salted`."""
    if not row.shape == col.shape == value.shape:
        raise ValueError("rows, columns and values differ in length")
    hashes = np.empty(len(value), np.uint64)
    _hash_records(_bits(row), _bits(col), _bits(value), hashes)
    return hashes


@kernel
def fingerprint_of(hashes: NDArray[np.uint64]) -> Any:
    """Fingerprints add up modulo 2**64. Squaring ties each value to its cell."""
    total = np.uint64(0)
    for at in range(len(hashes)):
        total += hashes[at] * hashes[at]
    return total


@kernel
def salted(hashed: np.uint64, salt: np.uint64) -> np.uint64:
    """A number whose high bits are uniform, and new for each salt."""
    return _folded((hashed ^ salt) * _FIRST, 32) * _SECOND


@functools.cache
def _byte_hashes() -> NDArray[np.uint64]:
    return mix(np.arange(256, 256 * (LONG_LABEL + 1)))


@kernel
def _hash_words(offsets: NDArray, data: NDArray, byte_hashes: NDArray, keys: NDArray) -> None:
    for word in range(len(keys)):
        start, length = np.uint64(offsets[word]), offsets[word + 1] - offsets[word]
        if length > LONG_LABEL:
            keys[word] = -1
            continue
        total, at, end = np.uint64(0), np.uint64(0), np.uint64(length)
        while at + _FOUR <= end:
            here, table = start + at, at << _EIGHT
            total += byte_hashes[table + data[here]]
            total += byte_hashes[table + np.uint64(256) + data[here + np.uint64(1)]]
            total += byte_hashes[table + np.uint64(512) + data[here + np.uint64(2)]]
            total += byte_hashes[table + np.uint64(768) + data[here + np.uint64(3)]]
            at += _FOUR
        while at < end:
            total += byte_hashes[(at << _EIGHT) + data[start + at]]
            at += np.uint64(1)
        keys[word] = mix_one(total) >> np.uint64(1)


def hash_words(offsets: NDArray[np.int64], data: NDArray[np.uint8]) -> NDArray[np.int64]:
    """For each word, 63 bits from the sum of a hash of every (position, byte); -1 if it is long."""
    keys = np.empty(len(offsets) - 1, np.int64)
    _hash_words(offsets, data, _byte_hashes(), keys)
    return keys


def derive_salt(*parts: object) -> int:
    """One 64-bit number from integers, strings and tuples of them."""
    return int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=8).digest(), "little")
