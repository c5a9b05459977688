"""Dense tables in text or Parquet. Each line is an observation, so it becomes a column."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.core.blocks import BLOCK_ENTRIES, Block
from beam_sketch.core.errors import DataError
from beam_sketch.files.identity import InputFile
from beam_sketch.readers.parquet import RowGroups, footer, group_ranges, schema_of
from beam_sketch.tables import splits
from beam_sketch.tables.arrow_entries import is_number_type, to_floats
from beam_sketch.tables.buffers import to_numpy
from beam_sketch.tables.column_roles import Roles, find_columns, is_index_name
from beam_sketch.tables.numerals import occurs, parse_floats
from beam_sketch.tables.read_options import ReadOptions
from beam_sketch.tables.screen import Screen, shown
from beam_sketch.tables.splits import Split
from beam_sketch.text.layout import sniff_layout
from beam_sketch.text.lines import Chunk
from beam_sketch.text.quotes import Quotes
from beam_sketch.text.text_table import TextTable, has_marked_line, reject_totals

# Past this, Arrow's cost for each column of a chunk outweighs its speed for each cell.
_MAX_TYPED_COLUMNS = 2048


def _features(
    names: Sequence[str], numeric: Sequence[bool], path: str, options: ReadOptions
) -> Roles:
    """The columns to read: all but an index, and a first column that names the observations."""
    if options.columns:
        positions = find_columns(options.columns, names, path)
    else:
        passed = {at for at, name in enumerate(names) if name and is_index_name(name)}
        if not numeric[0] or (any(names) and names[0].casefold() in ("", "id", "index")):
            passed.add(0)
        positions = tuple(at for at in range(len(names)) if at not in passed)
    if not positions:
        raise DataError(f"{path} has no column of numbers. Check --delimiter and --columns.")
    return Roles(positions, tuple(names[at] for at in positions) if any(names) else ())


def _entries(
    values: NDArray[np.float64],
    split: Split,
    first_col: int,
    screen: Screen,
    cell: Callable[[int, int], object],
) -> Block:
    """The non-zeros of a table of observations. `screen` speaks of the cells in C order."""
    assert split.roles is not None
    positions, names = split.roles
    flat = values.ravel()

    def cause(at: int) -> str:
        observation, feature = divmod(at, len(positions))
        name = repr(names[feature]) if names else positions[feature] + 1
        found = cell(observation, feature)
        problem = (
            "is empty" if found in ("", None) else f"holds {shown(found)}, not a finite number"
        )
        return f"the column {name} {problem}. --columns chooses the columns to read."

    screen.reject(~np.isfinite(flat), cause)
    # Zeros are never rejected, so only the cells that are kept need coordinates.
    filled = np.flatnonzero(flat)
    observation, feature = np.divmod(filled, len(positions))
    return screen.narrowed(filled).passed(Block(feature, first_col + observation, flat[filled]))


@dataclass(frozen=True, kw_only=True)
class DenseText(TextTable):
    @property
    def before_value_pattern(self) -> str:
        first = "" if not self.layout.numeric[0] else "^|"
        return f"(?:{first}{self.separator_pattern})"

    def learn(self, chunk: Chunk, quotes: Quotes | None) -> Self:
        data = chunk.data
        untidy = quotes or has_marked_line(data) or occurs(data, r"(?m)^[^0-9\n]*\n")
        count = len(self.records(chunk, quotes)) if untidy else chunk.lines
        return replace(self, observations=self.observations + count)

    def read(self, spare_axis: int | None) -> Iterator[Block]:
        assert self.roles is not None
        types = dict.fromkeys(self.roles.positions, pa.float64())
        first_col = self.first_col
        for chunk, quotes, totals in self.chunks_to_read():
            parsed = (
                self.clean_columns(chunk, quotes, types)
                if len(types) <= _MAX_TYPED_COLUMNS and not totals
                else None
            )
            values = np.column_stack([to_numpy(column) for column in parsed[0]]) if parsed else None
            if values is not None and np.isfinite(values).all():
                observation, feature = np.nonzero(values)
                block = Block(feature.copy(), first_col + observation, values[observation, feature])
                count = chunk.lines
            else:
                block, count = self._untidy(chunk, quotes, first_col, totals)
            yield block
            first_col += count

    def _untidy(
        self, chunk: Chunk, quotes: Quotes | None, first_col: int, totals: bool
    ) -> tuple[Block, int]:
        """The entries, and the number of lines. A misshapen line is dropped whole."""
        assert self.roles is not None
        width, skip = len(self.roles.positions), self.options.skip_invalid
        every = self.records(chunk, quotes)
        lines = Screen(lambda at: f"{self.path}, line {every.line[at]}", skip)
        whole = self.well_formed(every)
        lines.reject(~whole, lambda at: self.wrong_width(chunk, every, at))
        if totals:
            whole = whole & ~reject_totals(lines, every, "Remove it, or name it otherwise.")
        lines.dropped()
        records = every.where(whole)
        cells = records.columns(np.array(self.roles.positions))
        block = _entries(
            parse_floats(cells, self.decimal),
            self,
            0,
            Screen(lambda at: f"{self.path}, line {records.line[at // width]}", skip),
            lambda observation, feature: cells[observation * width + feature].as_py(),
        )
        col = first_col + np.flatnonzero(whole)[block.col]
        skipped = block.skipped + len(every) - len(records)
        return Block(block.row, col, block.value, skipped=skipped), len(every)


@dataclass(frozen=True, kw_only=True)
class DenseParquet(RowGroups):
    def read(self, spare_axis: int | None) -> Iterator[Block]:
        assert self.roles is not None
        names = self.roles.names
        first_col = self.first_col
        with self.opened(len(names)) as reader:
            for group in range(self.start, self.stop):
                for batch, done in self.batches(
                    reader, group, names, max(BLOCK_ENTRIES // len(names), 1)
                ):
                    columns = [batch.column(name) for name in names]
                    yield self._block(
                        columns, first_col, functools.partial(self.place, group, done)
                    )
                    first_col += batch.num_rows

    def _block(self, columns: list[pa.Array], first_col: int, place: Callable[[int], str]) -> Block:
        return _entries(
            np.column_stack([to_floats(column) for column in columns]),
            self,
            first_col,
            Screen(lambda at: place(at // len(columns)), self.options.skip_invalid),
            lambda observation, feature: columns[feature][observation].as_py(),
        )


def split_dense_text(file: InputFile, options: ReadOptions) -> list[Split]:
    layout = sniff_layout(file, options)
    if layout is None:
        return []
    numeric = layout.numeric if any(layout.numeric) else [True] * len(layout.names)
    roles = _features(layout.names, numeric, file.path, options)
    return DenseText.cover(
        file,
        options,
        layout.start,
        layout.first_line,
        layout=layout,
        roles=roles,
        shape=(len(roles.positions), 0),
    )


def split_dense_parquet(file: InputFile, options: ReadOptions) -> list[Split]:
    if not file.size or not footer(file).num_rows:
        return []
    schema = schema_of(file)
    numeric = [is_number_type(kind) for kind in schema.types]
    roles = _features(schema.names, numeric, file.path, options)
    for position in roles.positions:
        if not numeric[position] or len(schema.get_all_field_indices(schema.names[position])) > 1:
            field = schema.field(position)
            raise DataError(
                f"{file.path}: the column {field.name!r} ({field.type}) is not numeric, or shares "
                "its name. --columns chooses the columns to read."
            )
    width = len(roles.positions)
    return [
        DenseParquet(
            file=file,
            options=options,
            size=run.size,
            start=run.start,
            stop=run.stop,
            observations=run.records,
            roles=roles,
            shape=(width, 0),
        )
        for run in group_ranges(file, max(splits.SPLIT_RECORDS // width, 1))
    ]
