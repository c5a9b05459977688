"""Chosen fields of a struct in Thrift's compact protocol, which footers and page headers use."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.kernels import kernel

ABSENT = -(2**63)
_TRUE, _FALSE, _BYTE, _I64, _DOUBLE, _BINARY, _LIST, _STRUCT = 1, 2, 3, 6, 7, 8, 9, 12
_TYPES = {"bool": _TRUE, "i32": 5, "i64": _I64, "binary": _BINARY, "list": _LIST, "struct": _STRUCT}
# A path is a number, with 8 bits for the id and 4 for the type of each field along it.
_STEP_BITS = 12
_DEEPEST = 16


def paths(*routes: str) -> NDArray[np.int64]:
    """From the ids and types in parquet.thrift: "5:struct 1:i32" is field 1 within field 5."""
    codes = np.zeros(len(routes), np.int64)
    for at, route in enumerate(routes):
        for number, kind in (step.split(":") for step in route.split()):
            codes[at] = codes[at] << _STEP_BITS | int(number) << 4 | _TYPES[kind]
    return codes


@kernel
def varint(data: NDArray[np.uint8], at: int) -> tuple[int, int]:
    """The number at a place, and where it ends. That is past the data if it does not end."""
    number = np.uint64(0)
    for byte in range(min(10, len(data) - at)):
        number |= np.uint64(data[at + byte] & 127) << np.uint64(7 * byte)
        if data[at + byte] < 128:
            return int(np.int64(number & np.uint64(2**63 - 1))), at + byte + 1
    return 0, len(data) + 1


# It is over in microseconds, which is less than handing over the lock takes.
@kernel(nogil=False)
def read_fields(data: NDArray[np.uint8], wanted: NDArray, item: int, table: NDArray) -> tuple:
    """Puts the `wanted` paths into the columns of `table`, and starts a row at each path `item`.

    A list gives its length, a struct 1, and a binary its place * 2**32 + its length. Returns the
    rows used and where the struct ends, or no rows if it is damaged or cut short.
    """
    # For each open struct or list: its path, its last id or its items left, and its items' type.
    open_ = np.zeros((_DEEPEST, 3), np.int64)
    depth = at = row = 0
    table[0] = ABSENT
    while depth >= 0:
        path, count, kind = int(open_[depth, 0]), int(open_[depth, 1]), int(open_[depth, 2])
        is_item = kind != 0
        if is_item and count == 0:
            depth -= 1
            continue
        if at >= len(data) or depth + 1 == _DEEPEST:
            return 0, at
        if is_item:
            open_[depth, 1] = count - 1
        else:
            step, kind, at = int(data[at]) >> 4, int(data[at]) & 15, at + 1
            if step == kind == 0:
                depth -= 1
                continue
            if step == 0:
                count, at = varint(data, at)
                count >>= 1
            open_[depth, 1] = count = min(count + step, 255)
            is_named = 0 <= path < 1 << 4 * _STEP_BITS
            mark = count << 4 | (_TRUE if kind == _FALSE else kind)
            path = path << _STEP_BITS | mark if is_named else -1
        value, items, at = _value(data, at, _BYTE if is_item and kind <= _FALSE else kind)
        if is_item and path == item:
            row += 1
            if row == len(table):
                return 0, at
            table[row] = ABSENT
        if at > len(data):
            return 0, at
        for column in range(0 if is_item else len(wanted)):
            if wanted[column] == path:
                table[row, column] = value
        if kind == _STRUCT or items:
            depth += 1
            open_[depth, 0], open_[depth, 1], open_[depth, 2] = path, value if items else 0, items
    return row + 1, at


@kernel
def _value(data: NDArray[np.uint8], at: int, kind: int) -> tuple[int, int, int]:
    """The value, the type of a list's items, and where it ends: past the data if it is damaged."""
    damaged = 0, 0, len(data) + 1
    if kind in (_TRUE, _FALSE, _STRUCT):
        return int(kind != _FALSE), 0, at
    if kind in (_BYTE, _DOUBLE):
        return 0, 0, at + (1 if kind == _BYTE else 8)
    if kind == _LIST and at < len(data):
        length, items, at = int(data[at]) >> 4, int(data[at]) & 15, at + 1
        if length == 15:
            length, at = varint(data, at)
        return (length, items, at) if items or not length else damaged
    number, at = varint(data, at)
    if kind == _BINARY and number <= len(data):
        return at << 32 | number, 0, at + number
    return ((number >> 1) ^ -(number & 1), 0, at) if _BYTE < kind <= _I64 else damaged
