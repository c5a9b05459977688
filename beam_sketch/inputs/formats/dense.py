"""Dense tables in text. Each line is an observation, so it becomes a column."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
import pyarrow as pa

from beam_sketch.core.blocks import Block
from beam_sketch.core.name_lists import GivenNames, NameList
from beam_sketch.files.identity import InputFile
from beam_sketch.inputs.tables.dense_entries import (
    choose_features,
    describe_features,
    table_entries,
)
from beam_sketch.inputs.tables.numerals import is_missing, is_number, parse_floats
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.inputs.tables.splits import FileFacts, Split
from beam_sketch.inputs.tables.validator import RecordValidator
from beam_sketch.inputs.text.header import column
from beam_sketch.inputs.text.layout import sniff_layout
from beam_sketch.inputs.text.plain_cells import Plain
from beam_sketch.inputs.text.text_cells import Records
from beam_sketch.inputs.text.text_table import TOTALS, TextTable


@dataclass(frozen=True, kw_only=True)
class DenseText(TextTable):
    # The last is what pandas calls its margins.
    totals = f"{TOTALS}|All"

    def with_summary(self) -> Self:
        note = "without the summary lines of HTSeq or STAR, which --ids integer keeps"
        return replace(self, facts=self.facts._replace(notes=(*self.facts.notes[:8], note)))

    def block(self, plain: Plain, before: int) -> Block:
        filled = np.flatnonzero(plain.values != 0)
        observation, feature = np.divmod(filled, len(self.values))
        return Block(feature, before + observation, plain.values.ravel()[filled])

    def untidy(self, records: Records, validator: RecordValidator, before: int) -> Block:
        """A misshapen line is dropped whole, and of any other line the bad cells."""
        assert self.roles is not None
        dropped, width = validator.dropped(), len(self.values)
        kept = np.ones(len(records), bool) if dropped is None else ~dropped
        cells, numbers = records.where(kept).column(*self.values), np.flatnonzero(kept)
        block = table_entries(
            parse_floats(cells, self.decimal),
            self.roles,
            0,
            RecordValidator(
                lambda at: validator.place(numbers[at // width]), validator.skip_invalid
            ),
            lambda observation, feature: cells[observation * width + feature].as_py(),
        )
        skipped = block.skipped + len(records) - len(numbers)
        return Block(block.row, before + numbers[block.col], block.value, skipped=skipped)


@dataclass(frozen=True)
class ObservationNames(NameList):
    table: DenseText
    position: int

    def load(self) -> pa.Array:
        names = pa.concat_arrays([pa.array([], pa.string()), *self._pieces()])
        is_total = len(names) and re.fullmatch(self.table.totals, names[-1].as_py())
        return names[:-1] if is_total and not self.table.options.ids else names

    def _pieces(self) -> Iterator[pa.Array]:
        self.table.file.check_unchanged()
        for chunk in self.table.whole_records(self.table.chunks()):
            yield self.table.records(chunk).column(self.position)


def split_dense_text(file: InputFile, options: ReadOptions) -> list[Split]:
    if (top := sniff_layout(file, options)) is None:
        return []
    names, sample = top.layout.names, functools.partial(column, top.rows)
    numeric = [_holds_numbers(sample(at)) for at in range(len(names))]
    roles, label, warnings = choose_features(names, numeric, options.columns, file.path, sample)
    splits = DenseText.cover(
        file,
        options,
        top.head,
        layout=top.layout,
        roles=roles,
        values=roles.positions,
        mark=top.mark(roles.positions, options),
        shape=(len(roles.positions), 0),
    )
    whole = replace(cast(DenseText, splits[0]), stop=None)
    lists = (
        GivenNames(roles.names) if roles.names else None,
        None if label is None else ObservationNames(whole, label),
    )
    notes = *top.notes, describe_features(names, roles.positions, label)
    facts = FileFacts(notes=notes, warnings=warnings, names=lists)
    return [replace(split, facts=facts) for split in splits]


def _holds_numbers(cells: list[str]) -> bool:
    """Empty cells have no say, since a pivot table may have little else."""
    present = [bool(is_number(cell)) for cell in cells if cell and not is_missing(cell)]
    return 2 * sum(present) >= len(present)
