"""Kernels that decode the pages of a flat column: Snappy, levels, codes and plain values.

Each takes many pages in one call, since threads that hand over the interpreter's lock at every
page spend longer waiting than decoding. Whatever is damaged or holds a null makes them fail.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.kernels import kernel
from beam_sketch.inputs.formats.parquet.thrift import varint

Bytes = NDArray[np.uint8]

# The columns of a table of pages. A page has STORED bytes from START on, which are Snappy if
# IS_PACKED and unpack to SIZE. Its levels are the LEVELS bytes before START, or else as below.
COUNT, IS_CODED, START, STORED, SIZE, IS_PACKED, LEVELS, CHECKSUM = range(8)
NO_LEVELS, LEVELS_INSIDE = -1, -2
# Short copies move a fixed number of bytes, so buffers have this much room past their end.
SLACK = 16
_LENGTH_BYTES = 4
u64 = np.uint64
_inline = kernel(forceinline=True)


@kernel
def decode_numbers(raw: Bytes, pages: NDArray, dictionary: NDArray, out: NDArray) -> bool:
    """Fills `out` with the pages' values. It and the dictionary are unsigned integers."""
    page_bytes, done = _room_for(pages), 0
    for number in range(len(pages)):
        page = pages[number]
        values, is_sound = _values(raw, page, page_bytes)
        own, done = out[done : done + page[COUNT]], done + page[COUNT]
        if not is_sound:
            return False
        if page[IS_CODED]:
            if not len(values) or not _read_runs(values[1:], int(values[0]), dictionary, own):
                return False
        elif len(values) >= own.nbytes:
            _copy(values, u64(0), own.view(np.uint8), u64(0), u64(own.nbytes))
        else:
            return False
    return True


@kernel
def decode_words(raw: Bytes, pages: NDArray, offsets: NDArray[np.int64], text: Bytes) -> bool:
    """In a plain page each word follows its length, and together they must fill the page."""
    page_bytes, word, end = _room_for(pages), 0, u64(0)
    offsets[0] = 0
    for number in range(len(pages)):
        page = pages[number]
        (values, is_sound), at = _values(raw, page, page_bytes), u64(0)
        for _ in range(page[COUNT]):
            if at + u64(_LENGTH_BYTES) > u64(len(values)):
                return False
            length, at = _load(values, at, _LENGTH_BYTES), at + u64(_LENGTH_BYTES)
            if at + length > u64(len(values)):
                return False
            if length <= u64(SLACK) and at + u64(SLACK) <= u64(len(values)):
                _copy_short(values, at, text, end)
            else:
                _copy(values, at, text, end, length)
            at, end, word = at + length, end + length, word + 1
            offsets[word] = end
        if not is_sound or at != u64(len(values)):
            return False
    return True


@kernel
def _room_for(pages: NDArray) -> Bytes:
    size = 0
    for number in range(len(pages)):
        size = max(size, pages[number, SIZE])
    return np.empty(size + SLACK, np.uint8)


@kernel
def _values(raw: Bytes, page: NDArray, out: Bytes) -> tuple[Bytes, bool]:
    """The unpacked values of a page, in `out`, and whether it is sound and without a null."""
    start, size = page[START], page[SIZE]
    stored, values = raw[start : start + page[STORED]], out[:size]
    if page[IS_PACKED]:
        if not _unsnappy(stored, out, size):
            return values[:0], False
    elif len(stored) == size:
        _copy(stored, u64(0), out, u64(0), u64(size))
    else:
        return values[:0], False
    if page[LEVELS] == NO_LEVELS:
        return values, True
    if page[LEVELS] != LEVELS_INSIDE:
        return values, _has_no_null(raw[start - page[LEVELS] : start], page[COUNT])
    end = _LENGTH_BYTES + np.int64(_load(out, u64(0), _LENGTH_BYTES))
    return values[end:], end <= size and _has_no_null(values[_LENGTH_BYTES:end], page[COUNT])


@kernel
def _has_no_null(levels: Bytes, count: int) -> bool:
    """The levels are runs of one bit, as in `_read_runs`. All must be 1."""
    at = 0
    while count > 0:
        head, at = varint(levels, at)
        is_packed, length = head & 1, head >> 1
        needed = length if is_packed else 1
        if not 0 < length <= (len(levels) if is_packed else count) or at + needed > len(levels):
            return False
        for byte in range(needed):
            ones = (1 << min(max(count - 8 * byte, 0), 8)) - 1 if is_packed else 1
            if (levels[at + byte] & ones if is_packed else levels[at]) != ones:
                return False
        at, count = at + needed, count - (8 * length if is_packed else length)
    return True


