"""How cells are separated and quoted, as patterns over the bytes of whole lines."""

from __future__ import annotations

import re
from dataclasses import dataclass

from beam_sketch.core.errors import DataError
from beam_sketch.inputs.tables.numerals import occurs
from beam_sketch.inputs.tables.read_options import Quoting

MAX_COLUMNS = 1 << 20
# No UTF-8 holds these bytes.
CELL_END, RECORD_END, _QUOTED_CELL = b"\xff", b"\xfe", b"\xfd"


@dataclass(frozen=True)
class Dialect:
    """The delimiter " " stands for runs of spaces and tabs. A quote opens a cell only at its
    start: the one in `5" disk` is an ordinary character."""

    delimiter: str
    quoting: Quoting | None = None

    @property
    def separator(self) -> str:
        spelled = (rf"\x{ord(mark):02x}" if mark.isascii() else mark for mark in self.delimiter)
        return "[ \t]" if self.delimiter == " " else "".join(spelled)

    @property
    def quoted(self) -> str:
        return r'"(?:[^"\\]++|\\(?s:.))*+"' if self.quoting == "backslash" else '"(?:[^"]++|"")*+"'

    @property
    def quoted_for_arrow(self) -> str:
        """RE2 never backtracks, and has no possessive repeats."""
        return self.quoted.replace("++", "+").replace("*+", "*")

    @property
    def escape(self) -> str:
        """Within quotes, this stands for its group."""
        return r'\\(["\\])' if self.quoting == "backslash" else '"(")'

    def has_quotes(self, data: bytes) -> bool:
        return self.quoting != "none" and b'"' in data

    def is_regular(self, data: bytes) -> bool:
        """Whether quotes only enclose whole cells, so that every parser reads them alike."""
        # Arrow takes any backslash for an escape, and Spark only one before a quote or its like.
        quoted = self.quoted_for_arrow.replace("(?s:.)", r'["\\]')
        special = self.separator.strip("[]") + (r"\\" if self.quoting == "backslash" else "")
        return occurs(data, f'^(?:(?:{quoted}|[^"\n{special}]*)(?:{self.separator}|\n))*$')

    def marked(self, data: bytes) -> bytes:
        """The text with `CELL_END` and `RECORD_END` for what ends a cell and a record."""
        kept = f'(?m)(^[#%] .*".*|(?:^|(?<={self.separator})) *+{self.quoted})'
        pieces = re.split(kept.encode(), data) if self.has_quotes(data) else [data]
        outside = _QUOTED_CELL.join(pieces[::2]).replace(b"\n", RECORD_END)
        for mark in " \t" if self.delimiter == " " else [self.delimiter]:
            outside = outside.replace(mark.encode(), CELL_END)
        if len(pieces) == 1:
            return outside
        pieces[::2] = outside.split(_QUOTED_CELL)
        pieces[1::2] = map(bytes.lstrip, pieces[1::2])
        return b"".join(pieces)

    def cells(self, text: str) -> list[str]:
        """Those of one record, trimmed and unquoted."""
        pieces = self.marked(text.encode()).split(CELL_END, MAX_COLUMNS)
        cells = [one.replace(RECORD_END, b"\n").decode(errors="ignore").strip() for one in pieces]
        cells = list(filter(None, cells)) if self.delimiter == " " else cells
        if self.quoting == "none" or '"' not in text:
            return cells
        is_quoted, escape = re.compile(self.quoted).fullmatch, re.compile(self.escape)
        return [escape.sub(r"\1", one[1:-1]).strip() if is_quoted(one) else one for one in cells]

    def closed_length(self, data: bytes) -> int:
        """How many bytes come before a record that ends within quotes."""
        if not self.has_quotes(data) or self.is_regular(data):
            return len(data)
        rest = f"(?:(?!{self.separator}).)*+"
        cell = f'(?: *+{self.quoted}|(?! *")){rest}'
        records = f'(?:[^"\n]*+\n|[#%] .*\n|{cell}(?:{self.separator}{cell})*+\n)*+'
        return re.match(records.encode(), data).end()  # type: ignore[union-attr]

    def check_backslashes(self, data: bytes, path: str, first_line: int) -> None:
        """Refuses a line that makes sense only if a backslash escapes a quote."""
        if self.quoting or b"\\" not in data or b'\\"' not in data or self.is_regular(data):
            return
        escaped = r'"(?:[^"\\]|\\[^"])*+\\"(?:[^"\\]|\\.)*+"'
        cell = re.compile(f"(?:^|{self.separator}){escaped}(?:{self.separator}|$)".encode())
        for number, line in enumerate(data.splitlines(keepends=True), first_line):
            if b'\\"' in line and cell.search(line) and not self.is_regular(line):
                raise DataError(
                    f"{path}, line {number}: a backslash seems to escape a quote, as Spark and R "
                    "write it. Pass --quoting backslash if so, or else --quoting double."
                )
