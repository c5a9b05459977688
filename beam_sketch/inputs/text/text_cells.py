"""Any lines to cells of text, which Arrow cuts, trims and unquotes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from beam_sketch.core.buffers import from_numpy, strings, to_numpy
from beam_sketch.core.errors import DataError
from beam_sketch.inputs.tables.numerals import NUMBER, lengths, matches, occurs
from beam_sketch.inputs.tables.splits import Split
from beam_sketch.inputs.tables.validator import RecordValidator
from beam_sketch.inputs.text.dialect import CELL_END, RECORD_END, Dialect
from beam_sketch.inputs.text.lines import Chunk
from beam_sketch.inputs.text.preambles import RAGGED, is_ragged

SPACES = Dialect(" ", "none")
# White space but for the line feed, which within quotes is part of the cell.
_PADDING = "".join(filter(str.isspace, map(chr, range(0x3001)))).replace("\n", "")
# Past this, the cost of Arrow's parser for each column outweighs its speed for each cell.
_MAX_PARSED_COLUMNS = 2048


@dataclass(frozen=True)
class Records:
    """Records of any widths.

    Attributes:
        cells: the cells of them all, trimmed and unquoted. The last is a spare empty one.
        first, width: for each record, the index of its first cell and the number of its cells.
        line, lines: the number of the line on which it starts, and how many it takes.
        marked: it starts with # or %, as a comment does.
    """

    cells: pa.Array
    first: NDArray[np.intp]
    width: NDArray[np.intp]
    line: NDArray[np.intp]
    lines: NDArray[np.intp]
    marked: NDArray[np.bool_]

    def __len__(self) -> int:
        return len(self.first)

    def where(self, keep: NDArray[np.bool_]) -> Records:
        arrays = {name: one for name, one in vars(self).items() if name != "cells"}
        return self if keep.all() else replace(self, **{n: a[keep] for n, a in arrays.items()})

    def column(self, *positions: int) -> pa.Array:
        """The cells at these positions, record after record: empty where one is too short."""
        present = np.array(positions, np.intp) < self.width[:, None]
        indices = np.where(present, self.first[:, None] + positions, len(self.cells) - 1)
        return self.cells.take(from_numpy(indices.ravel()))

    def filled(self, start: int = 0) -> NDArray[np.intp]:
        """How many cells of each record hold something, from the position `start` on."""
        before = np.concatenate([[0], np.cumsum(lengths(self.cells) > 0)])
        return before[self.first + self.width] - before[self.first + np.minimum(start, self.width)]

    def validator(
        self, chunk: Chunk, split: Split, fits: NDArray[np.bool_], width: int
    ) -> RecordValidator:
        """One that has rejected the records which do not fit."""
        validator = RecordValidator(
            lambda at: f"{split.path}, line {self.line[at]}", split.options.skip_invalid
        )
        if fits.all():
            return validator
        # A line such as `7:` heads a group of records, which would lose their id without it.
        heads = ~fits & (self.width == 1) & matches(self.column(0), ".*:")
        ragged = is_ragged(int((~fits).sum()), len(self)) or bool(heads.any())
        validator.reject(
            ~fits,
            lambda at: (
                f"expected {width} {'cells' if split.roles else 'numbers'}, but found "
                f"{self.width[at]} in {chunk.shown(self.line[at])}."
                + f" {RAGGED}"
                * (ragged and bool(split.roles))
            ),
            stray=not ragged,
        )
        return validator

    def check_line_breaks(
        self, chunk: Chunk, path: str, dialect: Dialect, width: int, ids: list[int]
    ) -> None:
        """Two stray quotes can make one cell of all the records between them."""
        marks = dialect.separator + ("+" if dialect.delimiter == " " else "")
        lines = pc.split_pattern(strings(chunk.data, np.array([0, len(chunk.data)])), "\n").values
        widths = to_numpy(pc.count_substring_regex(lines, marks)) + 1
        misfits, start = np.cumsum(np.append(0, widths != width)), self.line - chunk.first_line
        flag, swallowed = "", (self.lines > 1) & (misfits[start + self.lines] == misfits[start])
        for position in ids if not swallowed.any() else ():
            swallowed |= matches(self.column(position), rf"(?s).*{marks}{NUMBER}\n.*|{NUMBER}\n")
            flag = " or --ids"
        if swallowed.any():
            raise DataError(
                f"{path}, line {self.line[swallowed.argmax()]}: a quote opens a cell that runs "
                "over what look like whole records. Pass --quoting none if a quote is a character "
                f"like any other, or --quoting double{flag} if it is one cell."
            )


def split_records(chunk: Chunk, dialect: Dialect, width: int = 0) -> Records:
    """Every record that holds something. `width` is how many cells most are expected to have."""
    data = chunk.data
    has_marks = (b"#" in data or b"%" in data) and occurs(data, r"(?m)^[ \t]*[#%]")
    parsed = None if has_marks else _parsed(data, dialect, width)
    cells, bounds = parsed or _split(data, dialect)
    cells = pc.utf8_trim(pa.concat_arrays([cells, strings(b"", np.zeros(2))]), _PADDING)
    lines, marked = np.ones(len(bounds) - 1, np.intp), np.zeros(len(bounds) - 1, bool)
    if len(lines) < chunk.lines:
        lines += np.diff(np.cumsum(np.append(0, to_numpy(pc.count_substring(cells, "\n"))))[bounds])
    if has_marks:
        marked = matches(cells.take(from_numpy(bounds[:-1])), "(?s)[#%].*")
    if not parsed and dialect.has_quotes(data):
        inner = pc.utf8_slice_codeunits(cells, 1, -1)
        inner = pc.utf8_trim(pc.replace_substring_regex(inner, dialect.escape, r"\1"), _PADDING)
        cells = pc.if_else(from_numpy(matches(cells, dialect.quoted_for_arrow)), inner, cells)
    line = chunk.first_line + np.cumsum(lines) - lines
    records = Records(cells, bounds[:-1], np.diff(bounds), line, lines, marked)
    return records.where(records.filled() > 0)


def _parsed(data: bytes, dialect: Dialect, width: int) -> tuple[pa.Array, NDArray] | None:
    """By Arrow's CSV parser, if the records have one width and it reads them as `_split` would."""
    delimiter, quoted = dialect.delimiter, dialect.has_quotes(data)
    is_simple = len(delimiter.encode()) == 1 and delimiter != " " and width <= _MAX_PARSED_COLUMNS
    if not (width and is_simple) or (quoted and not dialect.is_regular(data)):
        return None
    names, escaped = list(map(str, range(width))), quoted and dialect.quoting == "backslash"
    # Arrow's threads may let go of their input while Python exits, so it must not be Python's.
    buffer = pa.allocate_buffer(len(data))
    memoryview(buffer).cast("B")[:] = data
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(buffer),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(data) + 1, column_names=names
            ),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter,
                quote_char=quoted and '"',
                escape_char=escaped and "\\",
                newlines_in_values=quoted,
                ignore_empty_lines=False,
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.string())
            ),
        )
    except pa.ArrowInvalid:
        return None
    cells = pa.concat_arrays([piece for column in table.columns for piece in column.chunks])
    by_record = np.arange(len(cells)).reshape(width, -1).T.ravel()
    return cells.take(from_numpy(by_record)), np.arange(0, len(cells) + 1, width)


def _split(data: bytes, dialect: Dialect) -> tuple[pa.Array, NDArray]:
    """The cells as they are written, and the index at which each record starts."""
    text = dialect.marked(data)[:-1]
    whole = strings(text, np.array([0, len(text)])).view(pa.binary())
    records = pc.split_pattern(pc.split_pattern(whole, RECORD_END).values, CELL_END)
    cells, bounds = records.values.view(pa.string()), to_numpy(records.offsets).astype(np.intp)
    if dialect.delimiter != " " or (filled := lengths(cells) > 0).all():
        return cells, bounds
    return cells.filter(from_numpy(filled)), np.cumsum(np.append(0, filled))[bounds]


def uncommented(chunk: Chunk) -> Records:
    """The lines of a format that has no labels, so that # and % can only start comments."""
    records = split_records(chunk, SPACES)
    return records.where(~records.marked)


def count_uncommented(chunk: Chunk) -> int:
    text = np.frombuffer(chunk.data, np.uint8)
    starts = np.append(text[0], text[1:][text[:-1] == ord("\n")])
    # A digit, a sign or a letter.
    is_plain = ((starts > ord("%")) & (starts < 128)).all()
    return chunk.lines if is_plain else len(uncommented(chunk))
