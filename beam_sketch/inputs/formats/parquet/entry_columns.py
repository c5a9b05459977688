"""Which columns of a Parquet file, of its pandas index and of its folders hold the entries."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketch.core.buffers import from_numpy
from beam_sketch.core.errors import DataError
from beam_sketch.inputs.formats.parquet.footers import (
    Counter,
    Footer,
    Leaf,
    PandasIndex,
    pandas_index,
)
from beam_sketch.inputs.formats.parquet.row_groups import sample_of
from beam_sketch.inputs.tables.arrow_entries import check_types
from beam_sketch.inputs.tables.column_names import is_index_name
from beam_sketch.inputs.tables.column_roles import Roles, are_familiar
from beam_sketch.inputs.tables.partitions import choose_with_partition, is_label, repeated
from beam_sketch.inputs.tables.read_options import ReadOptions


class EntryColumns(NamedTuple):
    """`names` are the row, column and (if any) value columns; `keys` are those in the path,
    and `leaves` those that the file stores.
    """

    names: tuple[str, ...]
    keys: tuple[str, ...]
    leaves: tuple[Leaf, ...]
    counter: Counter | None
    roles: Roles
    text: tuple[bool, bool]
    warnings: tuple[str, ...]

    def unstored(self, cells: dict[str, str], before: int, count: int) -> dict[str, pa.Array]:
        """For `count` records after the first `before`, of a file whose folders give `cells`."""
        arrays = {key: repeated(cells[key], count) for key in self.keys}
        if counter := self.counter:
            numbers = counter.numbers.start + counter.numbers.step * np.arange(
                before, before + count
            )
            arrays[counter.name] = from_numpy(numbers)
        return arrays


def choose_entry_columns(footer: Footer, options: ReadOptions) -> EntryColumns:
    file, schema, index = footer.file, footer.schema, pandas_index(footer.schema)
    fields = [*schema, *([pa.field(index.counter.name, pa.int64())] if index.counter else [])]
    stored = [field.name for field in fields]
    levels = [stored.index(name) for name in index.stored] + list(range(len(schema), len(stored)))
    if not options.columns:
        _refuse_pivot(file.path, index, stored, levels)
        if len(levels) == 2 and len(stored) == 3:  # as from `groupby`, whatever its levels' names
            levels_named = not any(is_index_name(stored[at]) for at in levels)
            order = [*levels, *set(range(3)).difference(levels)]
            options = options if levels_named else options.with_columns(order)
        elif index.counter and (len(schema) > 2 or are_familiar(schema.names)):
            stored, levels = stored[:-1], []  # it only numbers the lines
    roles, names, constants, warnings = choose_with_partition(
        stored, file.path, options, sample_of(file, schema), leading=levels
    )
    if any(stored.count(name) > 1 for name in names):
        raise DataError(f"{file.path} has two columns of one name. Rename one of them.")
    chosen = [
        fields[at] if cell is None else pa.field(name, "string" if is_label(cell) else "int64")
        for at, name, cell in zip(roles.positions, names, constants, strict=True)
    ]
    names = tuple(field.name for field in chosen)
    keys = tuple(name for name, cell in zip(names, constants, strict=True) if cell is not None)
    counter = index.counter if index.counter and index.counter.name in names else None
    text = check_types(chosen, file.path)
    if counter and len(counter.numbers) != footer.metadata.num_rows:
        raise DataError(
            f"{file.path}: its footer describes the pandas index {counter.name!r} as "
            f"{len(counter.numbers):,} numbers in a row, but it has {footer.metadata.num_rows:,} "
            "records, as after slicing or partitioning a table. So those ids are lost. Write it "
            "again after reset_index(), or name stored columns with --columns."
        )
    is_label_column = (*options.text_ids(text), False)
    leaves = tuple(
        footer.leaf(name, is_label_column[role])
        for role, name in enumerate(names)
        if name not in keys and not (counter and name == counter.name)
    )
    if not leaves:
        raise DataError(f"{file.path}: --columns must name a column that the file itself holds.")
    return EntryColumns(names, keys, leaves, counter, roles, text, warnings)


def _refuse_pivot(path: str, index: PandasIndex, names: list[str], levels: list[int]) -> None:
    if index.is_pivot and levels:
        order = [*levels, *(at for at in range(len(names)) if at not in levels)]
        entries = ",".join(str(at + 1) for at in order) if len(order) <= 3 else "ROW,COL,VALUE"
        raise DataError(
            f"{path} is a pivot table from pandas. Pass --format dense if each line is one "
            f"observation, or --columns {entries} if it is one entry."
        )
