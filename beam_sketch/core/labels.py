"""Text ids in Arrow's buffers. A Python string for each would cost more than all else together."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike, NDArray

from beam_sketch.core.hashing import LONG_LABEL, hash_words
from beam_sketch.core.index import clipped_take
from beam_sketch.core.kernels import kernel
from beam_sketch.core.sorting import sorted_with_order


class Labels:
    """Stands in for an object array of `str`: `words[codes]`, or without codes `words` itself.

    The words are valid UTF-8 without nulls, and need be neither distinct nor all in use. A slice
    shares them; any other selection lets go of those that it does not need.
    """

    dtype = np.dtype(object)
    ndim = 1

    def __init__(self, words: pa.Array, codes: NDArray | None = None) -> None:
        self.words = words if words.type == pa.large_string() else words.cast(pa.large_string())
        self.codes = None if codes is None else np.ascontiguousarray(codes, np.int32)
        self._word_keys: NDArray[np.int64] | None = None

    @classmethod
    def of(cls, ids: IdArray | Sequence[str]) -> Labels:
        return ids if isinstance(ids, Labels) else cls(pa.array(ids, pa.large_string()))

    def __len__(self) -> int:
        return len(self.words if self.codes is None else self.codes)

    @property
    def shape(self) -> tuple[int]:
        return (len(self),)

    @property
    def nbytes(self) -> int:
        offsets = self.buffers()[0]
        codes = 0 if self.codes is None else self.codes.nbytes
        return int(offsets[-1] - offsets[0]) + offsets.nbytes + codes

    def buffers(self) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
        """Word i is `data[offsets[i] : offsets[i + 1]]`."""
        if not len(self.words):
            return np.zeros(1, np.int64), np.empty(0, np.uint8)
        _, offsets, data = self.words.buffers()
        return (
            np.frombuffer(offsets, np.int64, len(self.words) + 1, 8 * self.words.offset),
            np.frombuffer(data or b"", np.uint8),
        )

    def __getitem__(self, which: Any) -> Any:
        if isinstance(which, int | np.integer):
            return self.words[int(which if self.codes is None else self.codes[which])].as_py()
        if isinstance(which, slice) and which.step in (None, 1):
            if self.codes is None:
                return Labels(self.words[which])
            return self.with_codes(self.codes[which])
        if self.codes is not None:
            return Labels(self.words, self.codes[which]).compacted()
        if isinstance(which, np.ndarray) and which.dtype == bool:
            which = np.flatnonzero(which)
        elif not isinstance(which, np.ndarray) or (len(which) and which.min() < 0):
            which = np.arange(len(self))[which]
        return Labels(self.words, which).compacted()

    take = __getitem__

    def with_codes(self, codes: NDArray) -> Labels:
        """Other labels from the same words, whose hashes they share."""
        labels = Labels(self.words, codes)
        labels._word_keys = self._word_keys
        return labels

    def compacted(self) -> Labels:
        """With no more words than labels."""
        if self.codes is None or len(self.codes) >= len(self.words):
            return self
        offsets = self.buffers()[0]
        if _decoded_bytes(offsets, self.codes) <= LONG_LABEL * len(self.codes):
            return Labels(self._decoded())
        used, codes = np.unique(self.codes, return_inverse=True)
        return Labels(Labels(self.words, used)._decoded(), codes)

    def _decoded(self) -> pa.Array:
        """A word for each label, without codes."""
        if self.codes is None:
            return self.words
        offsets, data = self.buffers()
        if (size := _decoded_bytes(offsets, self.codes)) < 0:
            raise IndexError(f"an index is past the {len(self.words)} labels")
        ends, decoded = np.zeros(len(self) + 1, np.int64), np.empty(size, np.uint8)
        _decode(offsets, data, self.codes, ends, decoded)
        buffers = [None, pa.py_buffer(ends), pa.py_buffer(decoded)]
        return pa.Array.from_buffers(pa.large_string(), len(self), buffers)

    def to_arrow(self) -> pa.Array:
        """A `string` for each label, or past 2 GB a `large_string`."""
        decoded = Labels(self._decoded())
        return (
            decoded.words.cast(pa.string()) if decoded.buffers()[0][-1] < 2**31 else decoded.words
        )

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray:
        few = self.compacted()
        words = few.words.to_numpy(zero_copy_only=False)
        return np.asarray(words if few.codes is None else words[few.codes], dtype)

    def astype(self, dtype: DTypeLike, copy: bool = True) -> NDArray:
        return np.asarray(self, dtype)

    def tolist(self) -> list[str]:
        return list(np.asarray(self))

    def __iter__(self) -> Iterator[str]:
        return iter(self.tolist())

    def __eq__(self, other: object) -> Any:
        return np.asarray(self) == other

    def __ne__(self, other: object) -> Any:
        return np.asarray(self) != other

    def __repr__(self) -> str:
        return f"Labels({len(self)})"

    def __reduce__(self) -> tuple[Any, ...]:
        """Arrow's own pickle of a slice holds all of its parent."""
        few = self.compacted()
        offsets, data = few.buffers()
        return _unpickled, (np.diff(offsets), data[offsets[0] : offsets[-1]], few.codes)

    @property
    def repeats_words(self) -> bool:
        """Then work on each word, spread by the codes, costs less than work on each label.

        Words that are hashed already are a dictionary, which the neighbouring blocks share.
        """
        if self.codes is None:
            return False
        return self._word_keys is not None or 2 * len(self.words) <= len(self.codes)

    def keys(self) -> NDArray[np.int64]:
        """A 63-bit hash of each label."""
        few = self.compacted() if self._word_keys is None else self
        return few.word_keys() if few.codes is None else clipped_take(few.word_keys(), few.codes)

    def word_keys(self) -> NDArray[np.int64]:
        if self._word_keys is not None:
            return self._word_keys
        offsets, data = self.buffers()
        keys = hash_words(offsets, data)
        if keys.min(initial=0) < 0:
            long = np.flatnonzero(keys < 0)
            texts = (data.data[offsets[at] : offsets[at + 1]] for at in long)
            digests = (hashlib.blake2b(text, digest_size=16).digest() for text in texts)
            # No UTF-8 holds the byte 255, so no short label reads the same.
            short = np.frombuffer(b"".join(b"\xff" + digest for digest in digests), np.uint8)
            keys[long] = hash_words(17 * np.arange(len(long) + 1), short)
        self._word_keys = None if self.codes is None else keys
        return keys

    def order(self) -> NDArray[np.intp]:
        """What sorts them by code point, as Python does."""
        decoded = Labels(self._decoded())
        heads = np.empty(len(self), np.uint64)
        _first_differing_bytes(*decoded.buffers(), heads)
        heads, order = sorted_with_order(heads)
        same = np.flatnonzero(heads[1:] == heads[:-1])
        if same.size:
            import pyarrow.compute as pc

            is_tied = np.zeros(len(self), bool)
            is_tied[same] = is_tied[same + 1] = True
            tied = order[is_tied]
            ranked = pc.sort_indices(Labels(decoded.words, tied)._decoded())
            order[is_tied] = tied[np.frombuffer(ranked.buffers()[1], np.int64, len(tied))]
        return order


