"""A run: some records in scratch, sorted into buckets by a hash of their column.

It begins with its own index, so a range of buckets can be read with nothing but its handle.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block
from beam_sketch.core.hashing import GOLDEN
from beam_sketch.core.kernels import kernel
from beam_sketch.files.scratch import Bytes, Handle, Scratch
from beam_sketch.passes.columns.label_dictionary import HEAD, LabelDictionary

BUCKET_BITS = 12
BUCKETS = 1 << BUCKET_BITS


@kernel
def _prefix(key: int, bits: int) -> int:
    mixed = np.uint64(key) * GOLDEN
    mixed = (mixed ^ (mixed >> np.uint64(32))) * GOLDEN
    return np.int64(mixed >> np.uint64(64 - bits))  # type: ignore[return-value]


@kernel
def _bucket(key: int, depth: int) -> int:
    """The bits of the hash that follow the first `depth`."""
    return _prefix(key, depth + BUCKET_BITS) & (BUCKETS - 1)


@kernel
def hash_prefixes(keys: NDArray[np.int64], bits: int) -> NDArray[np.int64]:
    prefixes = np.empty(len(keys), np.int64)
    for at in range(len(keys)):
        prefixes[at] = _prefix(keys[at], bits)
    return prefixes


def buckets_of(keys: NDArray[np.int64], depth: int = 0) -> NDArray[np.uint16]:
    prefixes = hash_prefixes(np.ascontiguousarray(keys), depth + BUCKET_BITS)
    return (prefixes & (BUCKETS - 1)).astype(np.uint16)


@kernel
def _count(
    row: NDArray, col: NDArray, value: NDArray, depth: int, counts: NDArray, wide: NDArray
) -> None:
    """Counts each bucket's records, and marks the fields that need more than 32 bits."""
    rows, cols, inexact = 0, 0, False
    for at in range(len(col)):
        counts[_bucket(col[at], depth)] += 1
        rows |= row[at]
        cols |= col[at]
        inexact |= np.float32(value[at]) != value[at]
    wide[0] |= rows >> 32 != 0
    wide[1] |= cols >> 32 != 0
    wide[2] |= inexact


@kernel
def _pack(
    row: NDArray,
    col: NDArray,
    value: NDArray,
    depth: int,
    wide: NDArray,
    cursors: NDArray,
    words: NDArray,
) -> None:
    """Copies each record to its bucket's cursor. `wide` says which fields take two words."""
    col_at = 1 + wide[0]
    value_at = col_at + 1 + wide[1]
    for at in range(len(col)):
        bucket = _bucket(col[at], depth)
        to = cursors[bucket]
        cursors[bucket] = to + 1
        words[to, 0], words[to, col_at] = row[at], col[at]
        if wide[0]:
            words[to, 1] = row[at] >> 32
        if wide[1]:
            words[to, col_at + 1] = col[at] >> 32
        if wide[2]:
            bits = np.float64(value[at]).view(np.int64)
            words[to, value_at], words[to, value_at + 1] = bits, bits >> 32
        else:
            words[to, value_at] = np.float32(value[at]).view(np.uint32)


# An array's bytes, and where each bucket starts in them.
_Section = tuple[Bytes, NDArray[np.int64]]


def _record_section(blocks: Sequence[Block], depth: int) -> tuple[_Section, np.dtype]:
    fields = [[np.ascontiguousarray(f) for f in (b.row, b.col, b.value)] for b in blocks]
    starts, wide = np.zeros(BUCKETS + 1, np.int64), np.zeros(3, np.int64)
    for arrays in fields:
        _count(*arrays, depth, starts[1:], wide)
    np.cumsum(starts, out=starts)
    words, cursors = np.empty((starts[-1], 3 + wide.sum()), "<u4"), starts.copy()
    for arrays in fields:
        _pack(*arrays, depth, wide, cursors, words)
    kinds = ("<u4", "<i8")[wide[0]], ("<u4", "<i8")[wide[1]], ("<f4", "<f8")[wide[2]]
    dtype = np.dtype(list(zip(("row", "col", "value"), kinds, strict=True)))
    return (words.reshape(-1).view(np.uint8), starts * dtype.itemsize), dtype


def _label_sections(labels: LabelDictionary, depth: int) -> list[_Section]:
    buckets = buckets_of(labels.keys, depth)
    heads, data = labels.packed(np.argsort(buckets, kind="stable"))
    starts = np.concatenate([[0], np.cumsum(np.bincount(buckets, minlength=BUCKETS))])
    byte_starts = np.concatenate([[0], np.cumsum(heads["length"])])[starts]
    return [(heads.view(np.uint8), starts * HEAD.itemsize), (data, byte_starts)]


@dataclass(frozen=True, slots=True)
class Run:
    """Its `sections` are the records and, for text columns, their labels' heads and bytes."""

    handle: Handle
    dtype: np.dtype
    sections: int
    size: int

    @classmethod
    def stored(
        cls, scratch: Scratch, blocks: Sequence[Block], labels: LabelDictionary, depth: int
    ) -> tuple[Run, NDArray[np.int64]]:
        """Of blocks with keys for ids. Also gives the number of records in each bucket."""
        records, dtype = _record_section(blocks, depth)
        sections = [records, *(_label_sections(labels, depth) if len(labels) else ())]
        index = np.stack([starts for _, starts in sections], axis=1)
        index += index.nbytes + np.cumsum(index[-1]) - index[-1]
        handle = scratch.put_bytes(index.reshape(-1).view(np.uint8), *(s[0] for s in sections))
        counts = np.diff(records[1]) // dtype.itemsize
        return cls(handle, dtype, len(sections), int(counts.sum())), counts

    def _offsets(self, cuts: Sequence[int]) -> list[list[int]]:
        """For each section, where these buckets start."""
        line = 8 * self.sections
        index = self.handle.read(cuts[0] * line, (cuts[-1] + 1) * line).view(np.int64)
        return index.reshape(-1, self.sections)[np.subtract(cuts, cuts[0])].T.tolist()

    def records(self, cuts: Sequence[int]) -> list[NDArray]:
        """Those of the buckets between each two cuts."""
        offsets = self._offsets(cuts)[0]
        data, spans = self.handle.read(offsets[0], offsets[-1]), itertools.pairwise(offsets)
        return [data[low - offsets[0] : high - offsets[0]].view(self.dtype) for low, high in spans]

    def labels(self, first: int, stop: int) -> LabelDictionary:
        if self.sections == 1:
            return LabelDictionary.joined([])
        heads, data = (self.handle.read(*span) for span in self._offsets([first, stop])[1:])
        return LabelDictionary.unpacked(heads.view(HEAD), data)


def as_block(records: Sequence[NDArray]) -> Block:
    def field(name: str, dtype: type) -> NDArray:
        return np.concatenate([some[name] for some in records], dtype=dtype)

    return Block(field("row", np.int64), field("col", np.int64), field("value", np.float64))
