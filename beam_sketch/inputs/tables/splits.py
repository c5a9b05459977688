"""Splits: small descriptions of a piece of a file, which load their own blocks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from threading import Event
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block, Source, is_text
from beam_sketch.core.errors import DataError
from beam_sketch.core.name_lists import NameList
from beam_sketch.files.identity import InputFile
from beam_sketch.files.streams import read_ahead
from beam_sketch.inputs.names import only_features
from beam_sketch.inputs.reading import Reading
from beam_sketch.inputs.tables.arrow_entries import labels_of_integers
from beam_sketch.inputs.tables.column_roles import Roles
from beam_sketch.inputs.tables.read_options import ReadOptions

# How much one split covers: bytes of a text or .npy file, or records of a Parquet file.
SPLIT_BYTES = 32 << 20
SPLIT_RECORDS = 2 << 20
# Entries in a block that a reader cuts: enough to hide the cost of each block, in a few megabytes.
BATCH_ENTRIES = 1 << 18


class Placement(NamedTuple):
    """Where the ids of one file go in a matrix that several make side by side.

    Attributes:
        moves: for each axis, a number to add, or the new id of each as the bytes of int64s.
        shape: of the whole matrix.
    """

    moves: tuple[int | bytes, int | bytes]
    shape: tuple[int, int]

    def moved(self, ids: NDArray[np.int64], axis: int) -> NDArray[np.int64]:
        move = self.moves[axis]
        if isinstance(move, bytes):
            return np.frombuffer(move, np.int64)[ids]
        return ids + move if move else ids


class FileFacts(NamedTuple):
    """What a file's top tells, for combining it with others and for telling how it was read.

    Attributes:
        column_names: the row, column and value columns of a table, as the file spells them.
        notes: short phrases for the line on how the input was read.
        warnings: sentences on what may be misread, which name the mend but not the file.
        names: those of the whole file's rows and columns.
        cell_axis: the axis along which samples differ, where the format tells.
    """

    column_names: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    names: tuple[NameList | None, NameList | None] = (None, None)
    cell_axis: int | None = None


@dataclass(frozen=True, kw_only=True)
class Split(Source):
    """A piece of a file. A format subclasses it and gives `read`.

    Rows and columns here are those of the file, before `options.transpose`.

    Attributes:
        size: the bytes on disk that it covers.
        start: where it begins, in the format's own unit. Orders the splits of a file.
        text: whether the row ids and the column ids are text.
        shape: what the file declares, or 0.
        roles: the columns that were chosen, where the file is a table.
        observations: how many columns it holds, where they have no ids but are numbered on.
        first_col: the number of the first of those.
        alone: it is most of the input, so a spare core can decode ahead of the caller.
        is_top: for a preview, it stands for its whole file and gives only the first records.
        format: the name of its format, for the line on how the input was read.
        facts: what planning needs to know of its file, and reading does not.
        placement: among other files, unless they simply add up.
        reading: of the whole input. Only its first split has it.
        origin: the part of that reading which every split has.
    """

    file: InputFile
    options: ReadOptions
    size: int
    start: int = 0
    text: tuple[bool, bool] = (False, False)
    shape: tuple[int, int] = (0, 0)
    roles: Roles | None = None
    observations: int = 0
    first_col: int = 0
    alone: bool = False
    is_top: bool = False
    format: str = ""
    facts: FileFacts = field(default_factory=FileFacts)
    placement: Placement | None = None
    reading: Reading | None = None
    origin: Reading | None = None

    @property
    def path(self) -> str:
        return self.file.path

    @property
    def files(self) -> tuple[InputFile, ...]:
        """More than one where small files are packed into one split."""
        return (self.file,)

    def read(self, spare_axis: int | None) -> Iterator[Block]:
        """The valid entries. The ids on `spare_axis` may be left out, as `Source` allows."""
        raise NotImplementedError

    def surveyed(self, abandoned: Event | None = None) -> Self:
        """This split, with whatever `settle` must know of its content.

        Once `abandoned` is set the result is of no use, and a long scan stops.
        """
        return self

    @classmethod
    def settle_file(cls, splits: Sequence[Self]) -> Sequence[Self]:
        """The surveyed splits of one file, in order, once each has learnt from the others."""
        return splits

    def blocks(self, rows_only: bool = False) -> Iterator[Block]:
        self.file.check_unchanged()
        feature_type = self.options.feature_type
        spare_axis = int(not self.options.transpose) if rows_only and not feature_type else None
        blocks: Iterator[Block] = map(self._finished, self.read(spare_axis))
        if feature_type and self.origin:
            blocks = only_features(blocks, self.origin.axis_names, feature_type)
        empty = True
        try:
            for block in read_ahead(blocks) if self.alone else blocks:
                if len(block) or block.skipped:
                    empty = False
                    yield block
        except DataError:
            # A file that is being rewritten looks damaged, which is not the cause.
            self.file.check_unchanged()
            raise
        self.file.check_unchanged()
        if empty:
            yield self._finished(Block.empty())

    def _finished(self, block: Block) -> Block:
        ids, keys = [block.row, block.col], list(block._keys)
        for axis in (0, 1):
            if self.placement and not is_text(ids[axis]):
                ids[axis] = self.placement.moved(ids[axis], axis)
            if self.text[axis] and not is_text(ids[axis]):
                ids[axis], keys[axis] = labels_of_integers(ids[axis])
        cols = self.first_col + self.observations if self.observations else self.shape[1]
        rows, cols = self.placement.shape if self.placement else (self.shape[0], cols)
        block = Block(
            ids[0],
            ids[1],
            np.ascontiguousarray(block.value),
            shape=(0 if self.text[0] else rows, 0 if self.text[1] else cols),
            skipped=block.skipped,
            _keys=(keys[0], keys[1]),
        )
        return block.transposed() if self.options.transpose else block
