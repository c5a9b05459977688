"""A stored sketch as input, so that sketches can be merged or made smaller."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketch.core.blocks import Block
from beam_sketch.files.identity import InputFile
from beam_sketch.inputs.formats.parquet.row_groups import bounded_batches
from beam_sketch.inputs.tables import splits
from beam_sketch.inputs.tables.arrow_entries import check_types, to_block
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.inputs.tables.splits import FileFacts, Split
from beam_sketch.inputs.tables.validator import RecordValidator
from beam_sketch.store.manifest import read_manifest, read_part_bytes
from beam_sketch.store.names_file import stored_names

_COLUMNS = ["row", "col", "value"]


def _verified(file: InputFile) -> pq.ParquetFile:
    assert file.part is not None
    data = read_part_bytes(file.part.folder, dict(file.part.listing))
    return pq.ParquetFile(pa.BufferReader(data), pre_buffer=False)


@dataclass(frozen=True, kw_only=True)
class PartSplit(Split):
    def read(self, spare_axis: int | None) -> Iterator[Block]:
        reader = _verified(self.file)
        groups = range(reader.num_row_groups)
        for batch in bounded_batches(reader, groups, _COLUMNS, splits.BATCH_ENTRIES):
            validator = RecordValidator(lambda _: self.path, self.options.skip_invalid)
            yield to_block([batch.column(name) for name in _COLUMNS], self.text, validator)


def split_part(file: InputFile, options: ReadOptions) -> list[Split]:
    assert file.part is not None
    reader = _verified(file)
    fields = [reader.schema_arrow.field(name) for name in _COLUMNS]
    text = check_types(fields, file.path) if reader.metadata.num_rows else (False, False)
    names = stored_names(file.part.folder, read_manifest(file.part.folder))
    shape, facts = file.part.shape, FileFacts(names=names)
    return [
        PartSplit(file=file, options=options, size=file.size, text=text, shape=shape, facts=facts)
    ]
