"""The column that names the observations of a dense Parquet file."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import pyarrow as pa

from beam_sketch.core.buffers import is_text_type
from beam_sketch.core.name_lists import NameList
from beam_sketch.files.identity import InputFile
from beam_sketch.inputs.formats.parquet.footers import damage_named
from beam_sketch.inputs.formats.parquet.row_groups import OpenFile


@dataclass(frozen=True)
class ColumnNames(NameList):
    file: InputFile
    name: str

    def load(self) -> pa.Array:
        self.file.check_unchanged()
        with OpenFile(self.file) as file, damage_named(self.file.path):
            cells = file.reader().read([self.name], use_threads=False)[self.name]
        try:
            return cells.cast(pa.string()).combine_chunks()
        except pa.ArrowException:  # bytes that are no text name nothing
            return pa.nulls(len(cells), pa.string())


def line_names(file: InputFile, schema: pa.Schema, candidates: Iterable[str]) -> NameList | None:
    """From the first of these columns that holds text, whole numbers or times."""
    for name in candidates:
        if schema.names.count(name) == 1:
            kind = schema.field(name).type
            if is_text_type(kind) or pa.types.is_integer(kind) or pa.types.is_temporal(kind):
                return ColumnNames(file, name)
    return None
