"""The delimiter, the header and the first record of a delimited file, from its first lines."""

from __future__ import annotations

import collections
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from beam_sketch.core.errors import DataError
from beam_sketch.files.identity import InputFile
from beam_sketch.tables.read_options import ReadOptions
from beam_sketch.text.header import MAX_COLUMNS, QUOTED, Head, Row, cut_row, is_marked
from beam_sketch.text.lines import Line, head_lines

_SAMPLE_LINES = 50
_SAMPLE_BYTES = 1 << 18
# The best first, where they split the lines equally well.
_DELIMITERS = ("::", "\t", ";", ",", "|", " ")
_OPEN_QUOTE = re.compile(rf'(?:(?:^|(?<=[\t;,|: ])){QUOTED}|[^"]|(?<=[^\t;,|: ])")*+"')
_PLAIN_COMMENT = re.compile(r"\s*[#%]+( |$)")


@dataclass(frozen=True)
class Layout:
    """How a delimited file is laid out.

    Attributes:
        names: the name of each column, or "" where there is none.
        padded: the number of cells on a line, with any empty ones after the last column.
        numeric: which columns hold numbers in the first lines.
        start, first_line: the offset and the line number at which the records begin.
    """

    delimiter: str
    names: tuple[str, ...]
    padded: int
    numeric: tuple[bool, ...]
    start: int
    first_line: int


def sniff_layout(file: InputFile, options: ReadOptions) -> Layout | None:
    """None if the file holds nothing but blank lines and comments."""
    lines, comment = _sample(head_lines(file, options))
    delimiter, preface = options.delimiter, Line("", 0, 0, 0)
    if lines and (declared := re.fullmatch(r'(?i)"?sep=(.)"?[\t;,]*', lines[0].text)):
        delimiter, preface = delimiter or ReadOptions(delimiter=declared[1]).delimiter, lines.pop(0)
    if not lines:
        return None
    unmarked = [line for line in lines if not is_marked(line)]
    delimiter = delimiter or _choose_delimiter(unmarked or lines)
    rows = [row for line in lines if (row := cut_row(line, delimiter)).cells]
    if not rows:
        return None
    padded = _usual_width([row for row in rows if not is_marked(row.line)] or rows)
    if padded > MAX_COLUMNS:
        raise DataError(f"{file.path} has more than {MAX_COLUMNS:,} columns. Save it as .npy.")
    rows = [row for row in rows if row.padded == padded or not is_marked(row.line)]
    head = Head(file.path, options, delimiter, rows, padded)
    header, titles = head.header_and_titles()
    preface = header.line if header else titles[-1].line if titles else preface
    names = head.names(header) if header else head.names_in_comment(comment)
    width = max(head.width, len(names))
    return Layout(
        delimiter,
        (*names, *[""] * (width - len(names))),
        max(padded, width),
        (*head.numeric, *[False] * (width - head.width)),
        preface.stop,
        preface.number + preface.text.count("\n") + 1,
    )


def _sample(lines: Iterator[Line]) -> tuple[list[Line], Line | None]:
    """The first records, and the comment just above them, which may name the columns."""
    sample: list[Line] = []
    comment, weight = None, 0.0
    for line in lines:
        if _PLAIN_COMMENT.match(line.text):
            comment = comment if sample else line
        elif line.text.strip():
            sample += _joined_within_quotes(line, lines)
            size = line.stop - sample[0].start
            # A long run of lines such as ##key=value must not crowd the records out.
            weight += 0.05 if is_marked(line) else 1
            if weight >= _SAMPLE_LINES or (len(sample) > 2 and size > _SAMPLE_BYTES):
                break
    return sample, comment


def _joined_within_quotes(line: Line, lines: Iterator[Line]) -> list[Line]:
    """The line with those that continue it, or apart from them if its quote does not close."""
    taken = [line]
    while '"' in line.text and _OPEN_QUOTE.match(line.text):
        if len(taken) > _SAMPLE_LINES or (more := next(lines, None)) is None:
            return taken
        taken.append(more)
        line = line._replace(text=f"{line.text}\n{more.text}", stop=more.stop)
    return [line]


def _usual_width(rows: Sequence[Row]) -> int:
    """The commonest width among the lines that hold a number, which titles seldom do."""
    numbered = [row for row in rows if row.padded > 1 and row.numbers]
    counts = collections.Counter(
        row.padded for row in (numbered if len(numbered) * 3 >= len(rows) else rows)
    )
    last = rows[-1].padded
    return max(counts, key=lambda width: (counts[width], width == last > 2, width))


class _Merit(NamedTuple):
    """How well a delimiter splits the first lines. The weightiest sign comes first."""

    splits_most_alike: bool = False
    gives_only_numbers: bool = False
    explains_quotes: bool = False
    # Spaces are common within labels.
    is_explicit: bool = False
    numbers: int = 0


def _merit(delimiter: str, lines: Sequence[Line]) -> _Merit:
    rows = [row for line in lines if (row := cut_row(line, delimiter)).cells]
    if not rows or (width := _usual_width(rows)) < 2:
        return _Merit()
    usual = [row for row in rows if row.padded == width]
    numbers = [row.numbers for row in usual]
    pure = sum(count == len(row.cells) > 1 for count, row in zip(numbers, usual, strict=True))
    mark = re.escape(delimiter)
    quoted_cell = re.compile(f"(?:^|(?<={mark})) *{QUOTED} *(?={mark}|$)")
    texts = [row.line.text for row in usual if '"' in row.line.text]
    tidy = bool(texts) and not any('"' in quoted_cell.sub("", text) for text in texts)
    return _Merit(
        splits_most_alike=2 * len(usual) >= len(lines),
        gives_only_numbers=2 * pure >= len(usual),
        explains_quotes=tidy and any(numbers),
        is_explicit=delimiter != " ",
        numbers=sum(numbers),
    )


def _choose_delimiter(lines: Sequence[Line]) -> str:
    # Runs of tabs may line the columns up, as spaces do.
    text = "".join(line.text for line in lines).replace("\t\t", "\t ")
    present = [delimiter for delimiter in _DELIMITERS if delimiter in text] or [","]
    if len(present) == 1:
        return present[0]
    return max(present, key=lambda delimiter: _merit(delimiter, lines))
