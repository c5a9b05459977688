"""A flat column of a row group, in pieces, straight from its pages.

Arrow's general reader takes longer than all the rest of a pass, and several times as long on
labels. We read the common forms alone, and leave anything else and any fault to Arrow.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.core.buffers import from_numpy, labels_of
from beam_sketch.core.kernels import kernel
from beam_sketch.core.labels import Labels
from beam_sketch.inputs.formats.parquet import decoding
from beam_sketch.inputs.formats.parquet.decoding import (
    CHECKSUM,
    COUNT,
    IS_CODED,
    IS_PACKED,
    LEVELS,
    LEVELS_INSIDE,
    NO_LEVELS,
    SIZE,
    START,
    STORED,
    Bytes,
)
from beam_sketch.inputs.formats.parquet.footers import BYTE_ARRAY, Chunk, Leaf
from beam_sketch.inputs.formats.parquet.row_groups import TEXT_BATCH_BYTES, OpenFile
from beam_sketch.inputs.formats.parquet.thrift import ABSENT, paths, read_fields
from beam_sketch.inputs.tables import splits
from beam_sketch.inputs.tables.arrow_entries import is_utf8

# The format's numbers for codecs, for kinds of page, and for encodings.
_UNCOMPRESSED, _SNAPPY, _GZIP, _ZSTD = 0, 1, 2, 6
_DATA, _DICTIONARY, _DATA_V2 = 0, 2, 3
_PLAIN, _PLAIN_DICTIONARY, _RUNS, _RUNS_DICTIONARY = 0, 2, 3, 8
# The fields of a page's header, and from _V1, _WORDS and _V2 on those for each kind of page.
_HEADER = paths(
    *(f"{field}:i32" for field in range(1, 5)),
    *("5:struct", *(f"5:struct {field}:i32" for field in range(1, 5))),
    *("7:struct", *(f"7:struct {field}:i32" for field in range(1, 3))),
    *("8:struct", *(f"8:struct {field}:i32" for field in range(1, 7)), "8:struct 7:bool"),
)
_V1, _WORDS, _V2 = 4, 9, 12
_MOST_PAGES = 1024
_LARGEST_PAGE = 1 << 26
# A piece holds this many batches, so that few batches are cut short where it ends.
_PIECE_BATCHES = 2


class _UnusualPagesError(Exception):
    """Arrow must read the rest of this column."""


def _require(holds: object) -> None:
    if not holds:
        raise _UnusualPagesError


def read_column(
    file: OpenFile, group: int, chunk: Chunk, leaf: Leaf
) -> Iterator[pa.Array | Labels]:
    done = 0
    try:
        _require(chunk.holds(leaf) and chunk.codec in (_UNCOMPRESSED, _SNAPPY, _GZIP, _ZSTD))
        for piece in (_labels if leaf.physical_type == BYTE_ARRAY else _numbers)(file, chunk, leaf):
            done += len(piece)
            yield piece
    except _UnusualPagesError:
        for batch, before in file.batches(group, [leaf.name], splits.BATCH_ENTRIES):
            if before + len(batch) > done:
                yield batch.column(leaf.name)[max(done - before, 0) :]


def _numbers(file: OpenFile, chunk: Chunk, leaf: Leaf) -> Iterator[pa.Array]:
    dictionary = np.empty(0, f"u{np.dtype(leaf.dtype).itemsize}")
    for is_dictionary, count, raw, pages in _page_runs(file, chunk, leaf):
        values = np.empty(count, dictionary.dtype)
        _require(decoding.decode_numbers(raw, pages, dictionary, values))
        if is_dictionary:
            dictionary = values
        else:
            yield from_numpy(values.view(leaf.dtype))


def _labels(file: OpenFile, chunk: Chunk, leaf: Leaf) -> Iterator[Labels]:
    every_code, dictionary = np.empty(0, np.uint32), None
    for is_dictionary, count, raw, pages in _page_runs(file, chunk, leaf):
        if pages[0, IS_CODED]:
            codes = np.empty(count, np.uint32)
            if dictionary is None or not decoding.decode_numbers(raw, pages, every_code, codes):
                raise _UnusualPagesError
            yield dictionary.with_codes(codes.view(np.int32))
            continue
        offsets = np.empty(count + 1, np.int64)
        text = np.empty(pages[:, SIZE].sum() + decoding.SLACK, np.uint8)
        _require(decoding.decode_words(raw, pages, offsets, text))
        _require(is_utf8(words := labels_of(offsets, text[: offsets[-1]])))
        if not is_dictionary:
            yield words
            continue
        every_code = np.arange(count, dtype=np.uint32)
        dictionary = words.with_codes(every_code.view(np.int32))
        keys = dictionary.word_keys()  # once, for every piece
        # Arrow would merge the two, and shift the codes of all later categories.
        if leaf.is_categorical and len(np.unique(keys)) < count:
            raise pa.ArrowInvalid(f"the dictionary of {leaf.name} has a label twice")


def _page_runs(
    file: OpenFile, chunk: Chunk, leaf: Leaf
) -> Iterator[tuple[bool, int, Bytes, NDArray]]:
    """Runs of like pages: whether it is the dictionary, its values, its bytes and its table."""
    most, left, is_first = _PIECE_BATCHES * splits.BATCH_ENTRIES, chunk.values, True
    wanted = min(chunk.size * most // max(left, 1) + (1 << 16), TEXT_BATCH_BYTES)
    raw, fetched = np.empty(0, np.uint8), chunk.start
    if file.content is not None:
        raw, fetched = file.content[chunk.start : chunk.stop], chunk.stop
    while left:
        if 2 * len(raw) < wanted and fetched < chunk.stop:
            more = min(wanted - len(raw), chunk.stop - fetched)
            raw, fetched = file.extended(raw, fetched, more), fetched + more
        pages, is_dictionary, count, end = _scan(raw, leaf.is_optional, min(most, left))
        if not len(pages):  # the next is larger than what was fetched, or else unusual
            _require(fetched < chunk.stop and len(raw) < _LARGEST_PAGE)
            wanted = 3 * len(raw)
            continue
        _require(is_first if is_dictionary else count <= left)
        if pages[0, CHECKSUM] != ABSENT:
            _check_sums(raw, pages)
        if chunk.codec != _SNAPPY:
            yield is_dictionary, count, _unpacked(raw, pages, chunk.codec), pages
        else:
            yield is_dictionary, count, raw, pages
        raw, left, is_first = raw[end:], left - (0 if is_dictionary else count), False


def _check_sums(raw: Bytes, pages: NDArray) -> None:
    for page in pages.tolist():
        body = raw[page[START] - max(page[LEVELS], 0) : page[START] + page[STORED]]
        _require(zlib.crc32(body.data) == page[CHECKSUM] % 2**32)


def _unpacked(raw: Bytes, pages: NDArray, codec_number: int) -> Bytes:
    """The pages without their compression. Their table is changed to match."""
    if codec_number == _UNCOMPRESSED:
        pages[:, IS_PACKED] = False
        return raw
    codec, end = pa.Codec("gzip" if codec_number == _GZIP else "zstd"), 0
    parts: list[pa.Buffer] = []
    for at, page in enumerate(pages.tolist()):
        levels = raw[page[START] - max(page[LEVELS], 0) : page[START]]
        body = raw[page[START] : page[START] + page[STORED]]
        if page[IS_PACKED]:
            # Arrow would accept a shorter gzip, and leave the rest of its buffer unset.
            _require(codec_number != _GZIP or int.from_bytes(body[-4:], "little") == page[SIZE])
            try:
                body = codec.decompress(body, page[SIZE])
            except (OSError, pa.ArrowException):
                raise _UnusualPagesError from None
        parts += levels, body
        pages[at, [START, STORED, IS_PACKED]] = end + len(levels), len(body), False
        end += len(levels) + len(body)
    return np.frombuffer(bytearray().join(parts), np.uint8)


@kernel(nogil=False)
def _scan(raw: Bytes, is_optional: bool, most: int) -> tuple[NDArray, bool, int, int]:
    """A table of the first pages that are whole, usual and alike, until they hold `most` values.

    Also whether that is the dictionary, how many values they hold, and where they end.
    """
    pages, header = np.empty((_MOST_PAGES, 8), np.int64), np.empty((1, len(_HEADER)), np.int64)
    found = count = at = size = 0
    while found < _MOST_PAGES and count < most and size < TEXT_BATCH_BYTES:
        is_read, length = read_fields(raw[at:], _HEADER, 0, header)
        page, is_dictionary = pages[found], header[0, 0] == _DICTIONARY
        if not is_read or not _describe(header[0], at + length, is_optional, page):
            break
        is_like = page[IS_CODED] == pages[0, IS_CODED] and not (is_dictionary and found)
        is_like &= (page[CHECKSUM] == ABSENT) == (pages[0, CHECKSUM] == ABSENT)
        if not is_like or page[START] + page[STORED] > len(raw):
            break
        found, count, size = found + 1, count + page[COUNT], size + page[SIZE]
        at = page[START] + page[STORED]
        if is_dictionary:
            return pages[:1], True, count, at
    return pages[:found], False, count, at


@kernel
def _describe(header: NDArray, start: int, is_optional: bool, page: NDArray) -> bool:
    """Fills a row of the table of pages, and tells whether the page is of a usual form."""
    kind, size, stored, page[CHECKSUM] = header[0], header[1], header[2], header[3]
    levels, page[IS_PACKED], page[LEVELS] = 0, True, NO_LEVELS
    if kind == _DICTIONARY:
        count, encoding = header[_WORDS + 1], _PLAIN
        is_usual = header[_WORDS + 2] in (_PLAIN, _PLAIN_DICTIONARY)
    elif kind == _DATA:
        count, encoding, of_levels, of_repeats = header[_V1 + 1 : _V1 + 5]
        is_usual = of_repeats >= 0 and (of_levels == _RUNS if is_optional else of_levels >= 0)
        page[LEVELS] = LEVELS_INSIDE if is_optional else NO_LEVELS
    else:
        count, nulls, rows, encoding, levels, repeats, is_packed = header[_V2 + 1 : _V2 + 8]
        is_usual = kind == _DATA_V2 and nulls == repeats == 0 and rows == count
        is_usual &= levels > 0 if is_optional else levels == 0
        page[IS_PACKED], page[LEVELS] = is_packed != 0, levels if is_optional else NO_LEVELS
    absent = int(header[_V1] == ABSENT) + int(header[_WORDS] == ABSENT) + int(header[_V2] == ABSENT)
    is_usual &= absent == 2 and encoding in (_PLAIN, _PLAIN_DICTIONARY, _RUNS_DICTIONARY)
    is_usual &= count > 0 and levels <= min(size, stored)
    if not is_usual or max(count, size, stored) > _LARGEST_PAGE:
        return False
    page[COUNT], page[IS_CODED] = count, encoding != _PLAIN
    page[START], page[STORED], page[SIZE] = start + levels, stored - levels, size - levels
    return True
