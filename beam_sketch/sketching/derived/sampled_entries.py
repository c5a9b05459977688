"""A sketch's entries in the form that sums and products are fastest on, in bounded memory."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.hashing import mix
from beam_sketch.core.index import IdIndex
from beam_sketch.core.sketch_part import SketchPart
from beam_sketch.passes.scratch_list import ScratchList

# In a sketch of more entries than this, ids share half as many numbers.
EXACT_ENTRIES = 1 << 24


class EntryChunk(NamedTuple):
    """`row` and `col` are numbers from 1. `deviation` has a random sign, which its cell fixes."""

    row: NDArray[np.int32]
    col: NDArray[np.int32]
    value: NDArray[np.float64]
    deviation: NDArray[np.float64]


class SampledEntries:
    """The entries of B, from one look at each part.

    Ids that share a number do so with random signs, which keeps the mean of B Bᵀ.

    Attributes:
        scale: a power of two that brings the largest value or deviation near 1.
    """

    def __init__(self, parts: Iterable[SketchPart], entries: int) -> None:
        self._buckets = EXACT_ENTRIES // 2 if entries > EXACT_ENTRIES else 0
        self._indexes = IdIndex(), IdIndex()
        self._largest = 0.0
        self.chunks = ScratchList(
            self._measured(self.chunk_of(part)) for part in parts if len(part)
        )
        self.scale = math.ldexp(1, min(-math.frexp(self._largest)[1], 1023))

    def _measured(self, chunk: EntryChunk) -> EntryChunk:
        sizes = np.abs(chunk.value).max(), np.abs(chunk.deviation).max()
        self._largest = max(self._largest, *map(float, sizes))
        return chunk

    def chunk_of(self, part: SketchPart) -> EntryChunk:
        block, numbers = part.held_block(), []
        value = np.ascontiguousarray(block.value)
        for index, keys in zip(self._indexes, (block.row_key, block.col_key), strict=True):
            if self._buckets:
                hashes = mix(keys).view(np.int64)
                value, keys = np.where(hashes < 0, -value, value), hashes % self._buckets
            numbers.append(index.number(keys)[0])
        # The same for a cell and its mirror image, whose errors are equal in a symmetric sketch.
        signs = mix(mix(block.row_key) + mix(block.col_key)).view(np.int64)
        return EntryChunk(numbers[0], numbers[1], value, np.copysign(part.deviations(), signs))

    def keys(self, axis: int) -> NDArray[np.int64]:
        """The key of each number. Unlike the numbers, keys do not follow the order of the parts."""
        return np.append(0, self._indexes[axis].ids)

    def zeros(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """A number for each row, and one for each column."""
        rows, columns = (np.zeros(len(index) + 1) for index in self._indexes)
        return rows, columns
