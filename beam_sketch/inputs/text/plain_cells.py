"""A compiled parser for chunks of nothing but plain, valid records. It gives up on any other.

It converts as it cuts, which is about four times as fast as Arrow's parser.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc
from numpy import uint64 as u64
from numpy.typing import NDArray

from beam_sketch.core.buffers import labels_of
from beam_sketch.core.kernels import kernel
from beam_sketch.inputs.text.dialect import Dialect
from beam_sketch.inputs.text.lines import Chunk

# What a column holds.
IGNORED, EMPTY, INTEGER, LABEL, VALUE = range(5)

_LINE_FEED, _TAB, _SPACE, _QUOTE, _BACKSLASH, _HASH, _PERCENT, _PLUS, _MINUS, _ZERO, _E = (
    b'\n\t "\\#%+-0e'
)
_BYTES = 0x0101010101010101
_TENS = 10 ** np.arange(20, dtype=u64)
# Up to this power of ten, no step of `_nearest` overflows or underflows.
_MAX_POWER = 250
_EXACT_POWERS = [Fraction(10) ** power for power in range(-_MAX_POWER, _MAX_POWER + 1)]
_POWERS = np.array([(float(ten), float(ten - Fraction(float(ten)))) for ten in _EXACT_POWERS])


class Plain(NamedTuple):
    """Two id columns, a table of values, and the signs of the decimal mark that these show."""

    ids: list[Any]
    values: NDArray[np.float64]
    signs: set[str]


def column_plan(
    ids: Sequence[int | None], text: Sequence[bool], values: Sequence[int], width: int, padded: int
) -> NDArray[np.int64]:
    """A row for each column: what it holds, and which id or value that is."""
    plan = np.zeros((padded, 2), np.int64)
    plan[width:, 0] = EMPTY
    plan[list(values), 0], plan[list(values), 1] = VALUE, range(len(values))
    for axis, position in enumerate(ids):
        if position is not None:
            plan[position] = LABEL if text[axis] else INTEGER, axis
    return plan


def parse_plain(chunk: Chunk, dialect: Dialect, plan: NDArray[np.int64], mark: str) -> Plain | None:
    data, delimiter = chunk.data, dialect.delimiter.encode()
    if len(delimiter) > 1 and b'"' not in data and b"\x1f" not in data:
        data, delimiter = data.replace(delimiter, b"\x1f"), b"\x1f"
    if len(delimiter) > 1 or delimiter in b"0123456789+-eE":
        return None
    width = int((plan[:, 0] == VALUE).sum())
    most = min(chunk.lines, len(data) // len(plan) + 1)
    labelled = plan[plan[:, 0] == LABEL, 1]
    ids, values = np.empty((2, most + 1), np.int64), np.empty((most, width))
    ids[:, 0] = 0
    words, signs = np.empty((2, len(data) if len(labelled) else 0), np.uint8), np.zeros(2, bool)
    point = ord(mark) if mark != dialect.delimiter else -1
    quote = _QUOTE if dialect.quoting != "none" else -1
    text = np.frombuffer(data.ljust(8, b"\n"), np.uint8)
    count = _parse(text, delimiter[0], point, quote, plan, ids, words, values, signs)
    if count < 0:
        return None
    columns: list[Any] = list(ids[:, 1 : count + 1])
    for axis in labelled:
        spelled = words[axis, : ids[axis, count]]
        columns[axis] = labels = labels_of(ids[axis, : count + 1], spelled)
        # There is white space beyond ASCII too.
        if spelled.max(initial=0) > 127 and pc.utf8_trim_whitespace(labels.words) != labels.words:
            return None
    return Plain(columns, values[:count], {mark + "?" * int(at) for at in np.flatnonzero(signs)})


@kernel
def _digits(text: NDArray, at: Any, number: Any) -> tuple[Any, Any]:
    """Where the digits end, and `number` with them appended: 10^19 if that takes over 19."""
    count = u64(8)
    while count == u64(8):
        word, start = u64(0), min(at, u64(len(text) - 8))
        for byte in range(8):
            word |= u64(text[start + u64(byte)]) << u64(8 * byte)
        word = word >> u64(8) * (at - start) ^ u64(_ZERO * _BYTES)
        others = ((word + u64(0x76 * _BYTES)) | word) & u64(0x80 * _BYTES)
        below = ((others - u64(1)) & ~others) >> u64(7) & u64(_BYTES)
        count = below * u64(_BYTES) >> u64(56)
        # The digits move to the top, and neighbours join: in pairs, in fours and in eights.
        word = word << (u64(32) - u64(4) * count) << (u64(32) - u64(4) * count)
        word = (word * u64(10) + (word >> u64(8))) & u64(0x00FF00FF00FF00FF)
        word = (word * u64(100) + (word >> u64(16))) & u64(0x0000FFFF0000FFFF)
        word = (word * u64(10000) + (word >> u64(32))) & u64(0xFFFFFFFF)
        number = number * _TENS[count] + word if number < _TENS[u64(19) - count] else _TENS[19]
        at += count
    return at, number


@kernel
def _nearest(number: Any, power: int) -> float:
    """The float nearest to number * 10^power, or NaN if that is too close to call.

    Dekker's product gives it as `head + tail`, to a relative error below 2^-100.
    """
    if number >= _TENS[19] or abs(power) > _MAX_POWER:
        return np.nan
    x, ten = np.float64(number), _POWERS[u64(power + _MAX_POWER), 0]
    x1, ten1 = (x * 134217729.0) - (x * 134217729.0 - x), ten * 134217729.0
    ten1 -= ten1 - ten
    x2, ten2, head = x - x1, ten - ten1, x * ten
    tail = x1 * ten1 - head + x1 * ten2 + x2 * ten1 + x2 * ten2
    tail += x * _POWERS[u64(power + _MAX_POWER), 1] + np.int64(number - u64(x)) * ten
    low, high = head + (tail - head * 1e-28), head + (tail + head * 1e-28)
    return low if low == high else np.nan


@kernel
def _value(text: NDArray, start: Any, point: int, signs: NDArray) -> tuple[Any, float]:
    first = start + u64((text[start] == _MINUS) | (text[start] == _PLUS))
    at, number = _digits(text, first, u64(0))
    whole, power = at - first, np.int64(0)
    if text[at] == point:
        at, number = _digits(text, at + u64(1), number)
        power = np.int64(first + whole + u64(1)) - np.int64(at)
    has_digits, has_fraction = whole > u64(0) or power < 0, at > first + whole
    may_group = power == -3 and u64(1) <= whole <= u64(3) and text[first] != _ZERO
    if text[at] | 32 == _E:
        sign = text[at + u64(1)]
        first = at + u64(1) + u64((sign == _MINUS) | (sign == _PLUS))
        at, exponent = _digits(text, first, u64(0))
        power += np.int64(min(exponent, u64(1 << 40))) * (-1 if sign == _MINUS else 1)
        has_digits, may_group = has_digits and at > first, False
    if has_fraction and power != 0:
        signs[u64(may_group)] = True
    value = _nearest(number, power) if has_digits else np.nan
    return at, -value if text[start] == _MINUS else value


@kernel
def _parse(text, mark, point, quote, plan, ids, words, values, signs):  # type: ignore[no-untyped-def]
    """The number of records, or -1. For a label, `ids` gets its end in `words`."""
    at, count, one = u64(0), u64(0), u64(1)
    tab = _TAB if mark == _SPACE else mark
    while at < u64(len(text)):
        if text[at] == _LINE_FEED:
            at += one
            continue
        if count == u64(len(values)):
            return -1
        for column in range(len(plan)):
            kind, slot = plan[column, 0], u64(plan[column, 1])
            while text[at] == _SPACE or (mark == _SPACE and text[at] == _TAB):
                at += one
            if column == 0 and (text[at] == _HASH or text[at] == _PERCENT or text[at] == _TAB):
                return -1
            quoted = text[at] == quote
            start = at = at + u64(quoted)
            if kind == INTEGER:
                at, number = _digits(text, at, u64(0))
                if at == start or number >> u64(63) or (text[start] == _ZERO and at > start + one):
                    return -1
                ids[slot, count + one] = number
            elif kind == VALUE:
                at, values[count, slot] = _value(text, at, point, signs)
                if np.isnan(values[count, slot]):
                    return -1
            elif kind != EMPTY:
                ends = (quote, _BACKSLASH) if quoted else (mark, tab)
                while text[at] != _LINE_FEED and text[at] != ends[0] and text[at] != ends[1]:
                    at += one
                if kind == LABEL:
                    if at == start or text[start] <= _SPACE or text[at - one] <= _SPACE:
                        return -1
                    end = u64(ids[slot, count])
                    for byte in range(at - start):
                        words[slot, end + byte] = text[start + byte]
                    ids[slot, count + one] = end + at - start
                elif at == start and mark == _SPACE:
                    return -1
            if quoted and text[at] != quote:
                return -1
            at += u64(quoted)
            is_last = column == len(plan) - 1
            while text[at] == _SPACE and (is_last or mark != _SPACE):
                at += one
            if not (text[at] == _LINE_FEED if is_last else text[at] == mark or text[at] == tab):
                return -1
            at += one
        count += one
    return np.int64(count)
