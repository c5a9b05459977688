"""Where the quoted cells of delimited text are."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_QUOTE = ord('"')


class Quotes(NamedTuple):
    """The offsets of opening and closing quotes, in turn.

    `regular` says that the text has no other quotes, so that every CSV parser reads it alike.
    """

    offsets: NDArray[np.intp]
    regular: bool

    @property
    def left_open(self) -> bool:
        return len(self.offsets) % 2 == 1

    def outside(self, positions: NDArray[np.intp]) -> NDArray[np.bool_]:
        return np.searchsorted(self.offsets, positions) % 2 == 0


def find_quotes(data: bytes, delimiter: str) -> Quotes:
    """A quote opens a cell only at its start: the one in `5" disk` is an ordinary character."""
    text = np.frombuffer(data, np.uint8)
    offsets = np.flatnonzero(text == _QUOTE)
    marks = b" \t" if delimiter == " " else delimiter[0].encode()
    is_edge = np.zeros(256, bool)
    is_edge[list(marks + b'"\n')] = True
    # The data ends in a line feed, which also serves as the byte before the first.
    at_edges = is_edge[text[offsets[::2] - 1]].all() and is_edge[text[offsets[1::2] + 1]].all()
    if at_edges and len(offsets) % 2 == 0:
        return Quotes(offsets, True)
    cell = rb'(?m)^[#%%] .*|(?:^|(?<=[%b])) *+("(?:[^"]++|"")*+)"?' % re.escape(marks)
    spans = np.array([found.span(1) for found in re.finditer(cell, data)], np.intp).ravel()
    return Quotes(spans[(spans >= 0) & (spans < len(data))], False)


def line_feeds(data: bytes) -> NDArray[np.intp]:
    return np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))


def spans_lines(data: bytes, quotes: Quotes) -> bool:
    return not quotes.outside(line_feeds(data)).all()


def may_quote_numbers(data: bytes, quotes: Quotes) -> bool:
    # Digits, signs, marks and spaces sort below every letter.
    first = np.frombuffer(data, np.uint8)[quotes.offsets[::2] + 1]
    return bool((first <= ord("9")).any()) or "−".encode() in data
