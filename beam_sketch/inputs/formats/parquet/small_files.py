"""Small Parquet files of entries, many to a split and to a block."""

from __future__ import annotations

import bisect
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketch.core.blocks import Block
from beam_sketch.files.identity import InputFile
from beam_sketch.inputs.file_sets.listing import for_each_file
from beam_sketch.inputs.formats.parquet import footers
from beam_sketch.inputs.formats.parquet.entry_columns import EntryColumns, choose_entry_columns
from beam_sketch.inputs.formats.parquet.row_groups import record_place
from beam_sketch.inputs.formats.parquet.vectors import is_vector_type
from beam_sketch.inputs.tables import splits
from beam_sketch.inputs.tables.arrow_entries import to_block
from beam_sketch.inputs.tables.partitions import is_label, partition_of
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.inputs.tables.spill import replayed
from beam_sketch.inputs.tables.splits import Split
from beam_sketch.inputs.tables.validator import RecordValidator

_DECODED_BYTES = 32 << 20
# Hive and Presto give their files no ending.
_NAME = re.compile(r"(\.(parquet|parq|pq)|[/\\][^./\\]*)$", re.I)


def may_be_packed(file: InputFile, options: ReadOptions) -> bool:
    is_small = 0 < file.size <= footers.SMALL_BYTES and not file.part and not options.layer
    return is_small and options.format in (None, "parquet") and bool(_NAME.search(file.path))


def _content(file: InputFile) -> bytes:
    data = footers.fetch_whole(file)
    file.check_unchanged()
    return data


class _Decoded(NamedTuple):
    path: str
    metadata: pq.FileMetaData
    table: pa.Table

    def place(self, record: int) -> str:
        for group in range(self.metadata.num_row_groups):
            if record < (count := self.metadata.row_group(group).num_rows):
                break
            record -= count
        return record_place(self.path, group, 0, record)


@dataclass(frozen=True, kw_only=True)
class PackedFiles(Split):
    """Files of one schema. `coded` are the columns of labels."""

    members: tuple[InputFile, ...]
    columns: EntryColumns
    coded: tuple[str, ...]

    @property
    def files(self) -> tuple[InputFile, ...]:
        return self.members

    def read(self, spare_axis: int | None) -> Iterator[Block]:
        """A first pass keeps the blocks, since opening a small file costs more than its entries."""
        key = self.members, self.columns, self.text, self.options
        return replayed(key, 0 if spare_axis is None else self.size, self._decode, spare_axis)

    def _decode(self) -> Iterator[Block]:
        held: list[_Decoded] = []
        records = size = 0
        for file, data in zip(self.members, for_each_file(_content, self.members), strict=True):
            held.append(self._decoded(file, data))
            records += held[-1].table.num_rows
            size += held[-1].table.get_total_buffer_size() if self.coded else 0
            if records >= splits.BATCH_ENTRIES or size >= _DECODED_BYTES:
                yield self._block(held)
                held, records, size = [], 0, 0
        if held:
            yield self._block(held)

    def _decoded(self, file: InputFile, data: bytes) -> _Decoded:
        with footers.damage_named(file.path):
            reader = footers.bare_reader(
                data, read_dictionary=self.coded or None, page_checksum_verification=True
            )
            leaves = list(map(reader.column_name_idx, self.columns.stored))
            table, metadata = reader.read_all(leaves, use_threads=False), reader.metadata
            if table.num_rows != metadata.num_rows:
                raise pa.ArrowInvalid("it has fewer records than its footer declares")
        if self.columns.keys:
            unstored = self.columns.unstored(partition_of(file.path), 0, table.num_rows)
            for name, array in unstored.items():
                table = table.append_column(name, array)
        return _Decoded(file.path, metadata, table)

    def _block(self, held: Sequence[_Decoded]) -> Block:
        starts = list(itertools.accumulate((one.table.num_rows for one in held), initial=0))

        def place(at: int) -> str:
            number = bisect.bisect_right(starts, at) - 1
            return held[number].place(at - starts[number])

        table = pa.concat_tables([one.table for one in held])
        arrays = [_joined(table[name]) for name in self.columns.names]
        return to_block(arrays, self.text, RecordValidator(place, self.options.skip_invalid))