@kernel
def _read_runs(data: Bytes, width: int, dictionary: NDArray, out: NDArray) -> bool:
    """Fills `out` with `dictionary[code]`, for Parquet's mix of repeated and bit-packed codes."""
    if width > 31:
        return False
    at, done, mask = 0, 0, (u64(1) << u64(width)) - u64(1)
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
                if code >= u64(len(dictionary)):
                    return False
                out[u64(done + number)] = dictionary[code]
        else:
            code = _load(data, u64(at), needed)
            if code > mask or code >= u64(len(dictionary)) or count < length:
                return False
            value = dictionary[code]
            for number in range(count):
                out[u64(done + number)] = value
        at, done = at + needed, done + count
    return True


@kernel
def _unsnappy(data: Bytes, out: Bytes, size: int) -> bool:
    """Snappy's raw format: the size, and then literals and copies of earlier output."""
    declared, start = varint(data, 0)
    if declared != size or start > min(5, len(data)):
        return False
    at, end, done = u64(start), u64(len(data)), u64(0)
    while at < end:
        tag, at = u64(data[at]), at + u64(1)
        kind, length = tag & u64(3), (tag >> u64(2)) + u64(1)
        if kind == 0:
            if length > u64(60):
                extra = length - u64(60)
                if at + extra > end:
                    return False
                length, at = _load(data, at, np.int64(extra)) + u64(1), at + extra
            if at + length > end or done + length > u64(size):
                return False
            if length <= u64(SLACK) and at + u64(SLACK) <= end:
                _copy_short(data, at, out, done)
            else:
                _copy(data, at, out, done, length)
            at += length
        else:
            extra = u64(1) << (kind - u64(1))
            if at + u64(4) <= end:
                back = _load(data, at, 4) & ((u64(1) << u64(8) * extra) - u64(1))
            elif at + extra <= end:
                back = _load(data, at, np.int64(extra))
            else:
                return False
            back |= tag >> u64(5) << u64(8) if kind == 1 else u64(0)
            length = (tag >> u64(2) & u64(7)) + u64(4) if kind == 1 else length
            if back - u64(1) >= done or done + length > u64(size):
                return False
            _repeat(out, done, back, length)
            at += extra
        done += length
    return bool(done == u64(size))


@_inline
def _repeat(out: Bytes, to: np.uint64, back: np.uint64, length: np.uint64) -> None:
    """Copies from `back` bytes before. The copy may run into its own output."""
    place = u64(0)
    if back < u64(8):
        bits = u64(8) * back
        pattern, step = _load(out, to - back, 8) & ((u64(1) << bits) - u64(1)), back
        while step + back <= u64(8):
            pattern, step = pattern | pattern << bits, step + back
        while place < length:
            _store(out, to + place, pattern)
            place += step
    else:
        _copy_short(out, to - back, out, to)
        place = u64(SLACK)
        while place < length:
            _store(out, to + place, _load(out, to - back + place, 8))
            place += u64(8)


@_inline
def _copy_short(data: Bytes, at: np.uint64, out: Bytes, to: np.uint64) -> None:
    """`SLACK` bytes, since a copy of fixed length has no branch to mispredict."""
    _store(out, to, _load(data, at, 8))
    _store(out, to + u64(8), _load(data, at + u64(8), 8))


@_inline
def _copy(data: Bytes, at: np.uint64, out: Bytes, to: np.uint64, length: np.uint64) -> None:
    for place in range(length):
        out[to + u64(place)] = data[at + u64(place)]


@_inline
def _load(data: Bytes, at: np.uint64, size: int) -> np.uint64:
    """A little-endian number. With a constant size, this compiles to one instruction."""
    number = u64(0)
    for byte in range(size):
        number |= u64(data[at + u64(byte)]) << u64(8 * byte)
    return number


@_inline
def _store(out: Bytes, to: np.uint64, number: np.uint64) -> None:
    for byte in range(8):
        out[to + u64(byte)] = number >> u64(8 * byte) & u64(255)
