"""Runs of row groups, streamed in batches of bounded size."""

from __future__ import annotations

import contextlib
import errno
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from beam_sketch.core.buffers import is_text_type
from beam_sketch.files import filesystem
from beam_sketch.files.identity import InputFile
from beam_sketch.files.streams import open_raw
from beam_sketch.inputs.formats.parquet import footers
from beam_sketch.inputs.formats.parquet.footers import Footer, damage_named, footer

# Column chunks are streamed through buffers of this size in all, however large a row group is.
_BUFFER_BYTES = 3 << 20
# The footer does not tell how long labels are, so text is read in short pieces up to this size.
TEXT_BATCH_BYTES = 16 << 20
_PIECE_RECORDS = 4096
_SAMPLE_RECORDS = 50


class OpenFile(contextlib.ExitStack):
    """A Parquet file within a `with` block. A small one is fetched whole, as `content`."""

    def __init__(self, file: InputFile) -> None:
        super().__init__()
        self.file, self.is_remote = file, filesystem.is_remote(file.path)
        self.content = self._whole() if file.size <= footers.SMALL_BYTES else None
        self.footer = footer(file) if self.content is None else Footer(self.content.data, file)

    def _whole(self) -> NDArray[np.uint8]:
        if self.is_remote:
            return np.frombuffer(bytearray(footers.fetch_whole(self.file)), np.uint8)
        return self.extended(np.empty(0, np.uint8), 0, self.file.size)

    @functools.cached_property
    def _source(self) -> pa.NativeFile | BinaryIO:
        if self.content is not None:
            return pa.BufferReader(self.content)
        if not self.is_remote:
            # Arrow's own file reads without the GIL. Python's gives the better error.
            with contextlib.suppress(OSError, UnicodeError):
                return self.enter_context(pa.OSFile(self.file.path))
        return self.enter_context(open_raw(self.file))

    def extended(self, data: NDArray[np.uint8], start: int, size: int) -> NDArray[np.uint8]:
        """`data`, followed by `size` bytes of the file from `start` on."""
        both = np.empty(len(data) + size, np.uint8)
        both[: len(data)], room = data, both[len(data) :].data
        if self.is_remote:
            fetched = footers.fetch(self.file, start, start + size)
            room[: (size := len(fetched))] = fetched
        else:
            with footers.failure_named(self.file), open(self.file.path, "rb", 0) as file:
                if start:
                    file.seek(start)
                size = file.readinto(room)
        if size < len(room):
            self.file.check_unchanged()
            raise OSError(errno.EIO, "fewer bytes arrived than were asked for", self.file.path)
        return both

    def reader(self, columns: int = 3) -> pq.ParquetFile:
        """Arrow's reader, for that many columns at a time."""
        with damage_named(self.file.path):
            return pq.ParquetFile(
                self._source,
                metadata=self.footer.metadata,
                buffer_size=max(_BUFFER_BYTES // max(columns, 3), 4096),
                pre_buffer=False,
                page_checksum_verification=True,
            )

    def batches(
        self, group: int, names: Sequence[str], records: int
    ) -> Iterator[tuple[pa.RecordBatch, int]]:
        """Arrow's batches of a row group, each with the number of records before it there."""
        expected, done = self.footer.metadata.row_group(group).num_rows, 0
        if not expected:
            return
        with damage_named(f"{self.file.path}, row group {group}"):
            for batch in bounded_batches(self.reader(len(names)), [group], names, records):
                for column in batch.columns:
                    if pa.types.is_dictionary(column.type):  # this checks the codes
                        pa.DictionaryArray.from_arrays(column.indices, column.dictionary)
                yield batch, done
                done += batch.num_rows
            if done != expected:
                raise pa.ArrowInvalid(f"{done:,} records where the footer declares {expected:,}")

    def place(self, group: int, done: int) -> Callable[[int], str]:
        return lambda at: f"{self.file.path}, row group {group}, record {done + at + 1}"


def first_cells(file: InputFile, name: str) -> pa.Array:
    with OpenFile(file) as opened:
        groups = range(opened.footer.metadata.num_row_groups)
        batches = (opened.batches(group, [name], _SAMPLE_RECORDS) for group in groups)
        first, _ = next(itertools.chain.from_iterable(batches))
        return first.column(name)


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
    if not has_text or records <= _PIECE_RECORDS:
        yield from reader.iter_batches(records, groups, names, use_threads=False)
        return
    held: list[pa.RecordBatch] = []
    size = 0
    for piece in reader.iter_batches(_PIECE_RECORDS, groups, names, use_threads=False):
        held.append(piece)
        size += sum(one.nbytes for one in piece.columns if not pa.types.is_dictionary(one.type))
        if size >= TEXT_BATCH_BYTES or len(held) * _PIECE_RECORDS >= records:
            yield from pa.Table.from_batches(held).combine_chunks().to_batches()
            held, size = [], 0
    if held:
        yield from pa.Table.from_batches(held).combine_chunks().to_batches()


class Run(NamedTuple):
    """The row groups of a file from `start` up to `stop`, which follow `before` records."""

    file: InputFile
    start: int
    stop: int
    before: int
    records: int
    size: int

    @property
    def groups(self) -> range:
        return range(self.start, self.stop)


def group_runs(file: InputFile, records: int) -> Iterator[Run]:
    """Runs of row groups that hold about `records` records each."""
    metadata = footer(file).metadata
    counts = (metadata.row_group(group).num_rows for group in range(metadata.num_row_groups))
    total = metadata.num_rows
    start = before = 0
    for group, seen in enumerate(itertools.accumulate(counts)):
        if seen > before and (seen - before >= records or seen == total):
            size = file.size * seen // total - file.size * before // total
            yield Run(file, start, group + 1, before, seen - before, size)
            start, before = group + 1, seen
