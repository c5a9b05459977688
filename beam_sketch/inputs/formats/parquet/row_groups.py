"""Runs of row groups, streamed in batches of bounded size."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketch.core.buffers import is_text_type
from beam_sketch.files import filesystem
from beam_sketch.files.identity import InputFile
from beam_sketch.files.streams import open_raw
from beam_sketch.inputs.formats.parquet.footers import (
    SMALL_BYTES,
    damage_named,
    fetch_whole,
    footer,
)
from beam_sketch.inputs.tables.splits import Split

# Column chunks are streamed through buffers of this size in all, however large a row group is.
_BUFFER_BYTES = 3 << 20
# The footer does not tell how long labels are, so text is read in sips, up to this size of batch.
_TEXT_BATCH_BYTES = 16 << 20
_SIP_RECORDS = 4096
_SAMPLE_RECORDS = 50


def _open(file: InputFile) -> Any:
    if not filesystem.is_remote(file.path):
        # Arrow's own file reads without the GIL. Python's gives the better error.
        with contextlib.suppress(OSError, UnicodeError):
            return pa.OSFile(file.path)
    elif file.size <= SMALL_BYTES:
        return pa.BufferReader(fetch_whole(file))
    return open_raw(file)


@contextlib.contextmanager
def opened(
    file: InputFile, buffer_bytes: int, dictionaries: Sequence[str] = ()
) -> Iterator[pq.ParquetFile]:
    with _open(file) as source:
        with damage_named(file.path):
            reader = pq.ParquetFile(
                source,
                metadata=footer(file),
                read_dictionary=dictionaries or None,
                buffer_size=max(buffer_bytes, 4096),
                pre_buffer=False,
                page_checksum_verification=True,
            )
        yield reader


def first_cells(file: InputFile, name: str) -> pa.Array:
    with opened(file, 0) as reader, damage_named(file.path):
        for batch in reader.iter_batches(_SAMPLE_RECORDS, columns=[name], use_threads=False):
            return batch.column(name)
        raise pa.ArrowInvalid("it has fewer records than its footer declares")


def sample_of(file: InputFile, schema: pa.Schema) -> Callable[[int], list[object]]:
    """A column's first cells, by its position, for a doubt that its name leaves."""

    @functools.cache
    def sample(at: int) -> list[object]:
        if at >= len(schema) or schema.names.count(schema.names[at]) > 1:
            return []
        try:
            return first_cells(file, schema.names[at]).to_pylist()
        except (UnicodeError, OverflowError, pa.ArrowException):  # the read will name the record
            return []

    return sample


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
        size += sum(one.nbytes for one in sip.columns if not pa.types.is_dictionary(one.type))
        if size >= _TEXT_BATCH_BYTES or len(held) * _SIP_RECORDS >= records:
            yield from pa.Table.from_batches(held).combine_chunks().to_batches()
            held, size = [], 0
    if held:
        yield from pa.Table.from_batches(held).combine_chunks().to_batches()


def record_place(path: str, group: int, done: int, at: int) -> str:
    return f"{path}, row group {group}, record {done + at + 1}"


@dataclass(frozen=True, kw_only=True)
class RowGroups(Split):
    """The row groups from `start` up to `stop`."""

    stop: int

    def opened(self, columns: int, dictionaries: Sequence[str] = ()) -> Any:
        return opened(self.file, _BUFFER_BYTES // columns, dictionaries)

    def batches(
        self, reader: pq.ParquetFile, group: int, names: Sequence[str], records: int
    ) -> Iterator[tuple[pa.RecordBatch, int]]:
        """Batches of a row group, each with the number of records before it in the group."""
        expected = reader.metadata.row_group(group).num_rows
        if not expected:
            return
        done = 0
        with damage_named(f"{self.path}, row group {group}"):
            for batch in bounded_batches(reader, [group], names, records):
                yield batch, done
                done += batch.num_rows
            if done != expected:
                raise pa.ArrowInvalid(f"{done:,} records where the footer declares {expected:,}")

    def place(self, group: int, done: int) -> Callable[[int], str]:
        return functools.partial(record_place, self.path, group, done)


class Run(NamedTuple):
    """`before` counts the records of the earlier runs."""

    start: int
    stop: int
    before: int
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
            yield Run(start, group + 1, before, seen - before, size)
            start, before = group + 1, seen
