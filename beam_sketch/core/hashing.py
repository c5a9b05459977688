"""Vectorised 64-bit hashes. Seeded sketches depend on every constant here."""

import hashlib

import numpy as np
from numpy.typing import NDArray

# The multipliers of SplitMix64 (Steele, Lea and Flood; Stafford's variant 13).
GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST = np.uint64(0xBF58476D1CE4E5B9)
_SECOND = np.uint64(0x94D049BB133111EB)
_LABELS_AT_ONCE = 4096
_LONG_LABEL = 128


def _fold(x: NDArray[np.uint64], shift: int, scratch: NDArray[np.uint64]) -> None:
    x ^= np.right_shift(x, np.uint64(shift), out=scratch)


def mix(values: NDArray) -> NDArray[np.uint64]:
    """A one-to-one scramble of 64-bit integers."""
    x = values.view(np.uint64) * GOLDEN
    scratch = np.empty_like(x)
    _fold(x, 30, scratch)
    x *= _FIRST
    _fold(x, 27, scratch)
    x *= _SECOND
    _fold(x, 31, scratch)
    return x


def hash_records(
    row: NDArray[np.int64], col: NDArray[np.int64], value: NDArray[np.float64]
) -> NDArray[np.uint64]:
    """A hash of each record, for `fingerprint_of` and `salted`.

    Each field is folded in before the next joins: a plain weighted sum would collide on ids
    and values that differ only in their high bits.
    """
    x = row.view(np.uint64) * GOLDEN
    scratch = np.empty_like(x)
    _fold(x, 32, scratch)
    x += col.view(np.uint64)
    x *= _SECOND
    _fold(x, 32, scratch)
    x += value.view(np.uint64)
    _fold(x, 32, scratch)
    x *= GOLDEN
    return x


def fingerprint_of(hashes: NDArray[np.uint64]) -> int:
    """Fingerprints add up modulo 2**64. Squaring ties each value to its cell."""
    return int(np.dot(hashes, hashes))


def salted(hashes: NDArray[np.uint64], salt: int) -> NDArray[np.uint64]:
    """Turns `hashes`, in place, into numbers whose high bits are uniform and new for each salt."""
    hashes ^= np.uint64(salt)
    hashes *= _FIRST
    _fold(hashes, 32, np.empty_like(hashes))
    hashes *= _SECOND
    return hashes


def hash_labels(labels: NDArray[np.object_]) -> NDArray[np.int64]:
    """A 63-bit key for each string."""
    keys = np.empty(len(labels), np.int64)
    for start in range(0, len(labels), _LABELS_AT_ONCE):
        some = slice(start, start + _LABELS_AT_ONCE)
        keys[some] = _hash_bytes(list(map(str.encode, labels[some])))
    return keys


def _hash_bytes(encoded: list[bytes]) -> NDArray[np.int64]:
    """For each, the sum of a hash of every (position, byte). That takes 40 bytes for a byte."""
    lengths = np.fromiter(map(len, encoded), np.int64, len(encoded))
    for at in np.flatnonzero(lengths > _LONG_LABEL):
        # No UTF-8 holds the byte 255, so no short label reads the same.
        encoded[at] = b"\xff" + hashlib.blake2b(encoded[at], digest_size=16).digest()
        lengths[at] = len(encoded[at])
    ends = np.cumsum(lengths)
    data = np.frombuffer(b"".join(encoded), np.uint8)
    position = np.arange(1, len(data) + 1) - np.repeat(ends - lengths, lengths)
    running = np.zeros(len(data) + 1, np.uint64)
    np.cumsum(mix((position << 8) | data), out=running[1:])
    return (mix(running[ends] - running[ends - lengths]) >> np.uint64(1)).view(np.int64)


def derive_salt(*parts: object) -> int:
    """One 64-bit number from integers, strings and tuples of them."""
    return int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=8).digest(), "little")
