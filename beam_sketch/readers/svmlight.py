"""svmlight and libsvm: `label feature:value ...`. Features are rows, and lines are columns."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyarrow.compute as pc

from beam_sketch.core.blocks import Block
from beam_sketch.files.identity import InputFile
from beam_sketch.tables import splits
from beam_sketch.tables.arrow_entries import read_ids, read_values
from beam_sketch.tables.buffers import from_numpy, to_numpy
from beam_sketch.tables.numerals import SIGN, matches, unsigned
from beam_sketch.tables.read_options import ReadOptions
from beam_sketch.tables.screen import Screen, shown
from beam_sketch.tables.splits import Split
from beam_sketch.text.lines import Chunk, LineSplit
from beam_sketch.text.text_cells import Records, count_uncommented, starts_with, uncommented

_LABEL = SIGN + unsigned(".")
_COMMENT = re.compile(rb"#[^\n]*")


@dataclass(frozen=True, kw_only=True)
class SvmlightSplit(LineSplit):
    def scanned(self, chunks: Iterator[Chunk]) -> Self:
        return replace(self, observations=sum(map(count_uncommented, chunks)))

    def read(self, spare_axis: int | None) -> Iterator[Block]:
        first_col = self.first_col
        for chunk in self.chunks():
            if b"#" in chunk.data:
                chunk = chunk._replace(data=_COMMENT.sub(b"", chunk.data))
            records = uncommented(chunk)
            labelled = matches(records.column(0), f"{_LABEL}(?:,{_LABEL})*,?")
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
        if (query := starts_with(pairs, "qid:")).any():
            pairs, record = pairs.filter(from_numpy(~query)), record[~query]
        screen = Screen(
            lambda at: f"{self.path}, line {records.line[record[at]]}", self.options.skip_invalid
        )
        halves = pc.split_pattern(pairs, ":", max_splits=1)
        bounds = to_numpy(halves.offsets)
        screen.reject(
            np.diff(bounds) != 2,
            lambda at: f"{shown(pairs[at].as_py())} is neither a numeric label nor feature:value.",
        )
        row = read_ids(halves.values.take(from_numpy(bounds[:-1])), "feature", screen)
        value = read_values(halves.values.take(from_numpy(bounds[1:] - 1)), screen)
        return screen.passed(Block(row, first_col + record, value))


def split_svmlight(file: InputFile, options: ReadOptions) -> list[Split]:
    return SvmlightSplit.cover(file, options, start=0, first_line=1)
