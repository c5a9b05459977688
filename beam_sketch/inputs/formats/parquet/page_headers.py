"""The header of a Parquet page: a struct in Thrift's compact protocol."""

from __future__ import annotations

from typing import Any

_TRUE, _FALSE, _INTEGERS, _BINARY, _STRUCT = 1, 2, (4, 5, 6), 8, 12


def _varint(data: bytes, at: int) -> tuple[int, int]:
    number = 0
    for shift in range(0, 70, 7):
        number |= (data[at] & 127) << shift
        at += 1
        if data[at - 1] < 128:
            return number, at
    raise ValueError("a number does not end")


def read_struct(data: bytes, at: int, depth: int = 3) -> tuple[dict[int, Any], int]:
    """Its fields by their numbers, and where it ends. Strings are passed over.

    Raises ValueError or IndexError for what no page header holds.
    """
    fields: dict[int, Any] = {}
    number = 0
    while mark := data[at]:
        step, kind, at = mark >> 4, mark & 15, at + 1
        if not step:
            raise ValueError("a field is out of order")
        number += step
        if kind in _INTEGERS:
            zigzag, at = _varint(data, at)
            fields[number] = (zigzag >> 1) ^ -(zigzag & 1)
        elif kind in (_TRUE, _FALSE):
            fields[number] = kind == _TRUE
        elif kind == _BINARY:
            length, at = _varint(data, at)
            at += length
        elif kind == _STRUCT and depth:
            fields[number], at = read_struct(data, at, depth - 1)
        else:
            raise ValueError("a field is of another type")
    return fields, at + 1
