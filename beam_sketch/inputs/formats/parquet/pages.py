"""A flat column of numbers or labels, straight from its pages.

Arrow's general reader takes longer than all the rest of a pass, and several times as long on
labels. This one takes the common forms alone, and leaves anything else and any fault to Arrow.
"""

from __future__ import annotations

import functools
import zlib
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.core.buffers import labels_of
from beam_sketch.core.kernels import kernel
from beam_sketch.core.labels import Labels
from beam_sketch.inputs.formats.parquet.footers import BYTE_ARRAY, Chunk, Leaf
from beam_sketch.inputs.formats.parquet.thrift import ABSENT, paths, read_fields, varint
from beam_sketch.inputs.tables.arrow_entries import is_utf8

Bytes = NDArray[np.uint8]

# The format's numbers for codecs, for kinds of page, and for encodings.
_CODECS = {0: None, 1: "snappy", 2: "gzip", 6: "zstd"}
_DATA, _DICTIONARY, _DATA_V2 = 0, 2, 3
_PLAIN, _CODED, _RUNS = 0, (2, 8), 3
_HEADER = paths(
    *("1:i32", "2:i32", "3:i32", "4:i32"),
    *(f"5:struct {field}:i32" for field in range(1, 5)),
    *(f"7:struct {field}:i32" for field in range(1, 3)),
    *(f"8:struct {field}:i32" for field in range(1, 7)),
    *("8:struct 7:bool", "5:struct", "7:struct", "8:struct"),
)
# A header with the usual statistics, and one with those of long labels.
_HEADER_BYTES = 256, 1 << 16
_LENGTH_BYTES = 4
u64 = np.uint64


class UnusualPagesError(Exception):
    """Arrow must read the rest of this column."""


def _require(holds: object) -> None:
    if not holds:
        raise UnusualPagesError


def read_pages(
    fetch: Callable[[int, int], Bytes], chunk: Chunk, leaf: Leaf
) -> Iterator[NDArray | Labels]:
    """The values of each page. `fetch(start, end)` gives bytes of the chunk, in rising order."""
    _require(chunk.holds(leaf) and chunk.codec in _CODECS)
    is_text = leaf.physical_type == BYTE_ARRAY
    table: NDArray | None = None
    for kind, count, encoding, data in _pages(fetch, chunk, leaf.is_optional):
        if kind == _DICTIONARY:
            _require(table is None and encoding in (_PLAIN, _CODED[0]))
            if is_text:
                words = _words(data, count).with_codes(table := np.arange(count, dtype=np.int32))
                keys = words.word_keys()  # once, for every page
                # Arrow would merge the two, and shift the codes of all later categories.
                if leaf.is_categorical and len(np.unique(keys)) < count:
                    raise pa.ArrowInvalid(f"the dictionary of {leaf.name} has a label twice")
            else:
                table = _numbers(data, count, leaf)
        elif encoding == _PLAIN:
            yield _words(data, count) if is_text else _numbers(data, count, leaf)
        else:
            _require(encoding in _CODED and table is not None and len(data) and data[0] < 32)
            assert table is not None
            # As unsigned integers, so that one compiled kernel serves all types of one width.
            values = np.empty(count, table.dtype)
            bits = np.uint64 if table.itemsize == 8 else np.uint32
            _require(_read_runs(data, 1, int(data[0]), _frozen(table, bits), values.view(bits)))
            yield words.with_codes(values) if is_text else values


def _frozen(array: NDArray, dtype: type) -> NDArray:
    view = array.view(dtype)
    view.flags.writeable = False
    return view


def _pages(
    fetch: Callable[[int, int], Bytes], chunk: Chunk, is_optional: bool
) -> Iterator[tuple[int, int, int, Bytes]]:
    """Each page's kind, count, encoding and decompressed values."""
    name = _CODECS[chunk.codec]
    codec = pa.Codec(name) if name else None
    at, left, header = chunk.start, chunk.values, np.empty((1, len(_HEADER)), np.int64)
    while left:
        for most in _HEADER_BYTES:
            is_read, length = read_fields(fetch(at, at + most), _HEADER, 0, header)
            if is_read:
                break
        kind, size, stored, checksum, *fields = header[0].tolist()
        _require(is_read and 0 <= size < 2**31 and 0 <= stored <= chunk.stop - at - length)
        _require(fields[-3:].count(ABSENT) == 2)
        body, at = fetch(at + length, at + length + stored), at + length + stored
        _require(len(body) == stored)
        _require(checksum == ABSENT or zlib.crc32(body.data) == checksum % 2**32)
        if kind == _DICTIONARY:
            _require(left == chunk.values and fields[4] >= 0)
            yield kind, fields[4], fields[5], _decompressed(body, size, codec)
            continue
        if kind == _DATA:
            count, encoding, level_encoding, repeat_encoding = fields[:4]
            _require(level_encoding == _RUNS or (level_encoding >= 0 and not is_optional))
            _require(repeat_encoding >= 0)
            data = _decompressed(body, size, codec)
            end = _LENGTH_BYTES + int.from_bytes(data[:_LENGTH_BYTES], "little")
            levels, data = (data[_LENGTH_BYTES:end], data[end:]) if is_optional else (data, data)
        else:
            count, nulls, rows, encoding, end, repeats, is_compressed = fields[6:13]
            _require(kind == _DATA_V2 and nulls == repeats == 0 and rows == count)
            _require(0 <= end <= min(size, stored) and (is_optional or not end))
            levels = body[:end]
            data = _decompressed(body[end:], size - end, codec if is_compressed else None)
        _require(0 < count <= min(left, 1 << 26))
        _require(not is_optional or _has_no_null(levels.tobytes(), count))
        left -= count
        yield kind, count, encoding, data


