"""Delimited triplets: `row,col,value` a line, however the cells are separated and spelled."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from threading import Event
from typing import Any, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core.blocks import MAX_ID, Block, concatenate, is_text
from beam_sketch.core.buffers import from_numpy
from beam_sketch.core.errors import DataError
from beam_sketch.files.identity import InputFile
from beam_sketch.inputs.tables.arrow_entries import AXES, to_block
from beam_sketch.inputs.tables.column_roles import doubts_without_header
from beam_sketch.inputs.tables.numerals import MISSING, NUMBER, is_number, lengths, matches
from beam_sketch.inputs.tables.partitions import choose_with_partition, is_label, repeated
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.inputs.tables.splits import FileFacts, Split
from beam_sketch.inputs.tables.validator import RecordValidator
from beam_sketch.inputs.text.header import column
from beam_sketch.inputs.text.layout import sniff_layout
from beam_sketch.inputs.text.plain_cells import Plain
from beam_sketch.inputs.text.text_cells import Records
from beam_sketch.inputs.text.text_table import TOTALS, TextTable

# 007 makes its column text, since as an integer it would merge with 7. So do digits past MAX_ID.
_DIGITS_OF_A_LABEL = "0[0-9]+|[0-9]{20,}|" + "|".join(
    f"{str(MAX_ID)[:at]}[{int(digit) + 1}-9][0-9]{{{18 - at}}}"
    for at, digit in enumerate(str(MAX_ID))
    if digit != "9"
)
# Among integers these are mistakes, such as a missing id or a row of totals, and not labels.
_EXCEL_ERRORS = r"#(?:DIV/0|NULL|NUM|REF|VALUE)!|#NAME\?"
_NOT_A_LABEL = f"{NUMBER}|{MISSING}|(?i:{TOTALS})|[０-９]+|[#%]+[0-9]*|{_EXCEL_ERRORS}|"
_UNDIRECTED = (
    "A comment calls the graph undirected, and each line is read as one direction. Pass "
    "--symmetric to add the other, or --no-symmetric if the file lists both."
)


@dataclass(frozen=True, kw_only=True)
class DelimitedSplit(TextTable):
    """`constants` are the row id, the column id and the value where a folder's name gives them."""

    constants: tuple[str | None, ...]
    symmetric: bool

    def surveyed(self, abandoned: Event | None = None) -> Self:
        mark_known = self.options.decimal or self.layout.dialect.delimiter == ","
        if self.stop is None and self.options.ids and mark_known and not self.layout.counts:
            return self
        return super().surveyed(abandoned)

    def _cells(self, records: Records) -> list[pa.Array]:
        stored = (records.column(at) for at in (*self.ids, *self.values) if at is not None)
        return [
            next(stored) if one is None else repeated(one, len(records)).cast(pa.string())
            for one in self.constants
        ]

    def with_summary(self) -> Self:
        raise DataError(
            f"{self.path} has the summary lines of HTSeq or STAR, so each line is a gene and its "
            "counts. Pass --format dense, or --ids text,integer if each line is one entry."
        )

    def learnt(self, records: Records) -> Self:
        if self.options.ids or all(self.text):
            return self
        *ids, value = [*self._cells(records), None][:3]
        # A bad record may be dropped, so it has no say.
        valid = (lengths(ids[0]) > 0) & (lengths(ids[1]) > 0)
        labels = [matches(one, _DIGITS_OF_A_LABEL) | ~matches(one, _NOT_A_LABEL) for one in ids]
        if value is not None and (labels[0] | labels[1]).any():
            valid &= matches(value, NUMBER)
        row, col = (self.text[axis] or bool((valid & labels[axis]).any()) for axis in (0, 1))
        return replace(self, text=(row, col))

    def block(self, plain: Plain, before: int) -> Block:
        count = len(plain.values)
        if not any(self.constants):
            row, col = plain.ids
            return Block(row, col, plain.values[:, 0] if self.values else np.ones(count))
        columns = [*plain.ids, *map(from_numpy, plain.values.T), None]
        pairs = zip(self.constants, columns, strict=False)
        columns = [stored if cell is None else repeated(cell, count) for cell, stored in pairs]
        validator = RecordValidator(
            lambda _: f"the folders of {self.path}", self.options.skip_invalid
        )
        return to_block(columns, self.text, validator)

    def untidy(self, records: Records, validator: RecordValidator, before: int) -> Block:
        columns = self._cells(records)
        for axis, ids in zip(AXES, columns, strict=False):
            validator.reject(lengths(ids) == 0, lambda _, axis=axis: f"the {axis} id is missing.")  # type: ignore[misc]
        return to_block(columns, self.text, validator, self.decimal)

    @classmethod
    def settle_file(cls, splits: Any) -> Any:
        """Both axes of a symmetric matrix have one kind of id."""
        splits = super().settle_file(splits)
        is_mixed = splits[0].symmetric and any(any(split.text) for split in splits)
        return [replace(split, text=(True, True)) for split in splits] if is_mixed else splits

    def read(self, spare_axis: int | None) -> Iterator[Block]:
        return super().read(None if self.symmetric else spare_axis)

    def _finished(self, block: Block) -> Block:
        block = super()._finished(block)
        if not self.symmetric:
            return block
        if is_text(block.row) != is_text(block.col):
            raise DataError(f"{self.path}: --symmetric needs one kind of id. Pass --ids text.")
        return concatenate([block, block.take(block.row_key != block.col_key).transposed()])


def split_delimited(file: InputFile, options: ReadOptions) -> list[Split]:
    if (top := sniff_layout(file, options)) is None:
        return []
    names, sample = top.layout.names, functools.partial(column, top.rows)
    chosen = choose_with_partition(names, file.path, options, sample)
    row, col, *value = (at if at < len(names) else None for at in chosen.roles.positions)
    values = tuple(at for at in value if at is not None)
    warnings = chosen.warnings
    if not (any(names) or options.columns or any(chosen.constants)):
        warnings += doubts_without_header(len(names), sample, file.path, bool(options.ids))
    comments = "\n".join(line.text for line in top.comments)
    # KONECT declares symmetry as Matrix Market does. Other comments are mere words.
    symmetric = bool(re.match(r"% *sym\b", comments))
    if options.symmetric is not None:
        symmetric = options.symmetric
    elif not symmetric and re.search(r"(?i)\bundirected", comments):
        warnings += (_UNDIRECTED,)
    # Labels in the first lines spare each split a slow start.
    valid = [one for one in top.rows if all(is_number(column([one], at)[0]) for at in values)]
    valid = [one for one in valid if all(column([one], at or 0)[0] for at in (row, col))]
    text_rows, text_cols = (
        is_label(constant) if constant else any(map(_is_label, column(valid, at or 0)))
        for at, constant in zip((row, col), chosen.constants, strict=False)
    )
    notes = (*top.notes, "both directions of each line") if symmetric else top.notes
    return DelimitedSplit.cover(
        file,
        options,
        top.head,
        layout=top.layout,
        roles=chosen.roles,
        ids=(row, col),
        values=values,
        mark=top.mark(values, options),
        text=options.text_ids((text_rows, text_cols)),
        constants=chosen.constants,
        symmetric=symmetric,
        facts=FileFacts(chosen.names, notes, warnings),
    )


def _is_label(cell: str) -> bool:
    return bool(re.fullmatch(_DIGITS_OF_A_LABEL, cell)) or not re.fullmatch(_NOT_A_LABEL, cell)
