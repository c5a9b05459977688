"""L1 norms by id, summed a block at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import is_text, join_ids, mixed_ids_error
from beam_sketch.core.errors import DataError
from beam_sketch.core.hashing import GOLDEN, mix
from beam_sketch.core.index import IdIndex, group_indices, grown
from beam_sketch.core.kernels import kernel
from beam_sketch.core.labels import Labels
from beam_sketch.core.sorting import sorted_with_order

# Every worker holds a weight for every row.
MAX_ROWS = 50_000_000
# At MAX_ROWS a shard is 50 MB.
NORM_SHARDS = 16
COLUMN_BUCKET_BITS = 21
_MAX_DIRECT_ID = 1 << 24


def refuse_too_many_rows(rows: int) -> None:
    if rows > MAX_ROWS:
        raise DataError(
            f"the matrix has more than {MAX_ROWS:,} distinct rows, too many to send a weight for "
            "each to every worker. If the columns are fewer, use --transpose; "
            "otherwise use --method l1, which needs no row norms."
        )


@dataclass(frozen=True, eq=False)
class Norms:
    """Positive norms, by distinct key. `labels` holds the text of text ids, where it was kept."""

    keys: NDArray[np.int64]
    values: NDArray[np.float64]
    labels: Any = None

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def ids(self) -> Any:
        return self.keys if self.labels is None else self.labels

    @property
    def nbytes(self) -> int:
        return 16 * len(self)

    def take(self, which: NDArray | slice) -> Norms:
        labels = None if self.labels is None else self.labels[which]
        return Norms(self.keys[which], self.values[which], labels)

    def shards(self) -> Iterator[Norms]:
        return map(self.take, group_indices(mix(self.keys) % np.uint64(NORM_SHARDS), NORM_SHARDS))


def add_norms(pieces: Sequence[Norms]) -> Norms:
    """The sum of the pieces, sorted by key."""
    pieces = [piece for piece in pieces if len(piece)]
    if not pieces:
        return Norms(np.empty(0, np.int64), np.empty(0))
    labels = [piece.labels for piece in pieces if piece.labels is not None]
    if 0 < len(labels) < len(pieces):
        raise mixed_ids_error("row")
    keys, order = sorted_with_order(np.concatenate([piece.keys for piece in pieces]))
    starts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
    with np.errstate(over="ignore"):
        values = np.add.reduceat(np.concatenate([piece.values for piece in pieces])[order], starts)
    if np.isinf(values.max()):
        raise DataError(
            "the magnitudes of a row or column add up to more than 1.8e308, which float64 cannot "
            "hold. Divide all values by a constant."
        )
    return Norms(keys[starts], values, join_ids(labels)[order[starts]] if labels else None)


class NormAccumulator:
    """Adds magnitudes by key: in a plain array while keys are small, else in a hash table."""

    def __init__(self) -> None:
        self._seen = 0
        self._direct = np.zeros(0)
        self._index = IdIndex()
        self._indexed = np.zeros(0)
        self._labels: list[Any] = []
        self._word_keys, self._word_sums = np.empty(0, np.int64), np.empty(0)

    def add(self, keys: NDArray[np.int64], values: NDArray[np.float64], ids: Any = None) -> None:
        """Pass the `ids` that the keys stand for to keep their text."""
        self._seen += len(keys)
        keys, values = np.ascontiguousarray(keys), np.ascontiguousarray(values)
        labels = ids if ids is not None and is_text(ids) else None
        if labels is None and (done := _add_magnitudes(self._direct, keys, values)):
            keys, values = keys[done:], values[done:]
        if not len(keys):
            return
        if labels is None and (largest := keys.max()) < min(_MAX_DIRECT_ID, 512 * self._seen):
            self._direct = grown(self._direct, largest + 1)
            _add_magnitudes(self._direct, keys, values)
            return
        numbers, firsts = self._index.number(keys)
        refuse_too_many_rows(len(self._index))
        self._indexed = grown(self._indexed, len(self._index) + 1)
        _add_magnitudes(self._indexed, numbers, values)
        if labels is not None and len(firsts):
            self._labels.append(labels[firsts])

    def add_by_word(self, labels: Labels, values: NDArray[np.float64]) -> None:
        """As `add`, with one look-up for each word of a dictionary. No value is zero."""
        if labels.word_keys() is not self._word_keys:
            self._add_word_sums()
            self._word_keys, self._word_sums = labels.word_keys(), np.zeros(len(labels.words))
        _add_magnitudes(self._word_sums, labels.codes, np.ascontiguousarray(values))

    def _add_word_sums(self) -> None:
        used = np.flatnonzero(self._word_sums != 0)
        self.add(self._word_keys[used], self._word_sums[used])
        self._word_keys, self._word_sums = np.empty(0, np.int64), np.empty(0)

    def pieces(self) -> list[Norms]:
        """What `add_norms` makes the norms of."""
        self._add_word_sums()
        direct = np.flatnonzero(self._direct)
        used = slice(1, len(self._index) + 1)
        labels = join_ids(self._labels) if self._labels else None
        if labels is not None and len(labels) < len(self._index):
            raise mixed_ids_error("row")
        return [
            Norms(direct, self._direct[direct]),
            Norms(self._index.ids, self._indexed[used], labels),
        ]


@kernel
def _add_magnitudes(sums: NDArray, keys: NDArray, values: NDArray) -> int:
    """Stops at the first key that is past the sums, and tells how far it got."""
    for at in range(len(keys)):
        key = np.uint64(keys[at])
        if key >= np.uint64(len(sums)):
            return at
        sums[key] += abs(values[at])
    return len(keys)


def column_buckets(keys: NDArray[np.int64]) -> NDArray[np.int64]:
    """Folds column keys into 2**21 buckets, so that column norms take bounded memory.

    Small ids are their own bucket, and neighbours stay neighbours, which suits the cache.
    """
    bits = np.uint64(COLUMN_BUCKET_BITS)
    if keys.max(initial=0) >> COLUMN_BUCKET_BITS == 0:
        return keys
    offset = keys.view(np.uint64) >> bits
    offset *= GOLDEN
    offset >>= np.uint64(64) - bits
    offset += keys.view(np.uint64)
    offset &= np.uint64((1 << COLUMN_BUCKET_BITS) - 1)
    return offset.view(np.int64)
