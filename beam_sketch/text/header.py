"""Which of the first lines of a delimited file are titles, the header and records."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from beam_sketch.core.errors import DataError
from beam_sketch.tables.column_roles import are_familiar
from beam_sketch.tables.numerals import is_missing, is_number
from beam_sketch.tables.read_options import ReadOptions
from beam_sketch.tables.screen import shown
from beam_sketch.text.lines import Line

MAX_COLUMNS = 1 << 20
QUOTED = '"(?:[^"]++|"")*+"'


class Row(NamedTuple):
    """A line's cells without the empty ones at its end.

    `padded` counts them with those, `filled` the ones that hold something, `numbers` the numbers.
    """

    line: Line
    cells: list[str]
    padded: int
    filled: int
    numbers: int


def is_marked(line: Line) -> bool:
    return line.text.lstrip().startswith(("#", "%"))


def cut_row(line: Line, delimiter: str) -> Row:
    text = line.text
    if '"' not in text:
        cells = text.split(None if delimiter == " " else delimiter, MAX_COLUMNS)
    elif delimiter == " ":
        cells = re.findall(rf"(?:{QUOTED})\S*|\S+", text)
    else:
        mark = re.escape(delimiter)
        cells = re.findall(f"(?s)((?: *{QUOTED})?.*?){mark}", text + delimiter)
    cells = [cell.strip() for cell in cells]
    if '"' in text:
        cells = [
            cell[1:-1].replace('""', '"').strip() if re.fullmatch(QUOTED, cell) else cell
            for cell in cells
        ]
    padded = len(cells)
    while cells and not cells[-1]:
        cells.pop()
    return Row(
        line, cells, padded, len(cells) - cells.count(""), sum(map(bool, map(is_number, cells)))
    )


class Head:
    """Tells titles, the header and records apart by how they differ from the usual line."""

    def __init__(
        self, path: str, options: ReadOptions, delimiter: str, rows: list[Row], padded: int
    ) -> None:
        self.path, self.options, self.delimiter, self.rows = path, options, delimiter, rows
        usual = [row for row in rows if row.padded == padded]
        self.width = max(len(row.cells) for row in usual)
        self.records = [row for row in usual if row.numbers]
        self.numeric = [
            2
            * sum(bool(is_number(cell)) for row in self.records for cell in row.cells[at : at + 1])
            >= len(self.records)
            > 0
            for at in range(self.width)
        ]

    def header_and_titles(self) -> tuple[Row | None, list[Row]]:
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
            if (
                first is not None
                and row.padded < self.width
                and not row.numbers
                and are_familiar(row.cells)
            ):
                record = self.rows[first].line
                raise DataError(
                    f"{self.path}, line {record.number}: expected {row.padded} cells, but found "
                    f"{self.width} in {shown(record.text)}. Quote any cell that holds the "
                    "delimiter, or give the header a name for each column."
                )
            titles.append(row)
        return None, titles

    def names(self, header: Row) -> list[str]:
        # R leaves its column of row names out of the header.
        unnamed = [""] * self._lacks_index_name(header)
        return [*unnamed, *(name.lstrip("#%").strip() for name in header.cells)]

    def names_in_comment(self, comment: Line | None) -> list[str]:
        if comment is None or self.options.header is False:
            return []
        bare = comment._replace(text=comment.text.lstrip("#% \t"))
        for delimiter in (self.delimiter, " ", ","):
            cells = cut_row(bare, delimiter).cells
            if len(cells) == self.width and self._are_names(cells):
                return cells
        return []

    def _are_names(self, cells: Sequence[str]) -> bool:
        asked = {name.casefold() for name in self.options.columns or () if not name.isdecimal()}
        return are_familiar(cells) or bool(asked and asked <= {cell.casefold() for cell in cells})

    def _is_record(self, row: Row) -> bool:
        if len(row.cells) > self.width or (row.filled < 2 and self.width > 1):
            return row.numbers == row.filled
        return row.numbers == row.filled or (
            len(row.cells) == self.width
            and any(
                numeric and (is_number(cell) or is_missing(cell))
                for cell, numeric in zip(row.cells, self.numeric, strict=True)
            )
        )

    def _is_title(self, row: Row) -> bool:
        """Anything that could be a damaged record is left for the reader to refuse."""
        if is_marked(row.line) or is_number(row.cells[0]):
            return False
        if row.filled == 1:
            return self.width > 1
        short = len(row.cells) == self.width - 1 and not self.numeric[0]
        return len(row.cells) != self.width and not short

    def _fits_header(self, row: Row) -> bool:
        if self._lacks_index_name(row):
            return True
        if len(row.cells) > self.width:
            return all(other.padded >= len(row.cells) for other in self.records or self.rows)
        return len(row.cells) == self.width

    def _lacks_index_name(self, row: Row) -> bool:
        if not 2 <= len(row.cells) == row.padded == self.width - 1 or row.numbers:
            return False
        index = [record.cells[0] for record in self.records]
        quoted = row.line.text.startswith('"')
        if index == [str(number + 1) for number in range(len(index))]:
            return (
                quoted or self._are_names(row.cells) or (self.width > 3 and self.delimiter != " ")
            )
        # Unquoted decimal commas also give each record a cell more than the header.
        named = not self.numeric[0] or all(
            other.line.text.startswith('"') for other in self.records
        )
        distinct = len(set(index)) == len(index)
        return (
            self.width > 3
            and named
            and distinct
            and (quoted or self._are_names(row.cells) or self.delimiter == "\t")
        )

    def _header_above(self, first: int) -> Row | None:
        candidates = [row for row in self.rows[:first] if self._fits_header(row)]
        if not candidates:
            return self.rows[first] if self._is_header_with_numbers(self.rows[first]) else None
        candidates = [row for row in candidates if not is_marked(row.line)] or candidates
        named = next((row for row in candidates if self._are_names(row.cells)), None)
        # Among labels, a later line without numbers may be a record with a bad value.
        return named or candidates[-1 if self.numeric[0] else 0]

    def _is_header_with_numbers(self, row: Row) -> bool:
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

    def _header_among_words(self, full: list[Row]) -> Row | None:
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

    def _doubt(self, row: Row) -> DataError:
        return DataError(
            f"{self.path}, line {row.line.number}: {shown(row.line.text)} could be a header or "
            "a record. Say which with --header or --no-header."
        )
