"""Parquet triplets, split by row group."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketch.core.blocks import Block
from beam_sketch.core.errors import DataError
from beam_sketch.files import filesystem
from beam_sketch.files.identity import InputFile
from beam_sketch.files.streams import open_raw
from beam_sketch.tables import splits
from beam_sketch.tables.arrow_entries import check_types, is_text_type, to_block
from beam_sketch.tables.partitions import choose_with_partition, is_label, repeated
from beam_sketch.tables.read_options import ReadOptions
from beam_sketch.tables.screen import Screen
from beam_sketch.tables.splits import Split

# Column chunks are streamed through buffers of this size in all, however large a row group is.
_BUFFER_BYTES = 3 << 20
# The footer does not tell how long labels are, so text is read in sips, up to this size of batch.
_TEXT_BATCH_BYTES = 16 << 20
_SIP_RECORDS = 4096


@contextlib.contextmanager
def _damage_named(where: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        if isinstance(error, DataError | MemoryError) or getattr(error, "errno", None):
            raise
        raise DataError(
            f"{where}: the Parquet data is truncated or damaged ({str(error).strip()}). "
            "Copy or write the file again."
        ) from None


def _open(file: InputFile) -> Any:
    if not filesystem.is_remote(file.path):
        # Arrow's own file reads without the GIL. Python's gives the better error.
        with contextlib.suppress(OSError, UnicodeError):
            return pa.OSFile(file.path)
    return open_raw(file)


@functools.lru_cache(maxsize=4)
def footer(file: InputFile) -> pq.FileMetaData:
    """Cached, since a footer of a thousand row groups takes longer to parse than one to read."""
    with _open(file) as source, _damage_named(file.path):
        return pq.ParquetFile(source).metadata


def schema_of(file: InputFile) -> pa.Schema:
    with _damage_named(file.path):
        return footer(file).schema.to_arrow_schema()


def bounded_batches(
    reader: pq.ParquetFile, groups: Sequence[int], names: Sequence[str], records: int
) -> Iterator[pa.RecordBatch]:
    """Batches of about `records` records, or fewer where their text is long."""
    wanted = set(names)
    kinds = (field.type for field in reader.schema_arrow if field.name in wanted)
    has_text = any(is_text_type(kind) and not pa.types.is_dictionary(kind) for kind in kinds)
    if not has_text or records <= _SIP_RECORDS:
        yield from reader.iter_batches(records, groups, names, use_threads=False)
        return
    held: list[pa.RecordBatch] = []
    size = 0
    for sip in reader.iter_batches(_SIP_RECORDS, groups, names, use_threads=False):
        held.append(sip)
        size += sip.get_total_buffer_size()
        if size >= _TEXT_BATCH_BYTES or len(held) * _SIP_RECORDS >= records:
            yield from pa.Table.from_batches(held).combine_chunks().to_batches()
            held, size = [], 0
    if held:
        yield from pa.Table.from_batches(held).combine_chunks().to_batches()


@dataclass(frozen=True, kw_only=True)
class RowGroups(Split):
    """The row groups from `start` up to `stop`."""

    stop: int

    @contextlib.contextmanager
    def opened(self, columns: int) -> Iterator[pq.ParquetFile]:
        with _open(self.file) as source:
            yield pq.ParquetFile(
                source,
                metadata=footer(self.file),
                buffer_size=max(_BUFFER_BYTES // columns, 4096),
                pre_buffer=False,
                page_checksum_verification=True,
            )

    def batches(
        self, reader: pq.ParquetFile, group: int, names: Sequence[str], records: int
    ) -> Iterator[tuple[pa.RecordBatch, int]]:
        """Batches of a row group, each with the number of records before it in the group."""
        expected = reader.metadata.row_group(group).num_rows
        if not expected:
            return
        done = 0
        with _damage_named(f"{self.path}, row group {group}"):
            for batch in bounded_batches(reader, [group], names, records):
                yield batch, done
                done += batch.num_rows
            if done != expected:
                raise pa.ArrowInvalid(f"{done:,} records where the footer declares {expected:,}")

    def place(self, group: int, done: int, at: int) -> str:
        return f"{self.path}, row group {group}, record {done + at + 1}"


class Run(NamedTuple):
    start: int
    stop: int
    records: int
    size: int


def group_ranges(file: InputFile, records: int) -> Iterator[Run]:
    """Runs of row groups that hold about `records` records each."""
    metadata = footer(file)
    counts = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
    total = sum(counts)
    start = before = 0
    for group, seen in enumerate(itertools.accumulate(counts)):
        if seen > before and (seen - before >= records or seen == total):
            size = file.size * seen // total - file.size * before // total
            yield Run(start, group + 1, seen - before, size)
            start, before = group + 1, seen


@dataclass(frozen=True, kw_only=True)
class ParquetSplit(RowGroups):
    """`names` are the chosen columns. Those in `partition` are spelled in the file's path."""

    names: tuple[str, ...]
    partition: tuple[tuple[str, str], ...] = ()

    def read(self, spare_axis: int | None) -> Iterator[Block]:
        with self.opened(len(self.names)) as reader:
            for group in range(self.start, self.stop):
                yield from self._read_group(reader, group, spare_axis)

    def _read_group(
        self, reader: pq.ParquetFile, group: int, spare_axis: int | None
    ) -> Iterator[Block]:
        constants = dict(self.partition)
        spared = {}
        if (
            spare_axis is not None
            and (largest := self._stand_in(reader, group, spare_axis)) is not None
        ):
            spared[self.names[spare_axis]] = largest
        stored = [name for name in self.names if name not in spared and name not in constants]
        for batch, done in self.batches(reader, group, stored, splits.BATCH_ENTRIES):
            columns = []
            for name in self.names:
                if name in spared:
                    columns.append(np.broadcast_to(spared[name], batch.num_rows))
                elif name in constants:
                    columns.append(repeated(constants[name], batch.num_rows))
                else:
                    columns.append(batch.column(name))
            place = functools.partial(self.place, group, done)
            yield to_block(columns, self.text, Screen(place, self.options.skip_invalid))

    def _stand_in(self, reader: pq.ParquetFile, group: int, axis: int) -> Any:
        """The largest id on an axis, if the footer rules out bad ids and zero values."""
        if self.options.skip_invalid or self.partition:
            return None
        ids, kind = _statistics(reader, group, self.names[axis])
        if ids is None or not ids.has_null_count or ids.null_count:
            return None
        if self.text[axis]:
            return np.array("", object) if pa.types.is_string(kind) else None
        if not pa.types.is_integer(kind) or min(ids.min_raw, ids.max_raw) < 0:
            return None
        if len(self.names) == 3:
            values, kind = _statistics(reader, group, self.names[2])
            signed = kind in (pa.float32(), pa.float64()) or pa.types.is_signed_integer(kind)
            if values is None or not (signed or pa.types.is_integer(kind)):
                return None
            if not (values.min_raw > 0 or (signed and values.max_raw < 0)):
                return None
        return np.int64(ids.max_raw)


