"""A column of labels, straight from its pages.

A writer stops coding a column once its dictionary is full, as it soon is for ids. Arrow then either
hashes each further label into a dictionary or copies every one, which takes longer than all the
rest of a pass. This takes only the common forms. Anything else, and any fault, is left to Arrow.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.core.buffers import labels_of
from beam_sketch.core.kernels import kernel
from beam_sketch.core.labels import Labels, join_labels
from beam_sketch.inputs.formats.parquet.page_headers import read_struct
from beam_sketch.inputs.tables.arrow_entries import is_utf8

CODECS = {"UNCOMPRESSED": None, "SNAPPY": "snappy", "ZSTD": "zstd", "GZIP": "gzip"}
# The format's numbers for kinds of page, and for encodings.
_DATA, _DICTIONARY, _DATA_V2 = 0, 2, 3
_PLAIN, _CODED, _RUNS = 0, (2, 8), 3
_LENGTH_BYTES = 4
u64 = np.uint64


class LabelChunk(NamedTuple):
    """The labels of a row group: first those that are coded, and then those spelled out."""

    coded: Labels
    spelled: Labels

    def between(self, start: int, stop: int) -> Labels:
        first = len(self.coded)
        if stop <= first:
            return self.coded[start:stop]
        rest = self.spelled[max(start - first, 0) : stop - first]
        return rest if start >= first else join_labels([self.coded[start:], rest])


class _Page(NamedTuple):
    is_dictionary: bool
    records: int
    encoding: int
    values: NDArray[np.uint8]


def label_chunk(data: bytes, chunk: Any, is_optional: bool) -> LabelChunk | None:
    """`data` are the bytes of a flat column chunk, and `chunk` is its metadata."""
    try:
        labels = _decoded(_pages(data, chunk, is_optional), chunk)
    except (ValueError, LookupError, TypeError, OSError, pa.ArrowException):
        return None
    return labels if is_utf8(labels.coded) and is_utf8(labels.spelled) else None


def _require(holds: Any) -> None:
    if not holds:
        raise ValueError("not a plain chunk of labels")


def _pages(data: bytes, chunk: Any, is_optional: bool) -> Iterator[_Page]:
    at, codec = 0, CODECS[chunk.compression]
    while at < len(data):
        header, at = read_struct(data, at)
        kind, size, stored = header[1], header[2], header[3]
        _require(0 <= stored <= len(data) - at and 0 <= size <= chunk.total_uncompressed_size)
        body, at = np.frombuffer(data, np.uint8, stored, at), at + stored
        _require(4 not in header or zlib.crc32(body.data) == header[4] % 2**32)
        facts = header[{_DATA: 5, _DICTIONARY: 7, _DATA_V2: 8}[kind]]
        _require(0 <= (records := facts[1]) <= chunk.num_values or kind == _DICTIONARY)
        if kind == _DATA_V2:
            cut, encoding = facts[5], facts[4]
            _require(facts[2] == facts[6] == 0 and 0 <= cut <= min(size, stored))
            levels = body[:cut]
            values = _unpacked(body[cut:], size - cut, codec if facts.get(7, True) else None)
        else:
            values, encoding = _unpacked(body, size, codec), facts[2]
            if kind == _DATA and is_optional:
                _require(facts[3] == _RUNS)
                end = _LENGTH_BYTES + int(values[:_LENGTH_BYTES].view("<u4")[0])
                levels, values = values[_LENGTH_BYTES:end], values[end:]
        if kind != _DICTIONARY and is_optional:
            _require(_read_runs(levels, 1, is_there := np.empty(records, np.int32)))
            _require(is_there.all())
        yield _Page(kind == _DICTIONARY, records, encoding, values)


def _unpacked(body: NDArray[np.uint8], size: int, codec: str | None) -> NDArray[np.uint8]:
    if codec == "snappy":  # Arrow would take a shorter content, and leave the rest as it was
        _require(_varint(body, 0) >> 4 == size)
    values = np.frombuffer(pa.decompress(body, size, codec), np.uint8) if codec else body
    _require(len(values) == size)
    return values


def _decoded(pages: Iterator[_Page], chunk: Any) -> LabelChunk:
    codes, coded = np.empty(chunk.num_values, np.int32), 0
    dictionary, spelled = _Words(0, 0), _Words(chunk.num_values, chunk.total_uncompressed_size)
    for number, page in enumerate(pages):
        if page.is_dictionary:
            _require(number == 0 and 0 <= page.records <= len(page.values))
            _require(page.encoding in (_PLAIN, _CODED[0]))
            dictionary = _Words(page.records, len(page.values))
            dictionary.add(page)
        elif page.encoding == _PLAIN:
            spelled.add(page)
        else:
            _require(page.encoding in _CODED and not spelled.count and page.values[0] < 32)
            own, coded = codes[coded : coded + page.records], coded + page.records
            _require(_read_runs(page.values[1:], int(page.values[0]), own))
    _require(coded + spelled.count == chunk.num_values)
    _require(codes[:coded].max(initial=-1) < dictionary.count)
    labels = Labels(dictionary.labels().words, codes[:coded])
    labels.word_keys()  # once, for every batch
    return LabelChunk(labels, spelled.labels())


class _Words:
    def __init__(self, most: int, most_bytes: int) -> None:
        self._offsets, self._data = np.empty(most + 1, np.int64), np.empty(most_bytes, np.uint8)
        self._offsets[0] = self.count = 0

    def add(self, page: _Page) -> None:
        offsets = self._offsets[self.count : self.count + page.records + 1]
        _require(len(offsets) == page.records + 1 and _read_words(page.values, offsets, self._data))
        self.count += page.records

    def labels(self) -> Labels:
        return labels_of(self._offsets[: self.count + 1], self._data[: self._offsets[self.count]])


@kernel
def _read_words(page: NDArray, offsets: NDArray, data: NDArray) -> bool:
    """Each word follows its length. They go on from the first offset, and must fill the page."""
    at, end = u64(0), u64(offsets[0])
    for word in range(1, len(offsets)):
        if at + u64(_LENGTH_BYTES) > u64(len(page)):
            return False
        length = u64(0)
        for byte in range(_LENGTH_BYTES):
            length |= u64(page[at + u64(byte)]) << u64(8 * byte)
        at += u64(_LENGTH_BYTES)
        if at + length > u64(len(page)) or end + length > u64(len(data)):
            return False
        for place in range(length):
            data[end + place] = page[at + place]
        at, end = at + length, end + length
        offsets[word] = end
    return bool(at == u64(len(page)))


@kernel
def _varint(data: NDArray, start: int) -> int:
    """16 times the number, plus its bytes; or -1."""
    number = np.int64(0)
    for byte in range(min(5, len(data) - start)):
        number |= np.int64(data[start + byte] & 127) << (7 * byte)
        if data[start + byte] < 128:
            return number * 16 + byte + 1  # type: ignore[return-value]
    return -1


@kernel
def _read_runs(data: NDArray, width: int, out: NDArray) -> bool:
    """Fills `out` from Parquet's mix of repeated and bit-packed numbers of `width` bits."""
    at, done, mask = 0, 0, (u64(1) << u64(width)) - u64(1)
    while done < len(out):
        head = _varint(data, at)
        at += head & 15
        is_packed, length = head & 16 != 0, head >> 5
        count = min(8 * length if is_packed else length, len(out) - done)
        needed = (count * width + 7) >> 3 if is_packed else (width + 7) >> 3
        if head < 0 or at + needed > len(data):
            return False
        if is_packed:
            for number in range(count):
                bit = number * width
                first, word = u64(at + (bit >> 3)), u64(0)
                if first + u64(8) <= u64(len(data)):
                    for byte in range(8):
                        word |= u64(data[first + u64(byte)]) << u64(8 * byte)
                else:
                    for byte in range(len(data) - np.int64(first)):
                        word |= u64(data[first + u64(byte)]) << u64(8 * byte)
                out[u64(done + number)] = (word >> u64(bit & 7)) & mask
        else:
            word = u64(0)
            for byte in range(needed):
                word |= u64(data[at + byte]) << u64(8 * byte)
            if word > mask:
                return False
            for number in range(count):
                out[u64(done + number)] = word
        at, done = at + needed, done + count
    return True
