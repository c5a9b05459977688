"""What a Parquet file says of itself."""

from __future__ import annotations

import contextlib
import functools
import json
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from beam_sketch.core.buffers import decoded_type, is_text_type
from beam_sketch.core.errors import DataError
from beam_sketch.files import filesystem
from beam_sketch.files.identity import InputFile
from beam_sketch.files.streams import is_io_failure
from beam_sketch.inputs.formats.parquet.thrift import ABSENT, paths, read_fields

MAGIC = b"PAR1"
# Such a file is fetched whole, in one request.
SMALL_BYTES = 4 << 20
BYTE_ARRAY = 6
# The format's number for how each of these types is stored, and NumPy's name for it.
_NUMBER_TYPES = {
    pa.int32(): (1, "<i4"),
    pa.uint32(): (1, "<u4"),
    pa.int64(): (2, "<i8"),
    pa.uint64(): (2, "<u8"),
    pa.float32(): (4, "<f4"),
    pa.float64(): (5, "<f8"),
}
_CHUNK = "4:list 1:list"
_CHUNK_PATH = int(paths(_CHUNK)[0])
# In the order of the fields of `Chunk`.
_CHUNK_FIELDS = paths(
    "4:list 3:i64",
    f"{_CHUNK} 8:struct",
    *(f"{_CHUNK} 3:struct {field}" for field in ("1:i32", "4:i32", "5:i64", "7:i64", "9:i64")),
    f"{_CHUNK} 3:struct 11:i64",
    *(f"{_CHUNK} 3:struct 12:struct {field}" for field in ("3:i64", "5:binary", "6:binary")),
    *(f"{_CHUNK} 3:struct 16:struct {field}" for field in ("1:i64", "2:list", "3:list")),
)
_LEAST_CHUNK_BYTES = 16


@contextlib.contextmanager
def damage_named(where: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        if isinstance(error, DataError | MemoryError) or is_io_failure(error):
            raise
        raise DataError(
            f"{where}: the Parquet data is truncated or damaged ({str(error).strip()}). "
            "Copy or write the file again."
        ) from None


@contextlib.contextmanager
def failure_named(file: InputFile) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, PermissionError) as error:
        file.check_unchanged()
        raise DataError(f"cannot read {file.path}: {error.strerror or error}.") from None


def fetch(file: InputFile, start: int, end: int) -> bytes:
    with failure_named(file):
        return filesystem.read_range(file.path, start, end)


@functools.lru_cache(maxsize=1)
def fetch_whole(file: InputFile) -> bytes:
    """Cached, since a look at a small file's first cells takes most of its bytes."""
    return fetch(file, 0, file.size)


