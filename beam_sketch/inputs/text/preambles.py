"""What other tools write above a table. Each is refused with the flag that reads the table."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence

from beam_sketch.core.errors import DataError
from beam_sketch.files.identity import InputFile
from beam_sketch.inputs.tables.column_names import names_things, whole_numbers
from beam_sketch.inputs.tables.numerals import is_number
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.inputs.tables.validator import shown
from beam_sketch.inputs.text.dialect import Dialect
from beam_sketch.inputs.text.header import Row, column
from beam_sketch.inputs.text.lines import Line, head_lines

# A line near the top that gives a format away, the last line above its table, and further flags.
_PREAMBLES = {
    "a DIMACS graph": (r"p [a-z]+ \d+ \d+", "p .*", " --columns 2,3 (or 2,3,4 for weights)"),
    "a Pajek network": (r"(?i)\*vertices .*", r"(?i)\*(edges|arcs)\b.*", ""),
    "an ARFF file": (r"(?i)@relation .*", "(?i)@data", " --format dense"),
    "a GEO series": (r"!Series_title\t.*", "!series_matrix_table_begin", " --format dense"),
}
_LONGEST_PREAMBLE = 1 << 20
# What a database's shell, Markdown or GEO puts around a table.
FRAME = r"[-=+|: \t,]*(---|===)[-=+|: \t,]*|\(\d+ rows?( affected)?\)|!series_matrix_table_end"
is_frame = re.compile(FRAME).fullmatch
RAGGED = (
    "Each line must be one entry, or with --format dense one observation, with a cell for each "
    "column. Quote any cell that holds the delimiter, and rewrite lists or groups as row,col,value."
)


def check_lines(file: InputFile, options: ReadOptions, dialect: Dialect, top: list[Line]) -> None:
    for line in top:
        if '\\"' in line.text:
            dialect.check_backslashes(f"{line.text}\n".encode(), file.path, line.number)
        if re.fullmatch(r"\s*\(\d+, ?\d+\)\s+\S+", line.text) and not options.columns:
            raise DataError(
                f"{file.path}, line {line.number}: this is a sparse matrix as SciPy or MATLAB "
                "prints it, which may leave entries out. Save it as Matrix Market or as triplets."
            )
    for name, (sign, end, flags) in _PREAMBLES.items() if options.skip_lines is None else ():
        if any(re.fullmatch(sign, line.text.strip()) for line in top if line.text[:1] in "p*@!"):
            lines = itertools.islice(head_lines(file, options), _LONGEST_PREAMBLE)
            last = next((one.number for one in lines if re.fullmatch(end, one.text.strip())), "N")
            raise DataError(
                f"{file.path} is {name}. To read its table, pass --skip-lines {last}{flags}."
            )


def check_rows(
    path: str, options: ReadOptions, rows: Sequence[Row], width: int, has_header: bool
) -> None:
    """`rows` follow the header. To drop those that do not fit would give another matrix."""
    rows = [row for row in rows if not (row.line.is_marked or is_frame(row.line.text))]
    dense, is_told = options.format == "dense", has_header or options.skip_lines is not None
    odd = [row for row in rows if not len(row.cells) <= width <= row.padded]
    if not is_told and options.header is None and len(rows) > 2 < width:
        counts, names, record = rows[:3]
        is_header = not names.numbers and names.filled >= width - 1 and record.numbers
        if is_header and len(whole_numbers(counts.cells)) in (1, 2, 3):
            raise _above_table(path, counts, counts, "stands above what looks like the header")
    # In a dense table, a line that is dropped still takes a number.
    if odd and (dense or not options.skip_invalid):
        first, found = odd[0], odd[0].padded
        if odd == rows[: len(odd)] and len(odd) < 4 and not is_told:
            mend, is_counts = "", found < 4 and first.numbers and '"' not in first.line.text
            if found == width - 1 and len(odd) == 1 and not is_counts:
                mend = " If it names a dense table's columns, pass --format dense --header."
            raise _above_table(path, first, odd[-1], f"has {found} cells, not {width}", mend)
        is_group = first.line.text.rstrip().endswith(":")
        if (is_group or is_ragged(len(odd), len(rows))) and not options.skip_invalid:
            raise DataError(
                f"{path}, line {first.line.number}: expected {width} cells, but found {found} in "
                f"{shown(first.line.text)}. {RAGGED}"
            )
    for row, below in itertools.pairwise(rows[:4]) if dense and width > 2 else ():
        # pandas gives the name of the index a line of its own, below several levels of names.
        name = row.cells[0]
        is_odd = names_things(name) or (is_number(below.cells[0]) and not is_number(name))
        if len(row.cells) == 1 and is_odd and options.skip_lines is None:
            raise DataError(
                f"{path}, line {row.line.number}: {shown(name)} seems to end a header of several "
                f"lines. Pass --skip-lines {row.line.number} --no-header --columns 2-{width}, "
                "or --skip-lines 0 if it is an observation."
            )


def check_declared_header(path: str, dialect: Dialect, header: Row, above: Sequence[Line]) -> None:
    """With --header, a user may mean a line above the first that fits, which is then a record."""
    if not (line := max(above, key=lambda line: line.number, default=None)):
        return
    text = line.text.lstrip("#% \t")
    words = re.findall(r"[^\s,;:=|]+", text)
    is_counts = 2 * sum(word.isdecimal() for word in words) > len(words)
    if is_counts or (line.is_marked and len(dialect.cells(text)) == header.padded):
        raise DataError(
            f"{path}, line {header.line.number}: {shown(header.line.text)} would be the header, "
            f"but looks like a record. If it is one, pass --skip-lines {line.number} --no-header; "
            f"if not, --skip-lines {line.number} --header."
        )


def _above_table(path: str, first: Row, last: Row, fault: str, mend: str = "") -> DataError:
    return DataError(
        f"{path}, line {first.line.number}: {shown(first.line.text)} {fault}. If the table starts "
        f"below it, pass --skip-lines {last.line.number}.{mend}"
    )


def is_ragged(misfits: int, lines: int) -> bool:
    return misfits > max(1, lines // 10)


def possible_counts(options: ReadOptions, rows: Sequence[Row]) -> Row | None:
    """The first row, if it may give the shape and the number of records, which a scan checks."""
    if options.skip_lines is not None or len(rows) < 3 or len(rows[0].cells) not in (2, 3):
        return None
    if not (sizes := whole_numbers(rows[0].cells)) or sizes[0] == 0:
        return None
    if options.format == "dense":
        return rows[0] if sizes[1] == len(sizes) else None
    # Two numbers are the nodes and the edges of a graph.
    largest = [max(whole_numbers(column(rows[1:], at)), default=2**64) for at in (0, 1)]
    return rows[0] if largest[0] <= sizes[0] and largest[1] <= sizes[len(sizes) - 2] else None


def check_counts(path: str, options: ReadOptions, first: Row | None, records: int) -> None:
    if first and whole_numbers(first.cells)[0 if options.format == "dense" else -1] == records - 1:
        line = first.line
        raise DataError(
            f"{path}, line {line.number}: {shown(line.text)} seems to count the {records - 1:,} "
            f"lines below it. Pass --skip-lines {line.number} to pass over it, or --skip-lines 0 "
            "if it is a record."
        )
