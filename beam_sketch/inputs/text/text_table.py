"""What delimited triplets and dense tables share: quotes, comments and the decimal mark.

The scan before the passes parses the text, and keeps the blocks for them if all of it is plain.
"""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block
from beam_sketch.core.buffers import to_numpy
from beam_sketch.core.errors import DataError
from beam_sketch.inputs.tables.numerals import decisive, doubtful, is_number, matches
from beam_sketch.inputs.tables.spill import Spill
from beam_sketch.inputs.tables.validator import RecordValidator
from beam_sketch.inputs.text import lines, preambles
from beam_sketch.inputs.text.layout import Layout
from beam_sketch.inputs.text.lines import Chunk, LineSplit, count_lines
from beam_sketch.inputs.text.plain_cells import Plain, column_plan, parse_plain
from beam_sketch.inputs.text.text_cells import Records, split_records

# Capitalised, since a list of words may well end in "total".
TOTALS = "(?:(?:Grand |GRAND |Sub)?(?:Total|TOTAL)[sS]?|Grand total|Sum|SUM|Summe|Gesamt):?"
# What HTSeq and STAR list among the genes.
SUMMARY = (
    "__(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)"
    "|N_(unmapped|multimapping|noFeature|ambiguous)"
)
# What a value can show about the decimal mark. With a question mark, it may group thousands.
_SIGNS = {".": decisive("."), ",": decisive(","), ".?": doubtful("."), ",?": doubtful(",")}
_GUESSED = (
    "Some of it is not UTF-8, and is read as Windows-1252. If its labels come out wrong, name "
    "the code page with --encoding, such as --encoding cp1251."
)


