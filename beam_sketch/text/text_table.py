"""What delimited triplets and dense tables share: quotes, comments and the decimal mark."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.core.errors import DataError
from beam_sketch.tables.numerals import decisive, doubtful, lengths, matches, occurs
from beam_sketch.tables.screen import Screen, shown
from beam_sketch.text import lines
from beam_sketch.text.layout import Layout
from beam_sketch.text.lines import Chunk, LineSplit
from beam_sketch.text.quotes import (
    Quotes,
    find_quotes,
    line_feeds,
    may_quote_numbers,
    spans_lines,
)
from beam_sketch.text.text_cells import Records, parse_clean, split_records, text_of_line

# Capitalised, since a list of words may well end in "total".
TOTALS = "(?:(?:Grand |GRAND |Sub)?(?:Total|TOTAL)[sS]?|Grand total|Sum|SUM|Summe|Gesamt):?"
# What a value can show about the decimal mark. With a question mark, it may group thousands.
_SIGNS = {".": decisive("."), ",": decisive(","), ".?": doubtful("."), ",?": doubtful(",")}


def reject_totals(screen: Screen, records: Records, mend: str) -> NDArray[np.bool_]:
    """Rejects the last record, and gives a mask of it."""
    last = np.arange(len(records)) == len(records) - 1
    screen.reject(last, lambda _: f"the last line looks like a row of totals. {mend}")
    return last


def has_marked_line(data: bytes) -> bool:
    """Whether any line may be a comment."""
    return (b"#" in data or b"%" in data) and occurs(data, r"(?m)^[ \t]*[#%]")


@dataclass(frozen=True, kw_only=True)
class TextTable(LineSplit):
    """Lines of a delimited file.

    Attributes:
        signs: the keys of `_SIGNS` that the survey met.
        decimal: the file's decimal mark, if anything shows it.
        multiline: the survey met a quoted line break, so the file cannot be split by bytes.
        ends_file: no later split has a line.
    """

    layout: Layout
    signs: frozenset[str] = frozenset()
    decimal: str | None = None
    multiline: bool = False
    ends_file: bool = True

    @property
    def separator_pattern(self) -> str:
        delimiter = self.layout.delimiter
        return r"[ \t]+" if delimiter == " " else "".join(rf"\x{ord(c):02x}" for c in delimiter)

    @property
    def cell_pattern(self) -> str:
        if (delimiter := self.layout.delimiter) == " ":
            return r'(?:"(?:[^"]|"")*"|[^ \t\n"][^ \t\n]*)'
        bare = r"(?::?[^:\n])*" if delimiter == "::" else rf"[^\x{ord(delimiter):02x}\n]*"
        return rf'(?: *"(?:[^"]|"")*" *|(?:[^"\n{self.separator_pattern}]{bare})?)'

    @property
    def before_value_pattern(self) -> str:
        """Matches what leads up to a value, or is empty if there are no values."""
        raise NotImplementedError

    def learn(self, chunk: Chunk, quotes: Quotes | None) -> Self:
        """This split, once it has surveyed one more chunk."""
        raise NotImplementedError

    def scanned(self, chunks: Iterator[Chunk]) -> Self:
        split = self
        for chunk, quotes in (
            self.whole_records(chunks) if self.stop is None else self._quoted(chunks)
        ):
            if quotes and self.stop is not None and spans_lines(chunk.data, quotes):
                return replace(self, multiline=True)
            split = replace(split.learn(chunk, quotes), signs=split._signs_with(chunk.data, quotes))
        return split

    def _signs_with(self, data: bytes, quotes: Quotes | None) -> frozenset[str]:
        if self.options.decimal or not self.before_value_pattern:
            return self.signs
        commas_split = self.layout.delimiter == ","
        if commas_split and not (quotes and may_quote_numbers(data, quotes)):
            # No value can hold a comma, so there is nothing to tell a point from.
            return self.signs | {".?"} if b"." in data else self.signs
        sought = {}
        for sign, number in _SIGNS.items():
            if not {sign, sign[0]} & self.signs and (b"." in data or b"," in data):
                quote = '"' if commas_split and sign[0] == "," else '"?'
                sought[sign] = f"{quote}{number}{quote}"

        def found(number: str) -> bool:
            after = f"(?:{self.separator_pattern}|$)"
            return occurs(data, f"(?m){self.before_value_pattern} *(?:{number}) *{after}")

        if not sought or not found("|".join(sought.values())):
            return self.signs
        return self.signs | {sign for sign, number in sought.items() if found(number)}

    @classmethod
    def settle_file(cls, splits: Sequence[Self]) -> Sequence[Self]:
        if any(split.multiline for split in splits):
            # Splits that began within quotes have surveyed nonsense.
            splits = [splits[0]._as_whole_file().surveyed()]
        decimal = splits[0]._decimal_mark(frozenset().union(*(split.signs for split in splits)))
        last = max((split.start for split in splits if split.lines), default=0)
        return [
            replace(split, decimal=decimal, ends_file=split.start >= last)
            for split in super().settle_file(splits)
        ]

    def _as_whole_file(self) -> Self:
        return replace(
            self,
            stop=None,
            size=self.file.size,
            multiline=False,
            overlong=False,
            signs=frozenset(),
            text=(False, False),
            observations=0,
        )

    def _decimal_mark(self, signs: frozenset[str]) -> str | None:
        if self.options.decimal or not signs:
            return self.options.decimal
        certain = signs & {".", ","}
        if len(certain) == 1:
            return min(certain)
        usual = "," if self.layout.delimiter == ";" else "."
        if signs == {usual + "?"}:
            return usual
        if certain:
            doubt = "some values have a decimal point and others a decimal comma"
            sign = "." if usual == "," else ","
        else:
            sign = ".?" if usual == "," else ",?"
            doubt = f"the {sign[0]!r} in a value could be a decimal mark or group thousands"
        raise DataError(
            f"{self.path}{self._first_with(sign)}: {doubt}. "
            "Name the decimal mark with --decimal . or --decimal ,"
        )

    def _first_with(self, sign: str) -> str:
        """The line and the value that first show a sign, for a message."""
        after = f"(?:{self.separator_pattern}|$)"
        quote = '"' if self.layout.delimiter == sign[0] else '"?'
        pattern = f"(?m){self.before_value_pattern} *{quote}({_SIGNS[sign]}){quote} *{after}"
        for chunk in self._as_whole_file().chunks():
            if occurs(chunk.data, pattern) and (
                hit := re.search(pattern, text := chunk.data.decode())
            ):
                line = chunk.first_line + text.count("\n", 0, hit.start(1))
                return f", line {line} ({hit[1]})"
        return ""

    def _quoted(self, chunks: Iterator[Chunk]) -> Iterator[tuple[Chunk, Quotes | None]]:
        for chunk in chunks:
            yield chunk, self._quotes_in(chunk.data)

    def _quotes_in(self, data: bytes) -> Quotes | None:
        return find_quotes(data, self.layout.delimiter) if b'"' in data else None

    def whole_records(self, chunks: Iterator[Chunk]) -> Iterator[tuple[Chunk, Quotes | None]]:
        """The chunks, cut again so that none ends within quotes."""
        held: list[Chunk] = []
        for chunk in chunks:
            held.append(chunk)
            if len(held) > 1 and b'"' not in chunk.data:
                if sum(len(piece.data) for piece in held) > lines.MAX_LINE_BYTES:
                    break
                continue
            data = b"".join(piece.data for piece in held)
            chunk, held = Chunk(data, held[0].first_line, sum(piece.lines for piece in held)), []
            quotes = self._quotes_in(data)
            if quotes and quotes.left_open:
                ends = line_feeds(data)
                whole = np.flatnonzero(quotes.outside(ends))
                count, cut = (int(whole[-1]) + 1, ends[whole[-1]] + 1) if len(whole) else (0, 0)
                held = [Chunk(data[cut:], chunk.first_line + count, chunk.lines - count)]
                if len(data) - cut > lines.MAX_LINE_BYTES:
                    break
                chunk = Chunk(data[:cut], chunk.first_line, count)
                quotes = self._quotes_in(chunk.data)
            if chunk.data:
                yield chunk, quotes
        if held:
            raise self.stray_quote(held[0].first_line)

    def chunks_to_read(self) -> Iterator[tuple[Chunk, Quotes | None, bool]]:
        """Whole records, and whether the last of them is a row of totals that ends the file."""
        chunks = itertools.chain(self.whole_records(self.chunks()), [None])
        totals = re.compile(f' *"?{TOTALS}"? *{self.separator_pattern}'.encode())
        for current, following in itertools.pairwise(chunks):
            assert current is not None
            chunk, quotes = current
            is_last = following is None and self.ends_file
            tail = chunk.data.rstrip(b"\n \t,;").rpartition(b"\n")[2] if is_last else b""
            yield chunk, quotes, totals.match(tail) is not None

    def stray_quote(self, line: int) -> DataError:
        return DataError(
            f"{self.path}, line {line}: a quote opens a cell here and does not close it. If the "
            'file is not truncated, write a quote within a cell as "" and quote the whole cell.'
        )

    def clean_columns(
        self, chunk: Chunk, quotes: Quotes | None, types: Mapping[int, pa.DataType]
    ) -> tuple[list[pa.Array], Screen] | None:
        """The typed columns, if the chunk is nothing but well-formed records."""
        if (quotes and not quotes.regular) or has_marked_line(chunk.data):
            return None
        layout = self.layout
        padding = dict.fromkeys(range(len(layout.names), layout.padded), pa.string())
        columns = parse_clean(
            chunk, layout.delimiter, layout.padded, {**types, **padding}, self.decimal
        )
        if columns is None or any(lengths(column).any() for column in columns[len(types) :]):
            return None
        return columns[: len(types)], Screen(
            lambda at: f"{self.path}, line {chunk.first_line + at}", self.options.skip_invalid
        )

    def records(self, chunk: Chunk, quotes: Quotes | None) -> Records:
        """The records, valid or not, without blank lines and comments."""
        records = split_records(chunk, self.layout.delimiter, quotes)
        if not has_marked_line(chunk.data):
            return records
        first = records.column(0)
        unquoted = np.frombuffer(chunk.data, np.uint8)[records.offset] != ord('"')
        marked = matches(first, "(?s)[#%].*") & unquoted
        # A label may start with # too, as a hashtag does.
        spaced = matches(first, "[#%]+" if self.layout.delimiter == " " else "(?s)[#%]+ .*")
        return records.where(~marked | self.are_marked_records(records, spaced))

    def are_marked_records(self, records: Records, spaced: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Which lines are records even if they start like a comment."""
        return self.well_formed(records) & ~spaced

    def well_formed(self, records: Records) -> NDArray[np.bool_]:
        width = len(self.layout.names)
        if (records.width == width).all():
            return np.ones(len(records), bool)
        return (records.width >= width) & (records.filled(width) == 0)

    def wrong_width(self, chunk: Chunk, records: Records, at: int) -> str:
        return (
            f"expected {len(self.layout.names)} cells, but found {records.width[at]} "
            f"in {shown(text_of_line(chunk, records.offset[at]))}."
        )
