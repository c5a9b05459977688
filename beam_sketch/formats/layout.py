"""The delimiter, the header and the first record of a delimited file, from its first lines."""

from __future__ import annotations

import collections
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from beam_sketch.core.errors import DataError
from beam_sketch.formats.columns import are_familiar
from beam_sketch.formats.files import InputFile
from beam_sketch.formats.lines import Line, head_lines
from beam_sketch.formats.numerals import is_missing, is_number
from beam_sketch.formats.options import ReadOptions
from beam_sketch.formats.screen import shown

_SAMPLE_LINES = 50
_SAMPLE_BYTES = 1 << 18
_MAX_COLUMNS = 1 << 20
# The best first, where they split the lines equally well.
_DELIMITERS = ("::", "\t", ";", ",", "|", " ")
_QUOTED = '"(?:[^"]++|"")*+"'
_OPEN_QUOTE = re.compile(rf'(?:(?:^|(?<=[\t;,|: ])){_QUOTED}|[^"]|(?<=[^\t;,|: ])")*+"')
_PLAIN_COMMENT = re.compile(r"\s*[#%]+( |$)")


@dataclass(frozen=True)
class Layout:
    """How a delimited file is laid out.

    Attributes:
        names: the name of each column, or "" where there is none.
        padded: the number of cells on a line, with any empty ones after the last column.
        numeric: which columns hold numbers in the first lines.
        start, first_line: the offset and the line number at which the records begin.
    """

    delimiter: str
    names: tuple[str, ...]
    padded: int
    numeric: tuple[bool, ...]
    start: int
    first_line: int


class _Row(NamedTuple):
    """A line's cells without the empty ones at its end, and how many it had with them."""

    line: Line
    cells: list[str]
    padded: int

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def numbers(self) -> int:
        return sum(map(bool, map(is_number, self.cells)))


def sniff_layout(file: InputFile, options: ReadOptions) -> Layout | None:
    """None if the file holds nothing but blank lines and comments."""
    lines, comment = _sample(head_lines(file, options))
    delimiter, preface = options.delimiter, Line("", 0, 0, 0)
    if lines and (declared := re.fullmatch(r'(?i)"?sep=(.)"?[\t;,]*', lines[0].text)):
        delimiter, preface = delimiter or ReadOptions(delimiter=declared[1]).delimiter, lines.pop(0)
    if not lines:
        return None
    unmarked = [line for line in lines if not _is_marked(line)]
    delimiter = delimiter or _choose_delimiter(unmarked or lines)
    rows = [row for line in lines if (row := _row(line, delimiter)).cells]
    if not rows:
        return None
    padded = _usual_width([row for row in rows if not _is_marked(row.line)] or rows)
    if padded > _MAX_COLUMNS:
        raise DataError(f"{file.path} has more than {_MAX_COLUMNS:,} columns. Save it as .npy.")
    rows = [row for row in rows if row.padded == padded or not _is_marked(row.line)]
    head = _Head(file.path, options, delimiter, rows, padded)
    header, titles = head.header_and_titles()
    preface = header.line if header else titles[-1].line if titles else preface
    names = head.names(header) if header else head.names_in_comment(comment)
    width = max(head.width, len(names))
    return Layout(
        delimiter,
        (*names, *[""] * (width - len(names))),
        max(padded, width),
        (*head.numeric, *[False] * (width - head.width)),
        preface.stop,
        preface.number + preface.text.count("\n") + 1,
    )


def _is_marked(line: Line) -> bool:
    return line.text.lstrip().startswith(("#", "%"))


def _sample(lines: Iterator[Line]) -> tuple[list[Line], Line | None]:
    """The first records, and the comment just above them, which may name the columns."""
    sample: list[Line] = []
    comment = None
    for line in lines:
        if _PLAIN_COMMENT.match(line.text):
            comment = comment if sample else line
        elif line.text.strip():
            while '"' in line.text and len(line.text) < 1 << 14 and _OPEN_QUOTE.match(line.text):
                if (more := next(lines, None)) is None:
                    break
                line = line._replace(text=f"{line.text}\n{more.text}", stop=more.stop)
            sample.append(line)
            size = line.stop - sample[0].start
            if len(sample) == _SAMPLE_LINES or (len(sample) > 2 and size > _SAMPLE_BYTES):
                break
    return sample, comment


