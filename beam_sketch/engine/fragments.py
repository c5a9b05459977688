"""A value as pieces of its bytes, for runners that limit the size of an element."""

import uuid
from collections.abc import Iterable
from typing import Any, NamedTuple

from beam_sketch.engine.coders import CompactCoder


class Fragment(NamedTuple):
    """Part `number` of the `total` that a value's bytes were cut into."""

    token: str
    number: int
    total: int
    data: bytes

    @property
    def is_last(self) -> bool:
        return self.number == self.total - 1


def fragments(value: Any, size: int) -> list[Fragment]:
    data, token = CompactCoder().encode(value), uuid.uuid4().hex
    starts = range(0, len(data), size)
    return [
        Fragment(token, number, len(starts), data[start : start + size])
        for number, start in enumerate(starts)
    ]


def assembled(pieces: Iterable[Fragment]) -> tuple[list[Any], list[Fragment]]:
    """The values that are there whole, and the fragments of the others."""
    groups: dict[str, list[Fragment]] = {}
    for piece in pieces:
        groups.setdefault(piece.token, []).append(piece)
    values, waiting = [], []
    for group in groups.values():
        if len(group) == group[0].total:
            values.append(CompactCoder().decode(b"".join(piece.data for piece in sorted(group))))
        else:
            waiting += group
    return values, waiting
