"""Keeps the blocks of a split in the scratch file, so that later passes need not parse it again.

Where there is no scratch file, or no room in it, the split is simply parsed again.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block, is_text
from beam_sketch.core.labels import Labels
from beam_sketch.files.scratch import Scratch, Stored, current_scratch

# The index takes memory for each split, so tiny ones stay out of it.
LEAST_BYTES = 1 << 15


class _Spilled(NamedTuple):
    """Each of `ids` is one array of integers, or the keys, offsets and bytes of labels."""

    ids: list[list[Stored]]
    value: Stored
    skipped: int


class Spill:
    """The blocks of one split of `size` bytes. Nobody sees them until they are complete."""

    def __init__(self, size: int) -> None:
        self._scratch = current_scratch() if size >= LEAST_BYTES else None
        self._blocks: list[_Spilled] = []

    @property
    def is_open(self) -> bool:
        return self._scratch is not None

    def add(self, block: Block) -> None:
        if self._scratch is None:
            return
        write = self._scratch.write
        try:
            ids = [list(map(write, _id_arrays(block, axis))) for axis in (0, 1)]
            self._blocks.append(_Spilled(ids, write(_narrowed(block.value)), block.skipped))
        except OSError:
            self.abandon()

    def abandon(self) -> None:
        self._scratch = None

    def complete(self, key: Hashable) -> None:
        if self._scratch is not None:
            self._scratch.index[key] = self._blocks


def replayed(
    key: Hashable, size: int, parse: Callable[[], Iterator[Block]], spare_axis: int | None
) -> Iterator[Block]:
    """What `parse` gives, which runs only if its blocks are not yet kept under `key`."""
    scratch = current_scratch()
    if scratch and key in scratch.index:
        yield from (_restored(scratch, spilled, spare_axis) for spilled in scratch.index[key])
        return
    spill = Spill(size)
    for block in parse():
        spill.add(block)
        yield block
    spill.complete(key)


def _id_arrays(block: Block, axis: int) -> list[NDArray]:
    ids, keys = (block.col, block.col_key) if axis else (block.row, block.row_key)
    if not is_text(ids):
        return [_narrowed(ids)]
    offsets, data = Labels(Labels.of(ids).to_arrow()).buffers()
    return [keys, _narrowed(offsets - offsets[0]), data[offsets[0] : offsets[-1]]]


def _narrowed(numbers: NDArray) -> NDArray:
    """In half the bytes, if that loses nothing. Ids are never negative."""
    if numbers.dtype.kind == "i":
        narrow = numbers.astype(np.int32) if numbers.max(initial=0) < 2**31 else numbers
        return np.ascontiguousarray(narrow)
    with np.errstate(over="ignore"):
        fits = all((some.astype(np.float32) == some).all() for some in (numbers[:16], numbers))
    return np.ascontiguousarray(numbers, np.float32 if fits else np.float64)


def _restored(scratch: Scratch, spilled: _Spilled, spare_axis: int | None) -> Block:
    value = scratch.read(spilled.value).astype(np.float64, copy=False)
    ids: list[Any] = []
    keys: list[Any] = [None, None]
    for axis, (numbers, *text) in enumerate(spilled.ids):
        if not text:
            ids.append(scratch.read(numbers).astype(np.int64, copy=False))
        elif axis == spare_axis:
            ids.append(np.broadcast_to(np.array("", object), len(value)))
        else:
            offsets, data = map(scratch.read, text)
            buffers = [None, pa.py_buffer(offsets.astype(np.int64)), pa.py_buffer(data)]
            ids.append(Labels(pa.Array.from_buffers(pa.large_string(), len(value), buffers)))
            keys[axis] = scratch.read(numbers)
    return Block(ids[0], ids[1], value, skipped=spilled.skipped, _keys=(keys[0], keys[1]))