@dataclass(frozen=True, kw_only=True)
class TextTable(LineSplit):
    """Lines of a delimited file. A reader gives `block` for plain chunks and `untidy` for others.

    Attributes:
        ids, values: the positions of the id columns (None for one that is not stored) and values.
        mark: the decimal mark that the first lines suggest.
        decimal: the file's decimal mark, if anything shows it.
        signs, count, plain: of the survey: the keys of `_SIGNS` that it met, how many records,
            and whether `parse_plain` took them all.
        has_totals: its last line looks like a row of totals.
        ends_file: no later split has a line.
    """

    totals: ClassVar[str] = TOTALS
    layout: Layout
    ids: tuple[int | None, ...] = ()
    values: tuple[int, ...]
    mark: str = "."
    decimal: str | None = None
    signs: frozenset[str] = frozenset()
    count: int = 0
    plain: bool = False
    has_totals: bool = False
    ends_file: bool = True

    def block(self, plain: Plain, before: int) -> Block:
        """The entries of records that follow `before` others in the split."""
        raise NotImplementedError

    def untidy(self, records: Records, validator: RecordValidator, before: int) -> Block:
        """The same, of any records. `validator` has rejected those that are misshapen."""
        raise NotImplementedError

    def with_summary(self) -> Self:
        """This split, which has lines of `SUMMARY`."""
        raise NotImplementedError

    def learnt(self, records: Records) -> Self:
        """This split, with the kinds of id that some well-formed records show."""
        return self

    @property
    def spill_key(self) -> tuple[Any, ...]:
        # Plain integers become the labels that they spell, should another split hold text.
        is_plain = self.plain and self.decimal in (None, self.mark)
        return *super().spill_key, is_plain or (self.text, self.decimal)

    def scanned(self, chunks: Iterator[Chunk]) -> Self:
        split, spill, count, signs = replace(self, plain=True), Spill(self.size), 0, set[str]()
        for chunk in self.whole_records(chunks):
            if chunk.guessed:
                warnings = *self.facts.warnings, _GUESSED
                split = replace(split, facts=split.facts._replace(warnings=warnings))
            if self._has_summary(chunk):
                split = split.with_summary()
            split = replace(split, has_totals=self._ends_in_totals(chunk))
            if plain := split._plain(chunk):
                count, before, signs = count + len(plain.values), count, signs | plain.signs
                if spill.is_open:
                    spill.add(split.block(plain, before))
                continue
            spill.abandon()
            records = self.records(chunk)
            count, records = count + len(records), records.where(self.well_formed(records))
            split = replace(split.learnt(records), plain=False)
            signs |= {sign for sign, _ in self._signs(records, signs)}
        spill.complete(split.spill_key)
        observations = 0 if self.ids else count
        return replace(split, count=count, observations=observations, signs=frozenset(signs))

    def parse(self) -> Iterator[Block]:
        before = 0
        chunks = itertools.chain(self.whole_records(self.chunks()), [None])
        for chunk, following in itertools.pairwise(chunks):
            assert chunk is not None
            if plain := self._plain(chunk):
                yield self.block(plain, before)
                before += len(plain.values)
                continue
            records = self.records(chunk)
            validator = records.validator(
                chunk, self, self.well_formed(records), len(self.layout.names)
            )
            if following is None and self.ends_file and self._ends_in_totals(chunk):
                flag = "--ids" if self.ids else "--ids integer"
                mend = f"the last line looks like a row of totals. Pass {flag} if it is a record."
                validator.reject(np.arange(len(records)) == len(records) - 1, lambda _: mend)  # noqa: B023
            yield self.untidy(records, validator, before)
            before += len(records)

    @functools.cached_property
    def _plan(self) -> NDArray[np.int64]:
        width, padded = len(self.layout.names), self.layout.padded
        return column_plan(self.ids, self.text, self.values, width, padded)

    def _plain(self, chunk: Chunk) -> Plain | None:
        names = [self.layout.names[at] for at in self.values]
        may_pass_as_record = all(map(is_number, names)) and self._may_repeat_header(chunk)
        if may_pass_as_record or self._ends_in_totals(chunk) or self._has_summary(chunk):
            return None
        return parse_plain(chunk, self.layout.dialect, self._plan, self.decimal or self.mark)

    def _ends_in_totals(self, chunk: Chunk) -> bool:
        return self._starts_with(self.totals, chunk.data, _last_line(chunk.data))

    def _has_summary(self, chunk: Chunk) -> bool:
        return any(self._starts_with(SUMMARY, chunk.data, at) for at in (0, _last_line(chunk.data)))

    def _starts_with(self, cell: str, data: bytes, line: int) -> bool:
        start = re.compile(f' *"?(?:{cell})"? *{self.layout.dialect.separator}'.encode())
        return not self.options.ids and start.match(data, line) is not None

    def _may_repeat_header(self, chunk: Chunk) -> bool:
        """Files that were joined with `cat` each bring their header."""
        words = [name for name in self.layout.names[:9] if name and not is_number(name)]
        return bool(words) and all(name.encode() in chunk.data for name in words)

    def whole_records(self, chunks: Iterator[Chunk]) -> Iterator[Chunk]:
        """The chunks, cut again so that none ends within quotes."""
        held, dialect = Chunk(b"", 0, 0), self.layout.dialect
        for chunk in chunks:
            if held.data:
                data, count = held.data + chunk.data, held.lines + chunk.lines
                chunk = Chunk(data, held.first_line, count, held.guessed or chunk.guessed)
            dialect.check_backslashes(chunk.data, self.path, chunk.first_line)
            rest = chunk.data[(cut := dialect.closed_length(chunk.data)) :]
            count = chunk.lines - count_lines(rest)
            held = Chunk(rest, chunk.first_line + count, chunk.lines - count, chunk.guessed)
            if len(rest) > lines.MAX_LINE_BYTES:
                break
            if cut:
                yield chunk._replace(data=chunk.data[:cut], lines=count)
        if held.data:
            raise DataError(
                f"{self.path}, line {held.first_line}: a quote opens a cell here and does not "
                "close it. If the file is not truncated, and a quote is a character like any "
                "other, pass --quoting none."
            )

    def records(self, chunk: Chunk) -> Records:
        """The records, valid or not, without blank lines, comments and repeats of the header."""
        names, dialect = self.layout.names, self.layout.dialect
        records = split_records(chunk, dialect, self.layout.padded)
        if records.lines.max(initial=1) > 1 and not self.options.quoting:
            ids = [at for at in self.ids if at is not None and not self.options.ids]
            records.check_line_breaks(chunk, self.path, dialect, self.layout.padded, ids)
        if records.marked.any():
            # A label may start with # too, as a hashtag does. Among words, # is one more word.
            spaces = dialect.delimiter == " "
            shaped = self.well_formed(records)
            if self.ids and self.values:
                shaped &= matches(records.column(*self.values), ".*[0-9].*")
            if not (spaces and self.ids and self.values) or self.layout.numbered:
                shaped &= ~matches(records.column(0), "[#%]+" if spaces else "(?s)[#%]+ .*")
            records = records.where(~records.marked | shaped)
        if (records.width == 1).any() and len(names) > 1:
            is_frame = (records.width == 1) & matches(records.column(0), preambles.FRAME)
            records = records.where(~is_frame)
        if self._has_summary(chunk):
            records = records.where(~matches(records.column(0), SUMMARY))
        if self._may_repeat_header(chunk):
            same = [pc.equal(records.column(at), name) for at, name in enumerate(names[:9])]
            records = records.where(~np.logical_and.reduce(list(map(to_numpy, same))))
        return records

    def well_formed(self, records: Records) -> NDArray[np.bool_]:
        fits = records.width == (width := len(self.layout.names))
        return fits if fits.all() else (records.width >= width) & (records.filled(width) == 0)

    def _signs(self, records: Records, known: set[str]) -> Iterator[tuple[str, str]]:
        """Each sign that these records add, with the line and the value that first show it."""
        if self.options.decimal or not self.values:
            return
        cells = records.column(*self.values)
        text = cells.buffers()[2].to_pybytes() if len(cells) else b""
        for sign, number in _SIGNS.items():
            is_news = not {sign, sign[0]} & known and (b"," in text or b"." in text)
            if is_news and (found := matches(cells, number)).any():
                at = int(found.argmax())
                yield sign, f", line {records.line[at // len(self.values)]} ({cells[at].as_py()})"

    @classmethod
    def settle_file(cls, splits: Sequence[Self]) -> Sequence[Self]:
        splits = super().settle_file(splits)
        first, count = splits[0], sum(split.count for split in splits)
        preambles.check_counts(first.path, first.options, first.layout.counts, count)
        decimal = first._decimal_mark(frozenset().union(*(split.signs for split in splits)))
        last = max((split.start for split in splits if split.lines), default=0)
        settled = [replace(one, decimal=decimal, ends_file=one.start >= last) for one in splits]
        return [
            replace(one, observations=max(one.observations - (one.has_totals and one.ends_file), 0))
            for one in settled
        ]

    def _decimal_mark(self, signs: frozenset[str]) -> str | None:
        if self.options.decimal or not signs:
            return self.options.decimal
        if len(certain := signs & {".", ","}) == 1:
            return min(certain)
        usual, other = ",." if self.layout.dialect.delimiter == ";" else ".,"
        if signs == {usual + "?"}:
            return usual
        doubt = f"the {other!r} in a value could be a decimal mark or group thousands"
        if certain:
            doubt = "some values have a decimal point and others a decimal comma"
        chunks = self.whole_records(replace(self, stop=None).chunks())
        found = (one for chunk in chunks for one in self._signs(self.records(chunk), set()))
        place = next((at for sign, at in found if sign == (other if certain else other + "?")), "")
        raise DataError(
            f"{self.path}{place}: {doubt}. Name the decimal mark with --decimal . or --decimal ,"
        )


def _last_line(data: bytes) -> int:
    """Where the last line that holds something starts."""
    end = len(data)
    while end and data[end - 1] in b"\n \t,;":
        end -= 1
    return data.rfind(b"\n", 0, end) + 1
