"""What a Parquet file says of itself."""

from __future__ import annotations

import contextlib
import functools
import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketch.core.errors import DataError
from beam_sketch.files import filesystem
from beam_sketch.files.identity import InputFile
from beam_sketch.files.streams import is_io_failure

MAGIC = b"PAR1"
# Such a file is fetched whole, in one request.
SMALL_BYTES = 4 << 20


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


def fetch(file: InputFile, start: int, end: int) -> bytes:
    try:
        return filesystem.read_range(file.path, start, end)
    except (FileNotFoundError, PermissionError) as error:
        file.check_unchanged()
        raise DataError(f"cannot read {file.path}: {error.strerror or error}.") from None


@functools.lru_cache(maxsize=1)
def fetch_whole(file: InputFile) -> bytes:
    """Cached, since a look at a small file's first cells takes most of its bytes."""
    return fetch(file, 0, file.size)


def fetch_range(file: InputFile, start: int, end: int) -> bytes:
    """As `fetch`, but a small remote file is fetched once for all its ranges."""
    is_whole = filesystem.is_remote(file.path) and file.size <= SMALL_BYTES
    return fetch_whole(file)[start:end] if is_whole else fetch(file, start, end)


def footer_bytes(file: InputFile) -> bytes:
    """The end of the file, from its footer on. Arrow would fetch 64 kB of even a small file."""
    start = max(file.size - min(max(file.size // 64, 1 << 10), 1 << 16), 0)
    tail = fetch(file, start, file.size)
    needed = file.size - int.from_bytes(tail[-8:-4], "little") - 8
    if tail.endswith((MAGIC, b"PARE")) and 0 <= needed < start:
        return fetch(file, needed, start) + tail
    return tail


def bare_reader(data: bytes, **options: Any) -> pq.ParquetReader:
    """`pq.ParquetFile` around it takes longer to set up than a small file does to read."""
    reader = pq.ParquetReader()
    reader.open(pa.BufferReader(data), pre_buffer=False, **options)
    return reader


def parse_footer(tail: bytes, path: str) -> pq.FileMetaData:
    with damage_named(path):
        return bare_reader(tail).metadata


@functools.lru_cache(maxsize=4)
def footer(file: InputFile) -> pq.FileMetaData:
    """Cached, since a footer of a thousand row groups takes longer to parse than one to read."""
    return parse_footer(footer_bytes(file), file.path)


def schema_of(metadata: pq.FileMetaData, path: str) -> pa.Schema:
    with damage_named(path):
        return metadata.schema.to_arrow_schema()


class Counter(NamedTuple):
    """An index with a name, which pandas did not store since it rises evenly."""

    name: str
    start: int
    step: int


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
            Counter(str(level["name"]), int(level["start"]), int(level["step"]))
            for level in levels
            if isinstance(level, dict)
            and level["name"] not in (None, *names)
            and max(abs(level["start"]), abs(level["stop"]), abs(level["step"])) < 2**62
        )
        return PandasIndex(
            tuple(level for level in levels if isinstance(level, str) and level in names),
            next(counters, None),
            any(level["name"] is not None for level in described.get("column_indexes") or ()),
        )
    except (ValueError, TypeError, KeyError, AttributeError):  # other writers imitate it
        return PandasIndex()
