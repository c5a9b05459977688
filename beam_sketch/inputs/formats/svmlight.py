"""svmlight and libsvm: `label feature:value ...`. Features are rows, and lines are columns."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyarrow.compute as pc

from beam_sketch.core.blocks import Block
from beam_sketch.core.buffers import from_numpy, to_numpy
from beam_sketch.core.errors import DataError
from beam_sketch.files.identity import InputFile
from beam_sketch.inputs.tables import splits
from beam_sketch.inputs.tables.arrow_entries import read_ids, read_values
from beam_sketch.inputs.tables.numerals import SIGN, matches, unsigned
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.inputs.tables.splits import FileFacts, Split
from beam_sketch.inputs.tables.validator import RecordValidator, shown
from beam_sketch.inputs.text.lines import Chunk, Line, LineSplit, head_lines
from beam_sketch.inputs.text.text_cells import Records, count_uncommented, uncommented

_LABEL = SIGN + unsigned(".")
_LABELS = f"{_LABEL}(?:,{_LABEL})*,?"
_COMMENT = re.compile(rb"#[^\n]*")


@dataclass(frozen=True, kw_only=True)
class SvmlightSplit(LineSplit):
    """`counts` is a first line without pairs, which may give the number of lines and features."""

    counts: Line | None = None

    def scanned(self, chunks: Iterator[Chunk]) -> Self:
        return replace(self, observations=sum(map(count_uncommented, chunks)))

    @classmethod
    def settle_file(cls, splits: Sequence[Self]) -> Sequence[Self]:
        splits = super().settle_file(splits)
        if (line := splits[0].counts) is None:
            return splits
        declared, *others = map(int, line.text.split())
        found = sum(split.observations for split in splits) - (not others)
        where = f"{splits[0].path}, line {line.number}: {shown(line.text)}"
        if others and declared != found:
            raise DataError(
                f"{where} declares {declared:,} lines, but {found:,} follow. If the file is "
                f"truncated, copy it again; if not, pass --skip-lines {line.number}."
            )
        if not others and declared == found > 1:
            raise DataError(
                f"{where} seems to count the lines below it. Pass --skip-lines {line.number} to "
                "pass over it, or --skip-lines 0 if it is the label of an empty observation."
            )
        return splits

    def parse(self) -> Iterator[Block]:
        first_col = 0
        for chunk in self.chunks():
            if b"#" in chunk.data:
                chunk = chunk._replace(data=_COMMENT.sub(b"", chunk.data))
            records = uncommented(chunk)
            labelled = matches(records.column(0), _LABELS)
            counts = records.width - labelled
            ends = np.cumsum(counts)
            for start in range(0, int(counts.sum()), splits.BATCH_ENTRIES):
                pairs = np.arange(start, min(start + splits.BATCH_ENTRIES, ends[-1]))
                record = np.searchsorted(ends, pairs, side="right")
                cells = pairs + (records.first + records.width - ends)[record]
                yield self._entries(records, record, cells, first_col)
            first_col += len(records)

    def _entries(
        self, records: Records, record: np.ndarray, cells: np.ndarray, first_col: int
    ) -> Block:
        """The entries in these cells, each of which belongs to the record beside it."""
        pairs = records.cells.take(from_numpy(cells))
        if (query := to_numpy(pc.starts_with(pairs, "qid:"))).any():
            pairs, record = pairs.filter(from_numpy(~query)), record[~query]
        validator = RecordValidator(
            lambda at: f"{self.path}, line {records.line[record[at]]}", self.options.skip_invalid
        )
        halves = pc.split_pattern(pairs, ":", max_splits=1)
        bounds = to_numpy(halves.offsets)
        validator.reject(
            np.diff(bounds) != 2,
            lambda at: f"{shown(pairs[at].as_py())} is neither a numeric label nor feature:value.",
            # A line without any pair is no observation, and would still take a number.
            stray=bool(np.isin(record, record[np.diff(bounds) == 2]).all()),
        )
        row = read_ids(halves.values.take(from_numpy(bounds[:-1])), "feature", validator)
        value = read_values(halves.values.take(from_numpy(bounds[1:] - 1)), validator)
        if self.shape[0]:
            outside = f"is past the {self.shape[0]:,} that the first line declares."
            validator.reject(
                row > self.shape[0], lambda at: f"feature {row[at]} {outside}", stray=False
            )
        return validator.passed(Block(row, first_col + record, value))


def split_svmlight(file: InputFile, options: ReadOptions) -> list[Split]:
    lines = (line for line in head_lines(file, options) if line.text.strip() and not line.is_marked)
    first = next(lines, Line())
    words = first.text.split(None, 3)
    if options.skip_lines is not None or ":" in first.text or not words:
        return SvmlightSplit.cover(file, options, Line())
    if not re.fullmatch(r"\s*([0-9]{1,18}\b\s*){1,3}", first.text):
        if re.fullmatch(_LABELS, first.text.partition("#")[0].strip()):
            return SvmlightSplit.cover(file, options, Line())
        raise DataError(
            f"{file.path}, line {first.number}: {shown(first.text)} has no feature:value. If it is "
            f"a header, pass --skip-lines {first.number}; if it is an observation, --skip-lines 0."
        )
    if len(words) == 1:
        return SvmlightSplit.cover(file, options, Line(), counts=first)
    # The Extreme Classification Repository starts with its points, features and labels.
    facts = FileFacts(notes=(f"counts on line {first.number}",))
    return SvmlightSplit.cover(
        file, options, first, counts=first, shape=(int(words[1]), 0), facts=facts
    )
