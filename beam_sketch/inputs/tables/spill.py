"""Keeps the blocks of a split in the scratch file, so that later passes need not parse it again.

Where there is no scratch file, or no room in it, the split is simply parsed again.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block, is_text
from beam_sketch.core.buffers import labels_of
from beam_sketch.core.errors import DataError
from beam_sketch.core.labels import Labels
from beam_sketch.files.scratch import Handle, current_scratch
from beam_sketch.inputs.tables.validator import are_rejects_heard

# The index takes memory for each split, so tiny ones stay out of it.
LEAST_BYTES = 1 << 15


class Spill:
    """The blocks of one split of `size` bytes. Nobody sees them until they are complete."""

    def __init__(self, size: int) -> None:
        self._scratch = current_scratch() if size >= LEAST_BYTES else None
        self._blocks: list[Handle] = []

    @property
    def is_open(self) -> bool:
        return self._scratch is not None

    def add(self, block: Block) -> None:
        if self._scratch is None:
            return
        arrays = _id_arrays(block.row), _id_arrays(block.col), _narrowed(block.value)
        try:
            self._blocks += self._scratch.put([(*arrays, block.skipped)])
        except DataError:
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
    # Kept blocks no longer tell which records were dropped.
    if scratch and key in scratch.index and not are_rejects_heard():
        yield from (_restored(handle, spare_axis) for handle in scratch.index[key])
        return
    spill = Spill(size)
    for block in parse():
        spill.add(block)
        yield block
    spill.complete(key)


def _id_arrays(ids: Any) -> list[NDArray]:
    """One array of integers, or the lengths and bytes of labels."""
    if not is_text(ids):
        return [_narrowed_ids(ids)]
    labels = Labels.of(ids)
    offsets, data = (labels if labels.codes is None else Labels(labels.to_arrow())).buffers()
    return [_narrowed_ids(np.diff(offsets)), data[offsets[0] : offsets[-1]]]


def _narrowed_ids(ids: NDArray[np.int64]) -> NDArray:
    return np.ascontiguousarray(ids, np.min_scalar_type(ids.max(initial=0)))


def _narrowed(values: NDArray[np.float64]) -> NDArray:
    """In half the bytes, if that loses nothing."""
    with np.errstate(over="ignore"):
        fits = all((some.astype(np.float32) == some).all() for some in (values[:16], values))
    return np.ascontiguousarray(values, np.float32 if fits else np.float64)


def _restored(handle: Handle, spare_axis: int | None) -> Block:
    *axes, value, skipped = handle.get()
    ids: list[Any] = []
    for axis, (numbers, *text) in enumerate(axes):
        if not text:
            ids.append(numbers.astype(np.int64))
        elif axis == spare_axis:
            ids.append(np.broadcast_to(np.array("", object), len(value)))
        else:
            offsets = np.append(0, numbers).astype(np.int64, copy=False)
            ids.append(labels_of(np.cumsum(offsets, out=offsets), *text))
    return Block(ids[0], ids[1], value.astype(np.float64, copy=False), skipped=skipped)
