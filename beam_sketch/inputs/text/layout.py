"""The delimiter, the header and the first record of a delimited file, from its first lines."""

from __future__ import annotations

import collections
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from beam_sketch.core.errors import DataError
from beam_sketch.files.identity import InputFile
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.inputs.text import preambles
from beam_sketch.inputs.text.dialect import MAX_COLUMNS, Dialect
from beam_sketch.inputs.text.header import Head, Row, column
from beam_sketch.inputs.text.lines import Line, head_lines

_SAMPLE_LINES = 50
_SAMPLE_BYTES = 1 << 18
# The best first, where they split the lines equally well.
_DELIMITERS = ("\x01", "::", "\t", ";", ",", "|", " ")
_PLAIN_COMMENT = re.compile(r"\s*[#%]+( |$)")


class Layout(NamedTuple):
    """How a delimited file is laid out.

    Attributes:
        names: the name of each column, or "" where there is none.
        padded: the number of cells on a line, with any empty ones after the last column.
        numbered: whether the first column holds numbers in the first lines.
        counts: the first line after the header, if it may count the others.
    """

    dialect: Dialect
    names: tuple[str, ...]
    padded: int
    numbered: bool
    counts: Row | None


class FileStart(NamedTuple):
    """A file's layout, the line that its records follow, the first of them, and comments above."""

    layout: Layout
    head: Line
    rows: list[Row]
    comments: list[Line]
    notes: tuple[str, ...]

    def mark(self, values: Sequence[int], options: ReadOptions) -> str:
        """The decimal mark to try first."""
        text = "".join(cell for at in values[:99] for cell in column(self.rows, at))
        return options.decimal or ("," if "," in text and "." not in text else ".")


def sniff_layout(file: InputFile, options: ReadOptions) -> FileStart | None:
    """None if the file holds nothing but blank lines and comments."""
    lines, comments = _sample(head_lines(file, options), Dialect(",", options.quoting))
    delimiter, preface = options.delimiter, Line()
    if lines and (declared := re.fullmatch(r'(?i)"?sep=(.)"?[\t;,]*', lines[0].text)):
        delimiter, preface = delimiter or ReadOptions(delimiter=declared[1]).delimiter, lines.pop(0)
    unmarked = [line for line in lines if not line.is_marked]
    dialect = Dialect(delimiter or _choose_delimiter(unmarked or lines, options), options.quoting)
    if not (rows := _rows(lines, dialect)):
        return None
    preambles.check_lines(file, options, dialect, unmarked)
    padded = _usual_width([row for row in rows if not row.line.is_marked] or rows)
    if padded > MAX_COLUMNS:
        raise DataError(f"{file.path} has more than {MAX_COLUMNS:,} columns. Save it as .npy.")
    rows = [row for row in rows if row.padded == padded or not row.line.is_marked]
    head = Head(file.path, options, rows, padded)
    header, titles = head.header_and_titles()
    if options.header and header and head.is_record(header):
        above = [line for line in (*comments, *lines) if line.number < header.line.number]
        preambles.check_declared_header(file.path, dialect, header, above)
    preface = header.line if header else titles[-1].line if titles else preface
    rows = [row for row in rows if row.line.number > preface.number]
    if rows and preambles.is_frame(rows[0].line.text):
        preface = rows.pop(0).line
    names = head.names(header) if header else []
    if not header and comments:
        names = head.names_in_comment(comments[-1], dialect.delimiter)
    width = max(head.width, len(names))
    preambles.check_rows(file.path, options, rows, width, bool(header))
    counts = None if header else preambles.possible_counts(options, rows)
    names += [""] * (width - len(names))
    layout = Layout(dialect, tuple(names), max(padded, width), head.numeric[0], counts)
    rows = [row for row in rows if len(row.cells) <= width <= row.padded and row.cells != names]
    spelled = {"\t": "tabs", " ": "spaces", "\x01": "ctrl-a", ",": "commas"}
    notes = (
        f"cells between {spelled.get(dialect.delimiter, repr(dialect.delimiter))}",
        f"header on line {header.line.number}" if header else "no header",
        *([f"title up to line {preface.number}"] if titles else []),
    )
    return FileStart(
        layout, preface, [row for row in rows if not row.line.is_marked], comments, notes
    )


def _rows(lines: Sequence[Line], dialect: Dialect) -> list[Row]:
    return [row for line in lines if (row := Row.of(line, dialect)).cells]


def _sample(lines: Iterator[Line], dialect: Dialect) -> tuple[list[Line], list[Line]]:
    """The first records, and the first and the last comments above them."""
    sample: list[Line] = []
    comments: list[Line] = []
    weight, marks = 0.0, "\x01\t;,|: "
    is_open = re.compile(
        rf'(?:(?:^|(?<=[{marks}])){dialect.quoted}|[^"]|(?<=[^{marks}])")*+"'
    ).match
    for line in lines:
        if _PLAIN_COMMENT.match(line.text):
            comments = comments if sample else [*comments[:9], line]
        elif line.text.strip():
            taken = [line]
            while dialect.quoting != "none" and '"' in line.text and is_open(line.text):
                if len(taken) > _SAMPLE_LINES or (more := next(lines, None)) is None:
                    break
                taken.append(more)
                line = line._replace(text=f"{line.text}\n{more.text}", stop=more.stop)
            else:
                taken = [line]
            sample += taken
            # A long run of lines such as ##key=value must not crowd the records out.
            weight += 0.05 if line.is_marked else 1
            is_large = len(sample) > 3 and line.stop - sample[0].stop > _SAMPLE_BYTES
            if weight >= _SAMPLE_LINES or is_large:
                break
    return sample, comments


def _usual_width(rows: Sequence[Row]) -> int:
    """The commonest width among the lines that hold a number, which titles seldom do."""
    numbered = [row for row in rows if row.padded > 1 and row.numbers]
    counts = collections.Counter(
        row.padded for row in (numbered if len(numbered) * 3 >= len(rows) else rows)
    )
    last = rows[-1].padded
    return max(counts, key=lambda width: (counts[width], width == last > 2, width))


def _merit(dialect: Dialect, lines: Sequence[Line]) -> tuple[int, ...]:
    """How well a delimiter splits the first lines. The weightiest sign comes first."""
    rows = _rows(lines, dialect)
    if not rows or (width := _usual_width(rows)) < 2:
        return ()
    usual = [row for row in rows if row.padded == width]
    numbers = sum(row.numbers for row in usual)
    mark = dialect.separator
    quoted_cell = re.compile(f"(?:^|(?<={mark})) *{dialect.quoted} *(?={mark}|$)")
    texts = [quoted_cell.sub("", row.line.text) for row in usual if '"' in row.line.text]
    splits_most_alike = 2 * len(usual) >= len(lines)
    gives_only_numbers = 2 * sum(row.numbers == len(row.cells) > 1 for row in usual) >= len(usual)
    explains_quotes = bool(texts and numbers) and not any('"' in text for text in texts)
    # Spaces are common within labels.
    return splits_most_alike, gives_only_numbers, explains_quotes, dialect.delimiter != " ", numbers


def _choose_delimiter(lines: Sequence[Line], options: ReadOptions) -> str:
    # Runs of tabs may line the columns up, as spaces do.
    text = "".join(line.text for line in lines).replace("\t\t", "\t ")
    present = [delimiter for delimiter in _DELIMITERS if delimiter in text] or [","]
    if len(present) == 1:
        return present[0]
    return max(present, key=lambda mark: _merit(Dialect(mark, options.quoting), lines))
