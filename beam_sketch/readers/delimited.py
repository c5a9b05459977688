"""Delimited triplets: `row,col,value` a line, however the cells are separated and spelled."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from threading import Event
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beam_sketch.core.blocks import MAX_ID, Block
from beam_sketch.core.errors import DataError
from beam_sketch.files.identity import InputFile
from beam_sketch.tables.arrow_entries import AXES, to_block
from beam_sketch.tables.buffers import to_numpy
from beam_sketch.tables.column_roles import choose_roles, is_axis_name, partition_of
from beam_sketch.tables.numerals import MISSING, NUMBER, lengths, matches, occurs, too_long_for_id
from beam_sketch.tables.read_options import ReadOptions
from beam_sketch.tables.screen import Screen
from beam_sketch.tables.splits import Split
from beam_sketch.text.digit_scan import holds_plain_integers
from beam_sketch.text.layout import sniff_layout
from beam_sketch.text.lines import Chunk
from beam_sketch.text.quotes import Quotes
from beam_sketch.text.text_cells import Records
from beam_sketch.text.text_table import TOTALS, TextTable, reject_totals

_LONG_ID = "|".join(
    f"{str(MAX_ID)[:at]}[{int(not at)}-{int(digit) - 1}][0-9]{{{18 - at}}}"
    for at, digit in enumerate(str(MAX_ID))
    if digit != "0"
)
_NO_LABEL = rf" *(?:0|[1-9][0-9]{{0,17}}|{_LONG_ID})(?:\.[0-9]+(?:[eE][-+][0-9]+)?)? *"
# Among integers these are mistakes, such as a missing id or a row of totals, and not labels.
_NOT_A_LABEL = (
    rf"{NUMBER}|{MISSING}|(?i:{TOTALS})|[０-９]+|[#%]+[0-9]*|#(?:DIV/0|NULL|NUM|REF|VALUE)!|#NAME\?"
)


def _are_labels(cells: pa.Array) -> NDArray[np.bool_]:
    """Which cells make their column text. 007 does, since as an integer it would merge with 7."""
    digits = to_numpy(pc.ascii_is_decimal(cells))
    padded = to_numpy(pc.starts_with(cells, "0")) & (lengths(cells) > 1)
    labels = digits & (padded | too_long_for_id(cells))
    return labels if digits.all() else labels | ~matches(cells, _NOT_A_LABEL)


@dataclass(frozen=True, kw_only=True)
class DelimitedSplit(TextTable):
    @property
    def positions(self) -> tuple[int, ...]:
        assert self.roles is not None
        return self.roles.positions

    @property
    def before_value_pattern(self) -> str:
        if len(self.positions) < 3:
            return ""
        return "^ *" + (self.cell_pattern + self.separator_pattern) * self.positions[2]

    def surveyed(self, abandoned: Event | None = None) -> Self:
        mark_known = self.options.decimal or self.layout.delimiter == ","
        if self.stop is None and self.options.ids and mark_known:
            return self
        return super().surveyed(abandoned)

    def learn(self, chunk: Chunk, quotes: Quotes | None) -> Self:
        open_axes = [axis for axis in (0, 1) if not self.text[axis] and not self.options.ids]
        if not open_axes or self._surely_no_label(chunk.data, open_axes):
            return self
        records = self.records(chunk, quotes)
        columns = [records.column(position) for position in self.positions]
        # A bad record may be dropped, so it has no say.
        valid = self.well_formed(records) & (lengths(columns[0]) > 0) & (lengths(columns[1]) > 0)
        if len(columns) > 2:
            valid &= matches(columns[2], NUMBER)
        row, col = (
            self.text[axis] or bool((valid & _are_labels(columns[axis])).any()) for axis in (0, 1)
        )
        return replace(self, text=(row, col))

    def _surely_no_label(self, data: bytes, axes: list[int]) -> bool:
        """Two scans of the bytes, either of which spares the survey from cutting cells."""
        positions = [self.positions[axis] for axis in axes]
        delimiter = self.layout.delimiter
        simple = (
            len(delimiter) == 1 and b'"' not in data and (delimiter != " " or b"\t" not in data)
        )
        if simple and holds_plain_integers(data, delimiter, positions):
            return True
        separator = self.separator_pattern
        cells = separator.join(
            f'(?:{_NO_LABEL}|"{_NO_LABEL}")' if position in positions else self.cell_pattern
            for position in range(max(positions) + 1)
        )
        return occurs(data, rf"^(?:(?: *{cells}(?:{separator}[^\n]*)?)?\n)*$")

    def are_marked_records(self, records: Records, spaced: NDArray[np.bool_]) -> NDArray[np.bool_]:
        if len(self.positions) < 3:
            return self.well_formed(records) & ~spaced
        shaped = self.well_formed(records) & matches(records.column(self.positions[2]), NUMBER)
        # Among words that spaces separate, # is one more word.
        among_words = self.layout.delimiter == " " and not self.layout.numeric[0]
        return shaped if among_words else shaped & ~spaced

    def records(self, chunk: Chunk, quotes: Quotes | None) -> Records:
        records = super().records(chunk, quotes)
        if not self._may_repeat_header(chunk):
            return records
        repeats = [
            to_numpy(pc.equal(records.column(position), self.layout.names[position]))
            for position in self.positions
        ]
        return records.where(~np.logical_and.reduce(repeats))

    def _may_repeat_header(self, chunk: Chunk) -> bool:
        """Files that were joined with `cat` each bring their header."""
        names = [self.layout.names[position] for position in self.positions]
        return all(name and not name.isdecimal() and name.encode() in chunk.data for name in names)

    def read(self, spare_axis: int | None) -> Iterator[Block]:
        for chunk, quotes, totals in self.chunks_to_read():
            totals = totals and not self.options.ids
            clean = None if totals else self._clean(chunk, quotes)
            columns, screen = clean or self._untidy(chunk, quotes, totals)
            yield to_block(columns, self.text, screen, self.decimal)

    def _clean(self, chunk: Chunk, quotes: Quotes | None) -> tuple[list[pa.Array], Screen] | None:
        types = [pa.string() if text else pa.int64() for text in self.text] + [pa.float64()]
        if all(self.text) and len(self.positions) == 2 and self._may_repeat_header(chunk):
            return None
        parsed = self.clean_columns(chunk, quotes, dict(zip(self.positions, types, strict=False)))
        if parsed is None:
            return None
        columns, screen = parsed
        for axis in (0, 1):
            if self.text[axis]:
                columns[axis] = pc.utf8_trim_whitespace(columns[axis])
                if not lengths(columns[axis]).all():
                    return None
        return columns, screen

    def _untidy(
        self, chunk: Chunk, quotes: Quotes | None, totals: bool
    ) -> tuple[list[pa.Array], Screen]:
        records = self.records(chunk, quotes)
        screen = Screen(
            lambda at: f"{self.path}, line {records.line[at]}", self.options.skip_invalid
        )
        if totals:
            reject_totals(screen, records, "Remove it, or pass --ids if it is a record.")
        screen.reject(~self.well_formed(records), lambda at: self.wrong_width(chunk, records, at))
        columns = [records.column(position) for position in self.positions]
        for axis, ids in zip(AXES, columns, strict=False):
            screen.reject(lengths(ids) == 0, lambda _, axis=axis: f"the {axis} id is missing.")  # type: ignore[misc]
            if quotes and not self.options.ids:
                # Two stray quotes can make one label of all the records between them.
                swallowed = matches(ids, rf"(?s).*{self.separator_pattern}{NUMBER}\n.*|{NUMBER}\n")
                if swallowed.any():
                    raise DataError(
                        f"{self.path}, line {records.line[swallowed.argmax()]}: a quote opens a "
                        "label that runs over what look like whole records. Write a quote within "
                        'a cell as "" and quote the cell, or pass --ids if it is one label.'
                    )
        return columns, screen


def split_delimited(file: InputFile, options: ReadOptions) -> list[Split]:
    layout = sniff_layout(file, options)
    if layout is None:
        return []
    for key in filter(is_axis_name, partition_of(file.path)):
        if key not in layout.names and len(layout.names) < 3:
            raise DataError(
                f"{file.path}: the {key} ids are in the names of its folders, which only Parquet "
                f"input allows. Write the table as Parquet, or without partitioning by {key}."
            )
    roles = choose_roles(layout.names, options.columns, file.path)
    return DelimitedSplit.cover(
        file, options, layout.start, layout.first_line, layout=layout, roles=roles
    )
