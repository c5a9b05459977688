"""Lines of numbers under a header that declares their count and the matrix's shape."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from threading import Event
from typing import Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.core.blocks import MAX_ID, Block
from beam_sketch.core.buffers import from_numpy
from beam_sketch.core.errors import DataError
from beam_sketch.inputs.tables.arrow_entries import AXES, read_ids, read_values
from beam_sketch.inputs.tables.validator import RecordValidator, shown
from beam_sketch.inputs.text.lines import Chunk, Line, LineSplit
from beam_sketch.inputs.text.plain_cells import column_plan, parse_plain
from beam_sketch.inputs.text.text_cells import SPACES, count_uncommented, uncommented


def declared_sizes(path: str, line: Line, meanings: Sequence[str]) -> list[int]:
    """The whole numbers on a line of a header."""
    words = line.text.split(None, len(meanings))
    where = f"{path}, line {line.number}"
    if len(words) != len(meanings) or not all(word.isdecimal() for word in words):
        raise DataError(
            f"{where}: expected the number of {', '.join(meanings)}, "
            f"but found {shown(line.text.strip())}. Mend the header, or check --format."
        )
    if any(len(word) > 30 or int(word) > MAX_ID for word in words):
        raise DataError(f"{where}: the header declares a size past 2^63 - 1. Mend the header.")
    return [int(word) for word in words]


@dataclass(frozen=True, kw_only=True)
class CountedSplit(LineSplit):
    """Each record is an index from 1 for each of `axes`, and then a value if `has_values`.

    Attributes:
        declared: how many records the header promises for the whole file.
        records, first_record: how many this split holds, and how many come before it.
    """

    declared: int
    axes: tuple[int, ...]
    has_values: bool = True
    records: int = 0
    first_record: int = 0

    def surveyed(self, abandoned: Event | None = None) -> Self:
        # A file in one piece is counted as it is read, which saves decompressing it once more.
        return self if self.stop is None else super().surveyed(abandoned)

    def scanned(self, chunks: Iterator[Chunk]) -> Self:
        return replace(self, records=sum(map(count_uncommented, chunks)))

    @classmethod
    def settle_file(cls, splits: Sequence[Self]) -> Sequence[Self]:
        if splits[0].stop is None:
            return splits
        settled = []
        records = 0
        for split in super().settle_file(splits):
            settled.append(replace(split, first_record=records))
            records += split.records
            if records > split.declared:
                settled[-1]._refuse_surplus()
        splits[0]._check_complete(records, settled[-1].first_line + settled[-1].lines - 1)
        return settled

    def _check_complete(self, records: int, last_line: int) -> None:
        if records < self.declared:
            raise DataError(
                f"{self.path}, line {last_line}: the file ends after {records:,} of the "
                f"{self.declared:,} entries that its header declares. If it is truncated, "
                "copy it again; if not, mend the header."
            )

    def _refuse_surplus(self) -> None:
        room = self.declared - self.first_record
        for chunk in self.chunks():
            if (count := count_uncommented(chunk)) > room:
                raise DataError(
                    f"{self.path}, line {uncommented(chunk).line[room]}: there are more entries "
                    f"than the {self.declared:,} that the header declares. Mend the header."
                )
            room -= count

    def parse(self) -> Iterator[Block]:
        done, last_line = self.first_record, self.first_line - 1
        for chunk in self.chunks():
            columns, validator = self._columns(chunk)
            count = len(columns[0])
            if done + count > self.declared:
                self._refuse_surplus()
            row, col = self.coordinates(columns, validator, done)
            value = read_values(columns[-1], validator) if self.has_values else np.ones(count)
            yield from self.entries(validator.passed(Block(row, col, value)))
            done += count
            last_line += chunk.lines
        if self.stop is None:
            self._check_complete(done, last_line)

    def _columns(self, chunk: Chunk) -> tuple[list[pa.Array], RecordValidator]:
        ids, width = range(len(self.axes)), len(self.axes) + self.has_values
        plan = column_plan(ids, (False, False), range(len(ids), width), width, width)
        if (plain := parse_plain(chunk, SPACES, plan, ".")) and len(plain.values) == chunk.lines:
            return list(
                map(from_numpy, [*plain.ids[: len(ids)], *plain.values.T])
            ), RecordValidator(
                lambda at: f"{self.path}, line {chunk.first_line + at}", self.options.skip_invalid
            )
        records = uncommented(chunk)
        validator = records.validator(chunk, self, records.width == width, width)
        return [records.column(position) for position in range(width)], validator

    def coordinates(
        self, columns: Sequence[pa.Array], validator: RecordValidator, before: int
    ) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The row and column ids, from 0, of records that follow `before` others in the file."""
        ids = {
            axis: self._indices(column, axis, validator)
            for axis, column in zip(self.axes, columns, strict=False)
        }
        return ids[0], ids[1] if 1 in ids else np.zeros_like(ids[0])

    def _indices(
        self, column: pa.Array, axis: int, validator: RecordValidator
    ) -> NDArray[np.int64]:
        ids = read_ids(column, AXES[axis], validator, ".") - 1
        length = self.shape[axis]
        # As unsigned numbers, negative ones are too large as well.
        if len(ids) and int(ids.view(np.uint64).max()) >= length:
            validator.reject(
                (ids < 0) | (ids >= length),
                lambda at: (
                    f"the {AXES[axis]} index {ids[at] + 1} is outside the declared shape: "
                    f"this format counts from 1, here to {length}."
                ),
                # Where the file counts from 0, or its header is wrong, the rest would be too.
                stray=False,
            )
        return ids

    def entries(self, stored: Block) -> Iterator[Block]:
        """The entries that the stored ones stand for."""
        yield stored
