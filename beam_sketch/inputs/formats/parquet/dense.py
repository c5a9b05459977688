"""Parquet with an observation on each line, and a column for each feature."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from beam_sketch.core.blocks import BLOCK_ENTRIES, Block
from beam_sketch.core.errors import DataError
from beam_sketch.files.identity import InputFile
from beam_sketch.inputs.formats.parquet.footers import footer, pandas_index
from beam_sketch.inputs.formats.parquet.line_names import line_names
from beam_sketch.inputs.formats.parquet.row_groups import OpenFile, Run, group_runs, sample_of
from beam_sketch.inputs.formats.parquet.vectors import holds_vectors, split_vectors
from beam_sketch.inputs.tables import splits
from beam_sketch.inputs.tables.arrow_entries import is_number_type, to_floats
from beam_sketch.inputs.tables.column_names import is_index_name
from beam_sketch.inputs.tables.dense_entries import (
    choose_features,
    describe_features,
    table_entries,
)
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.inputs.tables.splits import FileFacts, Split
from beam_sketch.inputs.tables.validator import RecordValidator


@dataclass(frozen=True, kw_only=True)
class DenseParquet(Split):
    run: Run

    def read(self, spare_axis: int | None) -> Iterator[Block]:
        assert self.roles is not None
        names = self.roles.names
        first_col, records = self.first_col, max(BLOCK_ENTRIES // len(names), 1)
        with OpenFile(self.file) as file:
            for group in self.run.groups:
                for batch, done in file.batches(group, names, records):
                    columns = [batch.column(name) for name in names]
                    yield self._block(columns, first_col, file.place(group, done))
                    first_col += batch.num_rows

    def _block(self, columns: list[pa.Array], first_col: int, place: Callable[[int], str]) -> Block:
        assert self.roles is not None
        return table_entries(
            np.column_stack([to_floats(column) for column in columns]),
            self.roles,
            first_col,
            RecordValidator(lambda at: place(at // len(columns)), self.options.skip_invalid),
            lambda observation, feature: columns[feature][observation].as_py(),
        )


def split_dense_parquet(file: InputFile, options: ReadOptions) -> list[Split]:
    if not file.size or not footer(file).metadata.num_rows:
        return []
    schema = footer(file).schema
    if holds_vectors(file, schema, options):
        return split_vectors(file, schema, options)
    index = pandas_index(schema).stored
    # An index is passed over, whatever it is called, as one without a name is.
    is_chosen = options.columns is not None
    names = [name if is_chosen or name not in index else "Unnamed: 0" for name in schema.names]
    numeric = [is_number_type(kind) for kind in schema.types]
    roles, label, warnings = choose_features(
        names, numeric, options.columns, file.path, sample_of(file, schema)
    )
    for position in roles.positions:
        if not numeric[position] or len(schema.get_all_field_indices(names[position])) > 1:
            field = schema.field(position)
            raise DataError(
                f"{file.path}: the column {field.name!r} ({field.type}) is not numeric, or shares "
                "its name. --columns chooses the columns to read."
            )
    labels = [name for name in index if not is_index_name(name)]
    labels += [] if label is None else [schema.names[label]]
    width = len(roles.positions)
    facts = FileFacts(
        notes=(describe_features(schema.names, roles.positions, label),),
        warnings=warnings,
        names=(None, line_names(file, schema, labels)),
    )
    return [
        DenseParquet(
            file=file,
            options=options,
            size=run.size,
            start=run.start,
            run=run,
            observations=run.records,
            roles=roles,
            shape=(width, 0),
            facts=facts,
        )
        for run in group_runs(file, max(splits.SPLIT_RECORDS // width, 1))
    ]