# The ids on one axis of some entries: int64, or text as Python strings or as `Labels`.
IdArray: TypeAlias = NDArray | Labels


def _unpickled(lengths: NDArray, data: NDArray[np.uint8], codes: NDArray | None) -> Labels:
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    return Labels(pa.Array.from_buffers(pa.large_string(), len(lengths), buffers), codes)


def hash_labels(labels: IdArray) -> NDArray[np.int64]:
    """A 63-bit key for each string."""
    return Labels.of(labels).keys()


def join_labels(pieces: Sequence[IdArray]) -> Labels:
    held = [Labels.of(piece).compacted() for piece in pieces]
    if all(piece.codes is None for piece in held):
        return Labels(pa.concat_arrays([piece.words for piece in held]))
    starts: dict[int, int] = {}  # pieces of one block share their words
    words, codes, size = [], [], 0
    for piece in held:
        if id(piece.words) not in starts:
            starts[id(piece.words)] = size
            words.append(piece.words)
            size += len(piece.words)
        own = np.arange(len(piece), dtype=np.int32) if piece.codes is None else piece.codes
        codes.append(own + starts[id(piece.words)])
    return Labels(pa.concat_arrays(words), np.concatenate(codes))


@kernel
def _decoded_bytes(offsets: NDArray[np.int64], codes: NDArray[np.int32]) -> int:
    """Or -1, if a code names no word."""
    size = 0
    for code in codes:
        if not 0 <= code < len(offsets) - 1:
            return -1
        size += offsets[code + 1] - offsets[code]
    return size


@kernel
def _decode(offsets: NDArray, data: NDArray, codes: NDArray, ends: NDArray, out: NDArray) -> None:
    end = np.uint64(0)
    for at in range(len(codes)):
        start = np.uint64(offsets[codes[at]])
        length = np.uint64(offsets[codes[at] + 1]) - start
        for byte in range(length):
            out[end + byte] = data[start + byte]
        end += length
        ends[at + 1] = end


@kernel
def _first_differing_bytes(offsets: NDArray, data: NDArray, heads: NDArray[np.uint64]) -> None:
    """Of each word, the eight bytes after those that all words begin with."""
    shared = offsets[min(1, len(heads))] - offsets[0]
    for word in range(len(heads)):
        most, shared = min(shared, offsets[word + 1] - offsets[word]), 0
        while shared < most and data[offsets[word] + shared] == data[offsets[0] + shared]:
            shared += 1
    for word in range(len(heads)):
        head = np.uint64(0)
        for at in range(offsets[word] + shared, offsets[word] + shared + 8):
            head = head << np.uint64(8) | np.uint64(data[at] if at < offsets[word + 1] else 0)
        heads[word] = head