def _joined(column: pa.ChunkedArray) -> pa.Array:
    """Dictionaries are laid end to end. Arrow would hash every label to unite them."""
    if not pa.types.is_dictionary(column.type) or column.num_chunks == 1:
        return column.combine_chunks()
    import pyarrow.compute as pc

    words = [chunk.dictionary for chunk in column.chunks]
    starts = itertools.accumulate(map(len, words), initial=0)
    codes = [
        pc.add(chunk.indices.cast(pa.int32()), pa.scalar(start, pa.int32()))
        for chunk, start in zip(column.chunks, starts, strict=False)
    ]
    return pa.DictionaryArray.from_arrays(
        pa.concat_arrays(codes), pa.concat_arrays(words), safe=False
    )


class _Kind(NamedTuple):
    """What files of one pack have in common."""

    schema: pa.Schema
    pandas_index: footers.PandasIndex
    keys: tuple[tuple[str, bool], ...]


class _Schemas:
    """Converts a schema only where it differs from the last file's."""

    _last: pq.FileMetaData | None = None

    def of(self, metadata: pq.FileMetaData, path: str) -> tuple[pa.Schema, footers.PandasIndex]:
        last = self._last
        if not (
            last and last.schema.equals(metadata.schema) and last.metadata == metadata.metadata
        ):
            schema = footers.schema_of(metadata, path)
            self._last, self._converted = metadata, (schema, footers.pandas_index(schema))
        return self._converted


def pack_files(
    files: Sequence[InputFile], options: ReadOptions
) -> tuple[list[Split], list[InputFile]]:
    """The splits, and the files that are no plain small tables after all."""
    kinds: list[tuple[_Kind, list[tuple[InputFile, int]]]] = []
    others = []
    schemas = _Schemas()
    for file, tail in zip(files, for_each_file(footers.footer_bytes, files), strict=True):
        metadata = footers.parse_footer(tail, file.path) if tail[-4:] == footers.MAGIC else None
        if metadata is None or not (kind := _kind_of(file, metadata, schemas)):
            others.append(file)
            continue
        members = next((members for known, members in kinds if known == kind), None)
        if members is None:
            kinds.append((kind, members := []))
        members.append((file, metadata.num_rows))
    packs: list[Split] = []
    for kind, members in kinds:
        if any(map(is_vector_type, kind.schema.types)):
            others += [file for file, _ in members]
        else:
            packs += _packs(kind, members, options)
    return packs, others


def _kind_of(file: InputFile, metadata: pq.FileMetaData, schemas: _Schemas) -> _Kind | None:
    if not 0 < metadata.num_rows <= splits.BATCH_ENTRIES:
        return None
    groups = [metadata.row_group(group) for group in range(metadata.num_row_groups)]
    if sum(group.total_byte_size for group in groups) > _DECODED_BYTES:
        return None
    schema, index = schemas.of(metadata, file.path)
    keys = tuple((key, is_label(cell)) for key, cell in partition_of(file.path).items())
    return None if index.counter else _Kind(schema, index, keys)


def _packs(
    kind: _Kind, members: Iterable[tuple[InputFile, int]], options: ReadOptions
) -> Iterator[Split]:
    files, counts = zip(*members, strict=True)
    columns = choose_entry_columns(files[0], kind.schema, kind.pandas_index, options)
    facts: dict[str, Any] = columns.facts() | {"coded": tuple(columns.labels)}
    numbers = (seen // splits.SPLIT_RECORDS for seen in itertools.accumulate(counts, initial=0))
    for _, group in itertools.groupby(zip(files, numbers, strict=False), lambda pair: pair[1]):
        own = tuple(file for file, _ in group)
        size = sum(file.size for file in own)
        yield PackedFiles(
            file=own[0], members=own, options=options, size=size, format="parquet", **facts
        )
