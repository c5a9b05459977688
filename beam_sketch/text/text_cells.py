"""Lines to cells: straight through `pyarrow.csv` if a chunk is clean, or else with NumPy."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from beam_sketch.tables.buffers import from_numpy, strings, to_numpy
from beam_sketch.tables.numerals import lengths, matches
from beam_sketch.text.lines import Chunk
from beam_sketch.text.quotes import Quotes, line_feeds

_SPACE, _TAB, _LINE_FEED = b" \t\n"
_UNIT_SEPARATOR = "\x1f"
# White space but for the line feed, which within quotes is part of the cell.
_PADDING = "".join(filter(str.isspace, map(chr, range(0x3001)))).replace("\n", "")


def parse_clean(
    chunk: Chunk,
    delimiter: str,
    width: int,
    types: Mapping[int, pa.DataType],
    decimal: str | None = None,
) -> list[pa.Array] | None:
    """The columns that `types` lists, if every line is a record that Arrow reads as we would.

    The caller answers for comments, and for quotes that are not regular.
    """
    data = chunk.data
    # Arrow reads 0x10 as the integer 16.
    if pa.int64() in types.values() and any(x in data and b"0" + x in data for x in (b"x", b"X")):
        return None
    quoted = b'"' in data
    if delimiter == "::":
        if quoted or _UNIT_SEPARATOR.encode() in data:
            return None
        data, delimiter = data.replace(b"::", _UNIT_SEPARATOR.encode()), _UNIT_SEPARATOR
    elif delimiter == " ":
        # Where Arrow converts every column, a doubled space fails by itself as an empty cell.
        hopeful = len(types) == width and b"\t" not in data and not _is_padded(data[:1024])
        if hopeful and (columns := _parse(data, chunk.lines, " ", width, types, decimal)):
            return columns
        if b"\t" in data or _is_padded(data):
            if quoted:
                return None
            data = _single_spaced(data)
    return _parse(data, chunk.lines, delimiter, width, types, decimal)


def _parse(
    data: bytes,
    lines: int,
    delimiter: str,
    width: int,
    types: Mapping[int, pa.DataType],
    decimal: str | None,
) -> list[pa.Array] | None:
    quoted = b'"' in data
    names = [str(position) for position in range(width)]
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
                delimiter=delimiter, quote_char='"' if quoted else False, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types={names[position]: kind for position, kind in types.items()},
                include_columns=[names[position] for position in types],
                null_values=[],
                decimal_point=decimal or ".",
            ),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != lines:
        return None
    return [
        column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        for column in table.columns
    ]


def _is_padded(data: bytes) -> bool:
    blank = np.frombuffer(data, np.uint8) <= _SPACE
    return bool(blank[0] or (blank[1:] & blank[:-1]).any())


def _single_spaced(data: bytes) -> bytes:
    text = np.frombuffer(data.replace(b"\t", b" "), np.uint8)
    space = text == _SPACE
    text = text[~(space & np.roll(space | (text == _LINE_FEED), 1))]
    return text[~((text == _SPACE) & np.roll(text == _LINE_FEED, -1))].tobytes()


@dataclass(frozen=True)
class Records:
    """Records of any widths.

    Attributes:
        cells: the cells of them all, trimmed and unquoted. The last is a spare empty one.
        first, width: for each record, the index of its first cell and the number of its cells.
        line: the number of the line on which it starts.
        offset: where in the chunk it starts.
    """

    cells: pa.Array
    first: NDArray[np.intp]
    width: NDArray[np.intp]
    line: NDArray[np.intp]
    offset: NDArray[np.intp]

    def __len__(self) -> int:
        return len(self.first)

    def where(self, keep: NDArray[np.bool_]) -> Records:
        if keep.all():
            return self
        return Records(
            self.cells, self.first[keep], self.width[keep], self.line[keep], self.offset[keep]
        )

    def column(self, position: int) -> pa.Array:
        """One cell of each record: an empty one where the record is too short."""
        return self.columns(np.array([position]))

    def columns(self, positions: NDArray[np.intp]) -> pa.Array:
        """The cells at these positions, record after record."""
        present = positions < self.width[:, None]
        indices = np.where(present, self.first[:, None] + positions, len(self.cells) - 1)
        return self.cells.take(from_numpy(indices.ravel()))

    def filled(self, start: int = 0) -> NDArray[np.intp]:
        """How many cells of each record hold something, from the position `start` on."""
        before = np.concatenate([[0], np.cumsum(lengths(self.cells) > 0)])
        return before[self.first + self.width] - before[self.first + np.minimum(start, self.width)]


def split_records(chunk: Chunk, delimiter: str, quotes: Quotes | None = None) -> Records:
    """Every line that holds something. The delimiter " " stands for runs of white space."""
    text = np.frombuffer(chunk.data, np.uint8)
    ends = line_feeds(chunk.data)
    last_lines = np.flatnonzero(quotes.outside(ends)) if quotes else np.arange(len(ends))
    ends = ends[last_lines]
    if delimiter == " ":
        blank = (text == _SPACE) | (text == _TAB) | (text == _LINE_FEED)
        starts = np.flatnonzero(~blank & np.roll(blank, 1))
        starts = starts[quotes.outside(starts)] if quotes else starts
    else:
        text, starts = _cut_at(text, delimiter, quotes)
    cells = pc.utf8_trim_whitespace(strings(text, np.append(starts, [len(text)] * 2)))
    if quotes:
        cells = _unquoted(cells)
    bounds = np.concatenate([[0], np.searchsorted(starts, ends, side="right")])
    records = Records(
        cells,
        first=bounds[:-1],
        width=np.diff(bounds),
        line=chunk.first_line + np.concatenate([[0], last_lines + 1])[:-1],
        offset=np.concatenate([[0], ends + 1])[:-1],
    )
    return records.where(records.filled() > 0)


def _cut_at(
    text: NDArray[np.uint8], delimiter: str, quotes: Quotes | None
) -> tuple[NDArray[np.uint8], NDArray[np.intp]]:
    """The text with spaces for its delimiters, and the offsets at which cells start."""
    is_mark = text == ord(delimiter[0])
    if len(delimiter) == 2:
        is_mark &= np.roll(is_mark, -1) & ~np.roll(is_mark, 1)
    stops = np.flatnonzero(is_mark | (text == _LINE_FEED))
    stops = stops[quotes.outside(stops)] if quotes else stops
    text = text.copy()
    text[stops] = _SPACE
    if len(delimiter) == 2:
        text[stops[is_mark[stops]] + 1] = _SPACE
    return text, np.concatenate([[0], stops + 1])[:-1]


def _unquoted(cells: pa.Array) -> pa.Array:
    quoted = from_numpy(matches(cells, '"(?:[^"]|"")*"'))
    inner = pc.replace_substring(pc.utf8_slice_codeunits(cells, 1, -1), '""', '"')
    return pc.if_else(quoted, pc.utf8_trim(inner, _PADDING), cells)


def starts_with(cells: pa.Array, prefix: str) -> NDArray[np.bool_]:
    return to_numpy(pc.starts_with(cells, prefix))


def text_of_line(chunk: Chunk, offset: int) -> str:
    end = min(chunk.data.index(b"\n", offset), offset + 200)
    return chunk.data[offset:end].decode(errors="ignore").strip()


def uncommented(chunk: Chunk) -> Records:
    """The lines of a format that has no labels, so that # and % can only start comments."""
    records = split_records(chunk, " ")
    if b"%" in chunk.data or b"#" in chunk.data:
        first = records.column(0)
        return records.where(~starts_with(first, "%") & ~starts_with(first, "#"))
    return records


def count_uncommented(chunk: Chunk) -> int:
    data = chunk.data
    if data.isascii() and b"%" not in data and b"#" not in data:
        text = np.frombuffer(data, np.uint8)
        blank, line_feed = text <= ord(" "), text == ord("\n")
        # A blank line both starts and ends with white space.
        if not blank[0] and not (blank[:-1] & line_feed[1:]).any():
            return chunk.lines
        if not blank[0] and not (line_feed[:-1] & blank[1:]).any():
            return chunk.lines
    return len(uncommented(chunk))