def footer_bytes(file: InputFile) -> bytes:
    """The end of the file, from its footer on. Arrow would fetch 64 kB of even a small file."""
    start = max(file.size - min(max(file.size // 64, 1 << 10), 1 << 16), 0)
    tail = fetch(file, start, file.size)
    needed = file.size - int.from_bytes(tail[-8:-4], "little") - 8
    if tail.endswith((MAGIC, b"PARE")) and 0 <= needed < start:
        return fetch(file, needed, start) + tail
    return tail


class Leaf(NamedTuple):
    """A column that is not nested.

    Attributes:
        position: among the chunks of a row group.
        physical_type, dtype: how it is stored; -1 and "" for a type that Arrow alone reads.
    """

    name: str
    position: int
    is_optional: bool
    is_categorical: bool
    physical_type: int
    dtype: str


class Chunk(NamedTuple):
    """One column of one row group. What the footer leaves out is `ABSENT`.

    Attributes:
        group_records: how many records its row group has.
        largest, least: where these statistics lie in the footer, as `read_fields` gives a binary.
        text_bytes, repetition_counts, definition_counts: of its size statistics.
    """

    group_records: int
    encryption: int
    physical_type: int
    codec: int
    values: int
    size: int
    data_offset: int
    dictionary_offset: int
    nulls: int
    largest: int
    least: int
    text_bytes: int
    repetition_counts: int
    definition_counts: int

    @property
    def start(self) -> int:
        has_dictionary = 0 < self.dictionary_offset < self.data_offset
        return self.dictionary_offset if has_dictionary else self.data_offset

    @property
    def stop(self) -> int:
        return self.start + self.size

    def holds(self, leaf: Leaf) -> bool:
        """Whether all this agrees with the schema, as Arrow demands."""
        return (
            self.physical_type == leaf.physical_type
            and self.encryption == ABSENT
            and (self.text_bytes == ABSENT or leaf.physical_type == BYTE_ARRAY)
            and self.repetition_counts in (ABSENT, 0, 1)
            and self.definition_counts in (ABSENT, 0, 1 + leaf.is_optional)
        )


class Footer:
    """From bytes that end as the file does.

    We read what it says of the chunks ourselves: where that is damaged, PyArrow's
    `RowGroupMetaData.column` aborts the process.
    """

    def __init__(self, tail: bytes | memoryview, file: InputFile) -> None:
        self._tail, self.file = tail, file

    @functools.cached_property
    def metadata(self) -> pq.FileMetaData:
        with damage_named(self.file.path):
            # `pq.ParquetFile` around it takes longer to set up than this does to parse.
            reader = pq.ParquetReader()
            reader.open(pa.BufferReader(self._tail), pre_buffer=False)
            metadata = reader.metadata
            counts = [metadata.row_group(at).num_rows for at in range(metadata.num_row_groups)]
            if sum(counts) != metadata.num_rows or min(counts, default=0) < 0:
                raise pa.ArrowInvalid("the footer's counts of records disagree")
        return metadata

    @functools.cached_property
    def schema(self) -> pa.Schema:
        with damage_named(self.file.path):
            schema = self.metadata.schema.to_arrow_schema()
            str(schema.names), list(map(str, schema.types))  # each name must be UTF-8
        return schema

    def leaves(self, name: str) -> list[int]:
        """The positions of the chunks of a column, which are several if it is nested."""
        at = self.schema.names.index(name)
        counts = list(map(_leaf_count, self.schema.types[: at + 1]))
        return list(range(sum(counts[:-1]), sum(counts)))

    def leaf(self, name: str, is_label: bool) -> Leaf:
        field = self.schema.field(name)
        stored = _NUMBER_TYPES.get(decoded_type(field.type), (-1, ""))
        if is_label and is_text_type(field.type):
            stored = BYTE_ARRAY, ""
        is_categorical = pa.types.is_dictionary(field.type)
        return Leaf(name, self.leaves(name)[0], field.nullable, is_categorical, *stored)

    @functools.cached_property
    def _bytes(self) -> NDArray[np.uint8]:
        length = int.from_bytes(self._tail[-8:-4], "little")
        return np.frombuffer(self._tail, np.uint8)[-8 - length : -8]

    @functools.cached_property
    def _groups(self) -> NDArray[np.int64]:
        table = np.empty((len(self._bytes) // _LEAST_CHUNK_BYTES + 2, len(Chunk._fields)), np.int64)
        rows, _ = read_fields(self._bytes, _CHUNK_FIELDS, _CHUNK_PATH, table)
        chunks = table[1 : max(rows, 1)]
        ends = np.flatnonzero(chunks[:, 0] != ABSENT).tolist()
        if not ends or ends != list(range(ends[0], len(chunks), ends[0] + 1)):
            raise pa.ArrowInvalid("its footer's row groups are malformed")
        return chunks[: ends[-1] + 1].reshape(len(ends), ends[0] + 1, -1)

    def chunks(self, group: int, positions: Sequence[int]) -> list[Chunk]:
        """Raises Arrow's error if they are missing or lie outside the file."""
        if group >= len(self._groups) or max(positions) >= self._groups.shape[1]:
            raise pa.ArrowInvalid("its footer lacks a column chunk")
        row_group = self._groups[group]
        records = int(row_group[-1, 0])
        chunks = [Chunk(records, *row_group[at].tolist()[1:]) for at in positions]
        if records and not all(0 <= one.start <= one.stop <= self.file.size for one in chunks):
            raise pa.ArrowInvalid("a column chunk lies outside the file")
        return chunks

    def bounds(self, chunk: Chunk, leaf: Leaf) -> tuple[float, float] | None:
        """The least and the largest number of a chunk, if its statistics give them."""
        if not leaf.dtype or ABSENT in (chunk.least, chunk.largest):
            return None
        places = [divmod(binary, 1 << 32) for binary in (chunk.least, chunk.largest)]
        if any(size != np.dtype(leaf.dtype).itemsize for _, size in places):
            return None
        least, largest = (np.frombuffer(self._bytes, leaf.dtype, 1, at).item() for at, _ in places)
        return least, largest


def _leaf_count(kind: pa.DataType) -> int:
    kind = getattr(kind, "storage_type", kind)
    return sum(_leaf_count(kind.field(at).type) for at in range(kind.num_fields)) or 1


@functools.lru_cache(maxsize=4)
def footer(file: InputFile) -> Footer:
    """Cached, since a footer of a thousand row groups takes longer to parse than one to read."""
    return Footer(footer_bytes(file), file)


class Counter(NamedTuple):
    """An index with a name, which pandas did not store since it rises evenly."""

    name: str
    numbers: range


class PandasIndex(NamedTuple):
    """pandas stores an index after the other columns, though it stands before them.

    Attributes:
        is_pivot: the columns are themselves ids of some kind, as after `pivot` or `unstack`.
    """

    stored: tuple[str, ...] = ()
    counter: Counter | None = None
    is_pivot: bool = False


def pandas_index(schema: pa.Schema) -> PandasIndex:
    if not (text := (schema.metadata or {}).get(b"pandas")):
        return PandasIndex()
    try:
        described = json.loads(text)
        levels, names = described["index_columns"], schema.names
        counters = (
            Counter(str(level["name"]), range(level["start"], level["stop"], level["step"]))
            for level in levels
            if isinstance(level, dict)
            and level["name"] not in (None, *names)
            and max(abs(level["start"]), abs(level["stop"]), abs(level["step"])) < 2**61
        )
        return PandasIndex(
            tuple(level for level in levels if isinstance(level, str) and level in names),
            next(counters, None),
            any(level["name"] is not None for level in described.get("column_indexes") or ()),
        )
    except (ValueError, TypeError, KeyError, AttributeError):  # other writers imitate it
        return PandasIndex()
