"""The bytes of an input file: opened, decompressed and read ahead."""

from __future__ import annotations

import contextlib
import errno
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, BinaryIO, TypeVar

import pyarrow as pa
from isal import igzip, isal_zlib

from beam_sketch.core.errors import DataError
from beam_sketch.files import filesystem
from beam_sketch.files.identity import InputFile

T = TypeVar("T")

_CODECS = {
    "gzip": re.compile(rb"\x1f\x8b"),
    "bz2": re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)"),
    # A parallel zstd starts with a frame that decoders skip.
    "zstd": re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"),
}


def open_raw(file: InputFile) -> BinaryIO:
    try:
        return filesystem.open_read(file.path, file.size)
    except (FileNotFoundError, PermissionError) as error:
        raise DataError(f"cannot read {file.path}: {error.strerror or error}.") from None


def is_io_failure(error: BaseException) -> bool:
    """Whether the disk or the store failed, which may pass, and not a decoder of damaged data."""
    # A damaged offset makes a library seek to outside the file.
    damage = None, errno.EINVAL, errno.EOVERFLOW
    return isinstance(error, OSError) and error.errno not in damage


def codec_of(start: bytes) -> str | None:
    return next((name for name, magic in _CODECS.items() if magic.match(start)), None)


@contextlib.contextmanager
def open_content(file: InputFile, codec: str | None) -> Iterator[Any]:
    """The decompressed bytes. Only those of an uncompressed file can seek."""
    with open_raw(file) as raw:
        if codec is None:
            yield raw
            return
        try:
            # ISA-L inflates about twice as fast as the zlib in Arrow.
            with igzip.open(raw) if codec == "gzip" else pa.CompressedInputStream(raw, codec) as it:
                yield it
        except (OSError, EOFError, isal_zlib.error) as error:  # type: ignore[misc]
            if isinstance(error, DataError) or is_io_failure(error):
                raise
            raise DataError(
                f"{file.path}: the {codec} data is truncated or damaged ({str(error).strip()}). "
                "Copy or download the file again."
            ) from None


def read_ahead(items: Iterator[T]) -> Iterator[T]:
    """The same items, while a thread makes the next."""
    end: Any = object()
    with ThreadPoolExecutor(1, thread_name_prefix="read-ahead") as pool:
        coming = pool.submit(next, items, end)
        while (ready := coming.result()) is not end:
            coming = pool.submit(next, items, end)
            yield ready