def _decompressed(body: Bytes, size: int, codec: pa.Codec | None) -> Bytes:
    if codec is None:
        _require(len(body) == size)
        return body
    # With these two, Arrow would accept a shorter content and leave the rest of its buffer unset.
    if codec.name == "snappy":
        _require(varint(body, 0)[0] == size)
    elif codec.name == "gzip":
        _require(int.from_bytes(body[-4:], "little") == size)
    try:
        return np.frombuffer(codec.decompress(body, size, asbytes=True), np.uint8)
    except (OSError, pa.ArrowException):
        raise UnusualPagesError from None


@functools.lru_cache(maxsize=16)
def _has_no_null(levels: bytes, count: int) -> bool:
    """Cached, since most pages of a file have the same levels."""
    is_there, table = np.empty(count, np.uint32), _frozen(np.arange(2, dtype=np.uint32), np.uint32)
    return _read_runs(np.frombuffer(levels, np.uint8), 0, 1, table, is_there) and is_there.all()


def _numbers(data: Bytes, count: int, leaf: Leaf) -> NDArray:
    _require(count * np.dtype(leaf.dtype).itemsize <= len(data))
    return np.frombuffer(data, leaf.dtype, count)


def _words(page: Bytes, count: int) -> Labels:
    _require(count * _LENGTH_BYTES <= len(page))
    offsets, data = np.empty(count + 1, np.int64), np.empty(len(page) + 16, np.uint8)
    _require(_read_words(page, offsets, data))
    words = labels_of(offsets, data[: offsets[-1]])
    _require(is_utf8(words))
    return words


@kernel
def _load(data: Bytes, at: np.uint64, size: int) -> np.uint64:
    """A little-endian number. With a constant size, this compiles to one instruction."""
    number = u64(0)
    for byte in range(size):
        number |= u64(data[at + u64(byte)]) << u64(8 * byte)
    return number


@kernel
def _read_words(page: Bytes, offsets: NDArray[np.int64], data: Bytes) -> bool:
    """Each word follows its length, and together they must fill the page."""
    at = end = u64(0)
    offsets[0] = 0
    for word in range(1, len(offsets)):
        if at + u64(_LENGTH_BYTES) > u64(len(page)):
            return False
        length, at = _load(page, at, _LENGTH_BYTES), at + u64(_LENGTH_BYTES)
        if at + length > u64(len(page)):
            return False
        if length <= u64(16) and at + u64(16) <= u64(len(page)):
            # A copy of fixed length has no branch to mispredict. The next word overwrites the rest.
            low, high = _load(page, at, 8), _load(page, at + u64(8), 8)
            for byte in range(8):
                data[end + u64(byte)] = low >> u64(8 * byte) & u64(255)
            for byte in range(8):
                data[end + u64(8 + byte)] = high >> u64(8 * byte) & u64(255)
        else:
            for place in range(length):
                data[end + u64(place)] = page[at + u64(place)]
        at, end = at + length, end + length
        offsets[word] = end
    return bool(at == u64(len(page)))


@kernel
def _read_runs(data: Bytes, at: int, width: int, table: NDArray, out: NDArray) -> bool:
    """Fills `out` with `table[code]`, for Parquet's mix of repeated and bit-packed codes."""
    done, mask = 0, (u64(1) << u64(width)) - u64(1)
    while done < len(out):
        head, at = varint(data, at)
        is_packed, length = head & 1, head >> 1
        if not 0 < length < 1 << 27:
            return False
        needed = length * width if is_packed else (width + 7) >> 3
        count = min(8 * length if is_packed else length, len(out) - done)
        if at + needed > len(data):
            return False
        if is_packed:
            # Near the end of the data, a load of eight bytes would run past it.
            is_roomy = at + needed + 8 <= len(data)
            for number in range(count):
                bit = u64(number * width)
                first = u64(at) + (bit >> u64(3))
                if is_roomy:
                    word = _load(data, first, 8)
                else:
                    word = _load(data, first, min(8, len(data) - np.int64(first)))
                code = word >> (bit & u64(7)) & mask
                if code >= u64(len(table)):
                    return False
                out[u64(done + number)] = table[code]
        else:
            code = _load(data, u64(at), needed)
            if code > mask or code >= u64(len(table)) or count < length:
                return False
            value = table[code]
            for number in range(count):
                out[u64(done + number)] = value
        at, done = at + needed, done + count
    return True