def _row(line: Line, delimiter: str) -> _Row:
    text = line.text
    if '"' not in text:
        cells = text.split(None if delimiter == " " else delimiter, _MAX_COLUMNS)
    elif delimiter == " ":
        cells = re.findall(rf"(?:{_QUOTED})\S*|\S+", text)
    else:
        mark = re.escape(delimiter)
        cells = re.findall(f"(?s)((?: *{_QUOTED})?.*?){mark}", text + delimiter)
    cells = [cell.strip() for cell in cells]
    if '"' in text:
        cells = [
            cell[1:-1].replace('""', '"').strip() if re.fullmatch(_QUOTED, cell) else cell
            for cell in cells
        ]
    padded = len(cells)
    while cells and not cells[-1]:
        cells.pop()
    return _Row(line, cells, padded)


def _usual_width(rows: Sequence[_Row]) -> int:
    """The commonest width among the lines that hold a number, which titles seldom do."""
    numbered = [row for row in rows if row.padded > 1 and any(map(is_number, row.cells))]
    counts = collections.Counter(
        row.padded for row in (numbered if len(numbered) * 3 >= len(rows) else rows)
    )
    last = rows[-1].padded
    return max(counts, key=lambda width: (counts[width], width == last > 2, width))


def _choose_delimiter(lines: Sequence[Line]) -> str:
    def merit(delimiter: str) -> tuple[bool, bool, bool, int]:
        rows = [row for line in lines if (row := _row(line, delimiter)).cells]
        if not rows or (width := _usual_width(rows)) < 2:
            return False, False, False, 0
        usual = [row for row in rows if row.padded == width]
        numbers = [row.numbers for row in usual]
        all_numbers = sum(
            count == len(row.cells) > 1 for count, row in zip(numbers, usual, strict=True)
        )
        # Spaces are common within labels, so they win only where they give pure numbers.
        return (
            2 * len(usual) >= len(lines),
            2 * all_numbers >= len(usual),
            delimiter != " ",
            sum(numbers),
        )

    text = "".join(line.text for line in lines)
    present = [delimiter for delimiter in _DELIMITERS if delimiter in text] or [","]
    if "\t" in text and " " not in present:
        # Runs of tabs may line the columns up.
        present += [" "] * ("\t\t" in text)
    return present[0] if len(present) == 1 else max(present, key=merit)


