"""What a pass saw of the matrix: enough to size the sketch and to compare two passes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block, is_text, mixed_ids_error
from beam_sketch.core.hashing import fingerprint_of
from beam_sketch.core.kernels import kernel


@dataclass(frozen=True)
class Summary:
    """Summaries add up, in any order, to exactly the same summary.

    Attributes:
        records: the entries that are not zero.
        shape: covers every declared shape and integer id, those of explicit zeros too.
        columns: the largest integer column id of a record, plus 1.
        text: whether row and column ids are text; None before the first entry.
        checksum: of the records' rows and values, which is all that a norms pass reads.
        fingerprint: of the whole records, where it was asked for. It tells matrices apart.
    """

    records: int = 0
    shape: tuple[int, int] = (0, 0)
    columns: int = 0
    text: tuple[bool, bool] | None = None
    skipped: int = 0
    checksum: int = 0
    fingerprint: int = 0

    def __add__(self, other: Summary) -> Summary:
        if self.text and other.text and self.text != other.text:
            raise mixed_ids_error("row" if self.text[0] != other.text[0] else "col")
        return Summary(
            self.records + other.records,
            (max(self.shape[0], other.shape[0]), max(self.shape[1], other.shape[1])),
            max(self.columns, other.columns),
            self.text or other.text,
            self.skipped + other.skipped,
            (self.checksum + other.checksum) % 2**64,
            (self.fingerprint + other.fingerprint) % 2**64,
        )

    @property
    def n(self) -> int:
        """The paper's n, in a form that depends on the entries alone."""
        return self.records if self.text and self.text[1] else min(self.columns, self.records)


def _extent(ids: NDArray) -> int:
    if is_text(ids) or not len(ids):
        return 0
    is_placeholder = ids.strides == (0,)
    return int(ids[0] if is_placeholder else ids.max()) + 1


def summarise(block: Block, fingerprint: bool = False) -> tuple[Block, Summary]:
    """The block without its explicit zeros, and its summary."""
    if not len(block):
        return block, Summary(shape=block.shape, skipped=block.skipped)
    skipped, text = block.skipped, (is_text(block.row), is_text(block.col))
    zeros, largest_row, checksum = _census(block)
    columns = _extent(block.col)
    shape = (max(block.shape[0], 0 if text[0] else largest_row + 1), max(block.shape[1], columns))
    if zeros:
        block = block.take(np.flatnonzero(block.value))
        columns, checksum = _extent(block.col), _census(block)[2]
    mark = fingerprint_of(block.hashes()) if fingerprint else 0
    return block, Summary(len(block), shape, columns, text, skipped, checksum, mark)


def _census(block: Block) -> list[int]:
    """The number of zeros, the largest row key and the checksum."""
    found = np.zeros(3, np.uint64)
    row, value = (np.ascontiguousarray(one).view(np.uint64) for one in (block.row_key, block.value))
    _take_census(row, value, found)
    return found.tolist()


@kernel
def _take_census(row: NDArray[np.uint64], value: NDArray[np.uint64], found: NDArray) -> None:
    zeros = largest = checksum = np.uint64(0)
    for at in range(len(row)):
        zeros += np.uint64(value[at] << np.uint64(1) == 0)
        largest = max(largest, row[at])
        checksum += row[at] + value[at]
    found[0], found[1], found[2] = zeros, largest, checksum
