"""Blocks: the unit in which entries move, so that no step handles them one at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.errors import DataError
from beam_sketch.core.hashing import hash_records
from beam_sketch.core.labels import IdArray, Labels, hash_labels, join_labels

MAX_ID = 2**63 - 1
# Entries in a block that we cut: 24 MB with integer ids.
BLOCK_ENTRIES = 1 << 20


def is_text(ids: IdArray) -> bool:
    return bool(ids.dtype == object)


def join_ids(pieces: Sequence[Any]) -> Any:
    return join_labels(pieces) if is_text(pieces[0]) else np.concatenate(pieces)


class Source:
    """Something that gives blocks: a block itself, or a split of a file that loads its own."""

    def blocks(self, rows_only: bool = False) -> Iterator[Block]:
        """The entries, valid and in bounded pieces. Every call gives the same ones.

        With `rows_only` the caller needs no more of `col` than its kind (integer or text) and
        its largest id among the non-zero entries. A reader that knows those may skip the
        column and give `np.broadcast_to(largest id or "", length)` instead.
        """
        raise NotImplementedError


class Block(Source):
    """Entries of a matrix, as three NumPy arrays of one length. Treat them as read-only.

    Attributes:
        row, col: int64 ids from 0, or object arrays of `str`.
        value: finite float64 numbers.
        shape: the matrix is at least this large, whatever ids occur (from a header, say).
        skipped: how many invalid records the reader dropped on the way to this block.
    """

    def __init__(
        self,
        row: Any,
        col: Any,
        value: NDArray[np.float64],
        *,
        shape: tuple[int, int] = (0, 0),
        skipped: int = 0,
        _keys: tuple[NDArray[np.int64] | None, NDArray[np.int64] | None] = (None, None),
    ) -> None:
        self.row, self.col, self.value = row, col, value
        self.shape, self.skipped = shape, skipped
        # Within the library text ids may be `Labels`; see `spelled_out`. Their keys are kept.
        self._keys = list(_keys)

    @classmethod
    def empty(cls, shape: tuple[int, int] = (0, 0), skipped: int = 0) -> Block:
        no_ids = np.empty(0, np.int64)
        return cls(no_ids, no_ids, np.empty(0), shape=shape, skipped=skipped)

    @property
    def row_key(self) -> NDArray[np.int64]:
        """The row ids as integers: themselves, or a hash of each label."""
        return self._key(0, self.row)

    @property
    def col_key(self) -> NDArray[np.int64]:
        return self._key(1, self.col)

    def _key(self, axis: int, ids: NDArray) -> NDArray[np.int64]:
        if not is_text(ids):
            return ids
        keys = self._keys[axis]
        if keys is None:
            keys = self._keys[axis] = hash_labels(ids)
        return keys

    def hashes(self) -> NDArray[np.uint64]:
        return hash_records(self.row_key, self.col_key, self.value)

    @property
    def nbytes(self) -> int:
        return self.row.nbytes + self.col.nbytes + self.value.nbytes

    def __len__(self) -> int:
        return len(self.value)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Block)
            and (self.shape, self.skipped) == (other.shape, other.skipped)
            and np.array_equal(self.row, other.row)
            and np.array_equal(self.col, other.col)
            and np.array_equal(self.value, other.value)
        )

    def __repr__(self) -> str:
        return f"Block({len(self)} entries)"

    def blocks(self, rows_only: bool = False) -> Iterator[Block]:
        yield self

    def take(self, which: Any) -> Block:
        """The entries at a slice, a mask or indices. `skipped` stays behind."""
        row_key, col_key = (None if keys is None else keys[which] for keys in self._keys)
        return Block(
            self.row[which],
            self.col[which],
            self.value[which],
            shape=self.shape,
            _keys=(row_key, col_key),
        )

    def slices(self, size: int) -> Iterator[Block]:
        """Views of at most `size` entries, the first of which carries `skipped`."""
        if len(self) <= size:
            yield self
            return
        for start in range(0, len(self), size):
            piece = self.take(slice(start, start + size))
            piece.skipped = 0 if start else self.skipped
            yield piece

    def spelled_out(self) -> Block:
        """With text ids as Python strings, as a user's code gets them."""
        row, col = (
            np.asarray(ids) if isinstance(ids, Labels) else ids for ids in (self.row, self.col)
        )
        keys = self._keys[0], self._keys[1]
        return Block(row, col, self.value, shape=self.shape, skipped=self.skipped, _keys=keys)

    def transposed(self) -> Block:
        return Block(
            self.col,
            self.row,
            self.value,
            shape=(self.shape[1], self.shape[0]),
            skipped=self.skipped,
            _keys=(self._keys[1], self._keys[0]),
        )


def mixed_ids_error(axis: str) -> DataError:
    return DataError(
        f"some {axis} ids are integers and others are text. "
        f"Give every {axis} id one type, for example with str()."
    )


def concatenate(blocks: Sequence[Block]) -> Block:
    """One block of all the entries."""
    shape = (
        max((block.shape[0] for block in blocks), default=0),
        max((block.shape[1] for block in blocks), default=0),
    )
    skipped = sum(block.skipped for block in blocks)
    filled = [block for block in blocks if len(block)]
    if not filled:
        return Block.empty(shape, skipped)
    ids, keys = [], []
    for axis, name in enumerate(("row", "col")):
        arrays = [getattr(block, name) for block in filled]
        if len({is_text(array) for array in arrays}) > 1:
            raise mixed_ids_error(name)
        ids.append(join_ids(arrays))
        known = [key for block in filled if (key := block._keys[axis]) is not None]
        keys.append(np.concatenate(known) if len(known) == len(filled) else None)
    value = np.concatenate([block.value for block in filled])
    return Block(ids[0], ids[1], value, shape=shape, skipped=skipped, _keys=(keys[0], keys[1]))
