"""Parquet with an entry on each line, split by row group."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketch.core.blocks import Block
from beam_sketch.core.buffers import is_text_type
from beam_sketch.files.identity import InputFile
from beam_sketch.inputs.formats.parquet.entry_columns import EntryColumns, choose_entry_columns
from beam_sketch.inputs.formats.parquet.footers import fetch_range, footer, pandas_index, schema_of
from beam_sketch.inputs.formats.parquet.label_pages import CODECS, LabelChunk, label_chunk
from beam_sketch.inputs.formats.parquet.row_groups import RowGroups, group_ranges
from beam_sketch.inputs.formats.parquet.vectors import holds_vectors, split_vectors
from beam_sketch.inputs.tables import splits
from beam_sketch.inputs.tables.arrow_entries import to_block
from beam_sketch.inputs.tables.partitions import partition_of
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.inputs.tables.splits import Split
from beam_sketch.inputs.tables.validator import RecordValidator

# Arrow keeps a chunk's distinct labels, and copies them for each batch.
_DICTIONARY_CHUNK_BYTES = 48 << 20


@dataclass(frozen=True, kw_only=True)
class ParquetSplit(RowGroups):
    """`before` counts the file's records ahead of it."""

    columns: EntryColumns
    before: int = 0

    def read(self, spare_axis: int | None) -> Iterator[Block]:
        metadata, before = footer(self.file), self.before
        groups = [metadata.row_group(group) for group in range(self.start, self.stop)]
        labels = self.columns.labels
        coded = labels * all(_is_coded(group, name) for group in groups for name in labels)
        with self.opened(len(self.columns.names), coded) as reader:
            for number, group in enumerate(groups, self.start):
                yield from self._read_group(reader, number, before, spare_axis)
                before += group.num_rows

    def _read_group(
        self, reader: pq.ParquetFile, group: int, before: int, spare_axis: int | None
    ) -> Iterator[Block]:
        names, cells = self.columns.names, partition_of(self.path)
        largest: Any = None if spare_axis is None else self._stand_in(reader, group, spare_axis)
        spared = None if largest is None or spare_axis is None else names[spare_axis]
        stored = [name for name in self.columns.stored if name != spared]
        labels = self._label_chunks(reader, group, stored)
        stored = [name for name in stored if name not in labels]
        for batch, done in self.batches(reader, group, stored, splits.BATCH_ENTRIES):
            arrays = self.columns.unstored(cells, before + done, batch.num_rows)
            arrays |= {name: one.between(done, done + len(batch)) for name, one in labels.items()}
            arrays |= {name: batch.column(name) for name in stored}
            if spared is not None:
                arrays[spared] = np.broadcast_to(largest, batch.num_rows)
            validator = RecordValidator(self.place(group, done), self.options.skip_invalid)
            yield to_block([arrays[name] for name in names], self.text, validator)

    def _label_chunks(
        self, reader: pq.ParquetFile, group: int, stored: list[str]
    ) -> dict[str, LabelChunk]:
        """The columns that need no Arrow. It must keep one, by which it counts the records."""
        metadata, found = reader.metadata.row_group(group), {}
        as_text = itertools.compress(self.columns.names, self.text)
        for name in [name for name in as_text if name in stored][: len(stored) - 1]:
            chunk, field = _chunk(metadata, name), reader.schema_arrow.field(name)
            is_plain = _is_coded(metadata, name) and chunk.compression in CODECS
            is_text = is_text_type(getattr(field.type, "value_type", field.type))
            if not (is_plain and is_text and 0 < chunk.num_values == metadata.num_rows < 2**24):
                continue
            start = min(
                filter(None, [chunk.dictionary_page_offset, chunk.data_page_offset]), default=0
            )
            if 0 < start < (end := start + chunk.total_compressed_size) <= self.file.size:
                leaf = reader.schema.column(reader.reader.column_name_idx(name))
                data = fetch_range(self.file, start, end)
                if leaf.max_repetition_level == 0 and leaf.max_definition_level <= 1:
                    found[name] = label_chunk(data, chunk, leaf.max_definition_level == 1)
        return {name: labels for name, labels in found.items() if labels is not None}

    def _stand_in(self, reader: pq.ParquetFile, group: int, axis: int) -> Any:
        """The largest id on an axis, if the footer rules out bad ids and zero values."""
        names = self.columns.names
        if self.options.skip_invalid or len(self.columns.stored) < len(names):
            return None
        ids, kind = _statistics(reader, group, names[axis])
        if ids is None or not ids.has_null_count or ids.null_count:
            return None
        if self.text[axis]:
            return np.array("", object) if is_text_type(kind) else None
        if not pa.types.is_integer(kind) or min(ids.min_raw, ids.max_raw) < 0:
            return None
        if len(names) == 3:
            values, kind = _statistics(reader, group, names[2])
            signed = kind in (pa.float32(), pa.float64()) or pa.types.is_signed_integer(kind)
            if values is None or not (signed or pa.types.is_integer(kind)):
                return None
            if not (values.min_raw > 0 or (signed and values.max_raw < 0)):
                return None
        return np.int64(ids.max_raw)


def _chunk(group: pq.RowGroupMetaData, name: str) -> Any:
    chunks = map(group.column, range(group.num_columns))
    return next((chunk for chunk in chunks if chunk.path_in_schema == name), None)


def _is_coded(group: pq.RowGroupMetaData, name: str) -> bool:
    """Whether a column is best read as codes into its distinct labels."""
    chunk = _chunk(group, name)
    if chunk is None or chunk.physical_type != "BYTE_ARRAY":
        return False
    is_small = chunk.total_uncompressed_size <= _DICTIONARY_CHUNK_BYTES
    return is_small and not any("DELTA" in encoding for encoding in chunk.encodings)


def _statistics(reader: pq.ParquetFile, group: int, name: str) -> tuple[Any, pa.DataType]:
    found = getattr(_chunk(reader.metadata.row_group(group), name), "statistics", None)
    usable = found is not None and found.has_min_max
    return found if usable else None, reader.schema_arrow.field(name).type


def split_parquet(file: InputFile, options: ReadOptions) -> list[Split]:
    if not file.size or not footer(file).num_rows:
        return []
    schema = schema_of(footer(file), file.path)
    if holds_vectors(file, schema, options):
        return split_vectors(file, schema, options)
    facts = choose_entry_columns(file, schema, pandas_index(schema), options).facts()
    return [
        ParquetSplit(
            file=file,
            options=options,
            size=run.size,
            start=run.start,
            stop=run.stop,
            before=run.before,
            **facts,
        )
        for run in group_ranges(file, splits.SPLIT_RECORDS)
    ]
