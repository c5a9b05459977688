"""Which of the first lines of a delimited file are titles, the header and records."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from beam_sketch.core.errors import DataError
from beam_sketch.inputs.tables.column_names import is_id_name, names_things, whole_numbers
from beam_sketch.inputs.tables.column_roles import are_familiar
from beam_sketch.inputs.tables.numerals import is_missing, is_number
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.inputs.tables.validator import shown
from beam_sketch.inputs.text.dialect import Dialect
from beam_sketch.inputs.text.lines import Line


class Row(NamedTuple):
    """A line's cells without the empty ones at its end.

    `padded` counts them with those, `filled` the ones that hold something, `numbers` the numbers.
    """

    line: Line
    cells: list[str]
    padded: int
    filled: int
    numbers: int

    @classmethod
    def of(cls, line: Line, dialect: Dialect) -> Row:
        cells = dialect.cells(line.text)
        padded = len(cells)
        while cells and not cells[-1]:
            cells.pop()
        numbers = sum(map(bool, map(is_number, cells)))
        return cls(line, cells, padded, len(cells) - cells.count(""), numbers)


class Head:
    """Tells titles, the header and records apart by how they differ from the usual line."""

    def __init__(self, path: str, options: ReadOptions, rows: list[Row], padded: int) -> None:
        self.path, self.options, self.rows = path, options, rows
        self.dense = options.format == "dense"
        usual = [row for row in rows if row.padded == padded]
        self.width = max(len(row.cells) for row in usual)
        self.records = [row for row in usual if row.numbers]
        self.numeric = [
            0 < len(self.records) <= 2 * sum(map(bool, map(is_number, column(self.records, at))))
            for at in range(self.width)
        ]

    def header_and_titles(self) -> tuple[Row | None, list[Row]]:
        first = next((at for at, row in enumerate(self.rows) if self.is_record(row)), None)
        if self.options.header is not False and (header := self._header(first)):
            return header, []
        titles = []
        for row in self.rows[:first]:
            if not self._is_title(row):
                break
            if first is not None and row.padded < self.width and are_familiar(row.cells):
                raise self._misfit(row)
            titles.append(row)
        return None, titles

    def _header(self, first: int | None) -> Row | None:
        """`first` is the index of the first row that looks like a record."""
        fitting = [row for row in self.rows if self._fits_header(row)]
        if self.options.header:
            header = (fitting or self.rows)[0]
            if header.numbers == header.filled and 1 < self.rows[0].filled < header.filled:
                raise self._misfit(self.rows[0])
            return header
        if first is None:
            return fitting[0] if fitting and self._is_header_among_words(*fitting) else None
        if not (above := list(filter(self._fits_header, self.rows[:first]))):
            return self.rows[first] if self._is_header_with_numbers(self.rows[first]) else None
        above = [row for row in above if not row.line.is_marked] or above
        named = next((row for row in above if self._are_names(row.cells)), None)
        # Among labels, a later line without numbers may be a record with a bad value.
        return named or above[-1 if self.numeric[0] else 0]

    def names(self, header: Row) -> list[str]:
        # R leaves its column of row names out of the header.
        unnamed = [""] if self._lacks_index_name(header) else []
        return [*unnamed, *(name.lstrip("#%").strip() for name in header.cells)]

    def names_in_comment(self, comment: Line, delimiter: str) -> list[str]:
        for mark in (delimiter, " ", ",") if self.options.header is not False else ():
            cells = Dialect(mark).cells(comment.text.lstrip("#% \t"))
            if len(cells) == self.width and self._are_names(cells):
                return cells
        return []

    def _are_names(self, cells: Sequence[str]) -> bool:
        asked = {name.casefold() for name in self.options.columns or () if not name.isdecimal()}
        is_asked = bool(asked and asked <= {cell.casefold() for cell in cells})
        return is_asked or are_familiar(cells) or is_id_name(cells[0])

    def is_record(self, row: Row) -> bool:
        if row.numbers == row.filled:
            return not self._lacks_index_name(row)
        return (
            (row.filled > 1 or self.width == 1)
            and len(row.cells) == self.width
            and any(
                numeric and (is_number(cell) or is_missing(cell))
                for cell, numeric in zip(row.cells, self.numeric, strict=True)
            )
        )

    def _is_title(self, row: Row) -> bool:
        """Anything that could be a damaged record is left for the reader to refuse."""
        if row.line.is_marked or is_number(row.cells[0].rstrip(":")):
            return False
        if row.filled == 1:
            return self.width > 1
        short = len(row.cells) == self.width - 1 > 1 and (self.dense or not self.numeric[0])
        return len(row.cells) != self.width and not short

    def _fits_header(self, row: Row) -> bool:
        if len(row.cells) > self.width:
            return all(other.padded >= len(row.cells) for other in self.records or self.rows)
        return len(row.cells) == self.width or self._lacks_index_name(row)

    def _lacks_index_name(self, row: Row) -> bool:
        if not 1 <= row.filled == row.padded == self.width - 1 or row is self.rows[-1]:
            return False
        index, text = column(self.records, 0), row.line.text
        # Unquoted decimal commas also give each record a cell more than the header.
        named = not self.numeric[0] or all(one.line.text.startswith('"') for one in self.records)
        is_sure = text.startswith('"') or self._are_names(row.cells)
        if self.dense:
            is_sure |= row.numbers == 0 and row.filled > 1 and (named or " " not in text)
            is_first = row is self.rows[0] or not row.numbers
            return is_first and (is_sure or bool(self.options.header))
        if row.numbers or row.filled < 2:
            return False
        if index == [str(number + 1) for number in range(len(index))]:
            return is_sure or (self.width > 3 and " " not in text)
        distinct = len(set(index)) == len(index)
        return self.width > 3 and named and distinct and (is_sure or "\t" in text)

    def _is_header_with_numbers(self, row: Row) -> bool:
        others = [record for record in self.records if record is not row]
        others = [record for record in others if record.cells != row.cells] or others
        counting = [str(number) for number in range(len(row.cells))]
        if not row.cells[0] and (row.cells[1:] == counting[:-1] or self.dense):
            return True
        if not others or len(row.cells) != self.width:
            return False
        if row.cells == counting and self.width > 1:
            # pandas names columns so. As a record, it would be written like the others.
            floats = len(others) >= 8 and all("." in other.cells[-1] for other in others)
            if floats or not all(self.numeric) or (self.dense and self.width > 2):
                raise self._doubt(row)
        first, ids = row.cells[0], column(others, 0)
        words = [not is_number(cell) and not is_missing(cell) for cell in row.cells[:2]]
        is_odd = words[0] and all(map(is_number, ids))
        # A pivot table names its first column, and has ids or years above the others.
        is_pivot = names_things(first) and len({first, *ids}) > len(ids)
        rises = _rises(row) and not any(map(_rises, others))
        if (is_odd and (self.dense or all(words))) or is_pivot or rises:
            if self._are_names(row.cells) or (is_odd and is_pivot):
                return True
            raise self._doubt(row)
        return False

    def _is_header_among_words(self, first: Row, *others: Row) -> bool:
        """With no number in sight, only the words themselves can tell."""
        # With a third column, a record would have had a number there.
        if are_familiar(first.cells) or len(self.options.columns or first.cells) != 2:
            return True
        if set(first.cells) & {cell for row in others for cell in row.cells}:
            return self._are_names(first.cells)
        if self._are_names(first.cells):
            return True
        raise self._doubt(first)

    def _doubt(self, row: Row) -> DataError:
        return DataError(
            f"{self.path}, line {row.line.number}: {shown(row.line.text)} could be a header or "
            "a record. Say which with --header or --no-header."
        )

    def _misfit(self, row: Row) -> DataError:
        record = (self.records or self.rows)[0].line
        return DataError(
            f"{self.path}, line {record.number}: expected {row.padded} cells, but found "
            f"{self.width} in {shown(record.text)}. Quote any cell that holds the delimiter, or "
            f"give the header a name for each column. If line {row.line.number} is a title, pass "
            f"--skip-lines {row.line.number}."
        )


def _rises(row: Row) -> bool:
    """Years, or a word and then many numbers in order, as above the columns of a pivot table."""
    numbers = whole_numbers(row.cells[1:])
    are_years = len(numbers) > 1 and 1800 < numbers[0] < numbers[-1] < 2200
    is_long = len(numbers) > 4 and not is_number(row.cells[0])
    return (are_years or is_long) and numbers == sorted(set(numbers))


def column(rows: Sequence[Row], position: int) -> list[str]:
    return [row.cells[position] if position < len(row.cells) else "" for row in rows]