def _statistics(reader: pq.ParquetFile, group: int, name: str) -> tuple[Any, pa.DataType]:
    row_group = reader.metadata.row_group(group)
    chunks = map(row_group.column, range(row_group.num_columns))
    found = next((chunk.statistics for chunk in chunks if chunk.path_in_schema == name), None)
    usable = found is not None and found.has_min_max
    return found if usable else None, reader.schema_arrow.field(name).type


def split_parquet(file: InputFile, options: ReadOptions) -> list[Split]:
    if not file.size or not footer(file).num_rows:
        return []
    schema = schema_of(file)
    roles, names, constants, warnings = choose_with_partition(schema.names, file.path, options)
    partition = {
        name: cell for name, cell in zip(names, constants, strict=True) if cell is not None
    }
    if any(schema.names.count(name) > 1 for name in names):
        raise DataError(f"{file.path} has two columns of one name. Rename one of them.")
    fields = [
        pa.field(name, pa.string() if is_label(partition[name]) else pa.int64())
        if name in partition
        else schema.field(name)
        for name in names
    ]
    return [
        ParquetSplit(
            file=file,
            options=options,
            text=check_types(fields, file.path),
            roles=roles,
            column_names=names,
            warnings=warnings,
            names=tuple(names),
            partition=tuple((name, partition[name]) for name in names if name in partition),
            size=run.size,
            start=run.start,
            stop=run.stop,
        )
        for run in group_ranges(file, splits.SPLIT_RECORDS)
    ]