class _Head:
    """Tells titles, the header and records apart by how they differ from the usual line."""

    def __init__(
        self, path: str, options: ReadOptions, delimiter: str, rows: list[_Row], padded: int
    ) -> None:
        self.path, self.options, self.delimiter, self.rows = path, options, delimiter, rows
        usual = [row for row in rows if row.padded == padded]
        self.width = max(len(row.cells) for row in usual)
        self.records = [row for row in usual if any(map(is_number, row.cells))]
        self.numeric = [
            2
            * sum(bool(is_number(cell)) for row in self.records for cell in row.cells[at : at + 1])
            >= len(self.records)
            > 0
            for at in range(self.width)
        ]

    def header_and_titles(self) -> tuple[_Row | None, list[_Row]]:
        full = [row for row in self.rows if self._fits_header(row)]
        if self.options.header:
            return (full or self.rows)[0], []
        first = next((at for at, row in enumerate(self.rows) if self._is_record(row)), None)
        if self.options.header is None:
            header = self._header_among_words(full) if first is None else self._header_above(first)
            if header:
                return header, []
        titles = []
        for row in self.rows[:first]:
            if not self._is_title(row):
                break
            titles.append(row)
        return None, titles

    def names(self, header: _Row) -> list[str]:
        # R leaves its column of row names out of the header.
        unnamed = [""] * self._lacks_index_name(header)
        return [*unnamed, *(name.lstrip("#%").strip() for name in header.cells)]

    def names_in_comment(self, comment: Line | None) -> list[str]:
        if comment is None or self.options.header is False:
            return []
        bare = comment._replace(text=comment.text.lstrip("#% \t"))
        for delimiter in (self.delimiter, " ", ","):
            cells = _row(bare, delimiter).cells
            if len(cells) == self.width and self._are_names(cells):
                return cells
        return []

    def _are_names(self, cells: Sequence[str]) -> bool:
        asked = {name.casefold() for name in self.options.columns or () if not name.isdecimal()}
        return are_familiar(cells) or bool(asked and asked <= {cell.casefold() for cell in cells})

    def _is_record(self, row: _Row) -> bool:
        if len(row.cells) > self.width or (row.filled < 2 and self.width > 1):
            return row.numbers == row.filled
        return row.numbers == row.filled or (
            len(row.cells) == self.width
            and any(
                numeric and (is_number(cell) or is_missing(cell))
                for cell, numeric in zip(row.cells, self.numeric, strict=True)
            )
        )

    def _is_title(self, row: _Row) -> bool:
        """Anything that could be a damaged record is left for the reader to refuse."""
        if _is_marked(row.line) or is_number(row.cells[0]):
            return False
        if row.filled == 1:
            return self.width > 1
        short = len(row.cells) == self.width - 1 and not self.numeric[0]
        return len(row.cells) != self.width and not short

    def _fits_header(self, row: _Row) -> bool:
        if self._lacks_index_name(row):
            return True
        if len(row.cells) > self.width:
            return all(other.padded >= len(row.cells) for other in self.records or self.rows)
        return len(row.cells) == self.width

    def _lacks_index_name(self, row: _Row) -> bool:
        if not 2 <= len(row.cells) == row.padded == self.width - 1 or row.numbers:
            return False
        index = [record.cells[0] for record in self.records]
        if index == [str(number + 1) for number in range(len(index))]:
            return self._are_names(row.cells) or row.line.text.startswith('"')
        return self.width > 3 and (
            self.delimiter != " " or row.line.text.startswith('"') or self._are_names(row.cells)
        )

    def _header_above(self, first: int) -> _Row | None:
        candidates = [row for row in self.rows[:first] if self._fits_header(row)]
        if not candidates:
            return self.rows[first] if self._is_header_with_numbers(self.rows[first]) else None
        named = next((row for row in candidates if self._are_names(row.cells)), None)
        # Among labels, a later line without numbers may be a record with a bad value.
        return named or candidates[-1 if self.numeric[0] else 0]

    def _is_header_with_numbers(self, row: _Row) -> bool:
        others = [record for record in self.records if record is not row]
        counting = [str(number) for number in range(len(row.cells))]
        if not row.cells[0] and (row.cells[1:] == counting[:-1] or self.options.format == "dense"):
            return True
        if not others or len(row.cells) != self.width:
            return False
        if row.cells == counting and self.width > 1:
            # pandas names columns so. As a record, it would be written like the others.
            floats = len(others) >= 8 and all("." in other.cells[-1] for other in others)
            labels = not all(self.numeric)
            if floats or labels or (self.options.format == "dense" and self.width > 3):
                raise self._doubt(row)
        words = sum(not is_number(cell) and not is_missing(cell) for cell in row.cells[:2])
        if words == 2 and all(other.numbers == len(other.cells) for other in others):
            if self._are_names(row.cells):
                return True
            raise self._doubt(row)
        return False

    def _header_among_words(self, full: list[_Row]) -> _Row | None:
        """With no number in sight, only the words themselves can tell."""
        if not full:
            return None
        first, *others = full
        # With a third column, a record would have had a number there.
        if self._are_names(first.cells) or len(self.options.columns or first.cells) != 2:
            return first
        if set(first.cells) & {cell for row in others for cell in row.cells}:
            return None
        raise self._doubt(first)

    def _doubt(self, row: _Row) -> DataError:
        return DataError(
            f"{self.path}, line {row.line.number}: {shown(row.line.text)} could be a header or "
            "a record. Say which with --header or --no-header."
        )
