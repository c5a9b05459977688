"""Lines that come without a file, and so without a header: `row,col,value`, or a JSON object.

Each line stands alone, so that no bad one can change how another is read.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import json as arrow_json

from beam_sketch.core.blocks import Block
from beam_sketch.core.buffers import from_numpy, to_numpy
from beam_sketch.core.errors import OptionError
from beam_sketch.inputs.tables.arrow_entries import AXES, read_ids, read_labels, read_values
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.inputs.tables.validator import RecordValidator, reporting_rejects

_FIELD = r'[ \t]*(?:"(?:[^"]|"")*"[ \t]*|[^",][^,]*|)'
# A line that Arrow refuses sends so many lines to Python's slower parser.
_JSON_LINES_AT_ONCE = 512
# For each bad line, by its index: the cause.
Faults = dict[int, str]


class Parsed(NamedTuple):
    """Entries, each with the index of its line, in rising order."""

    block: Block
    lines: NDArray[np.intp]


class LineParser:
    """Of `options` it uses `ids`, `columns` and `transpose`."""

    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._text = options.text_ids((False, False))
        self._names = options.columns or ("row", "col", "value")
        self._positions = None if options.columns else [0, 1, 2]
        if all(name.isdecimal() for name in self._names):
            self._positions = [int(name) - 1 for name in self._names]
            if min(self._positions) < 0:
                raise OptionError("positions in columns count from 1, not 0.")

    def parse(self, lines: Sequence[bytes]) -> tuple[list[Parsed], Faults]:
        """The entries of the good lines, and the faults of the others. Blank lines are neither."""
        faults: Faults = {}
        texts = pc.ascii_trim_whitespace(pc.utf8_ltrim(_decoded(lines, faults), "\ufeff"))
        is_filled = to_numpy(pc.binary_length(texts)) > 0
        is_json = to_numpy(pc.starts_with(texts, "{"))
        if is_json.any():  # a text id may start with a brace too
            is_json = to_numpy(pc.match_substring_regex(texts, r'^\{\s*["}]'))
        parsed: list[Parsed] = []
        for split, chosen in ((self._split_delimited, ~is_json), (self._split_json, is_json)):
            if len(indices := np.flatnonzero(chosen & is_filled)):
                cells, indices = split(texts.take(from_numpy(indices)), indices, faults)
                parsed += self._entries(cells, indices, faults)
        return parsed, faults

    def _split_delimited(
        self, texts: pa.Array, indices: NDArray[np.intp], faults: Faults
    ) -> tuple[list[pa.Array], NDArray[np.intp]]:
        """The cells of each role, and the lines that have them."""
        if self._positions is None:
            cause = "it is no JSON object. To choose among the fields of such a line, give columns "
            faults.update(dict.fromkeys(indices.tolist(), cause + "as positions from 1."))
            return [], indices[:0]
        needed, may_have_more = max(self._positions) + 1, self._options.columns is not None
        fields = pc.split_pattern(texts, ",")
        counts = to_numpy(pc.list_value_length(fields))
        has_quotes = pc.any(pc.match_substring(texts, '"')).as_py()
        if has_quotes:
            groups = ",".join(f"(?P<f{at}>{_FIELD})" for at in range(needed))
            fields = pc.extract_regex(texts, f"^{groups}{'(?:,.*)?' if may_have_more else ''}$")
            fits = to_numpy(fields.is_valid())
        else:
            fits = counts >= needed if may_have_more else counts == needed
        wanted = f"{needed} or more fields" if may_have_more else "the 3 fields row,col,value"
        cause = f"it is neither a JSON object nor {wanted}, with commas between them."
        faults.update(dict.fromkeys(indices[~fits].tolist(), cause))
        fields = fields.filter(from_numpy(fits))
        if has_quotes:
            return [_unquoted(fields.field(at)) for at in self._positions], indices[fits]
        cells = (pc.list_element(fields, at) for at in self._positions)
        return list(map(pc.ascii_trim_whitespace, cells)), indices[fits]

    def _split_json(
        self, texts: pa.Array, indices: NDArray[np.intp], faults: Faults
    ) -> tuple[list[pa.Array], NDArray[np.intp]]:
        tables = []
        for start in range(0, len(texts), _JSON_LINES_AT_ONCE):
            some = slice(start, start + _JSON_LINES_AT_ONCE)
            table = self._plain_json(texts[some])
            tables.append(table or self._any_json(texts[some], indices[some], faults))
        fits = ~np.isin(indices, list(faults))
        table = pa.concat_tables(tables).filter(from_numpy(fits))
        return [column.combine_chunks() for column in table.columns], indices[fits]

    def _plain_json(self, texts: pa.Array) -> pa.Table | None:
        """The fields as text, if each line is one object that has them all in their plain types."""
        if not pc.all(pc.ends_with(texts, "}")).as_py():
            return None
        types = [*(pa.string() if is_text else pa.int64() for is_text in self._text), pa.float64()]
        data = pc.binary_join(pa.ListArray.from_arrays([0, len(texts)], texts), "\n")[0].as_buffer()
        try:
            table = arrow_json.read_json(
                pa.BufferReader(data),
                arrow_json.ReadOptions(use_threads=False, block_size=data.size + 1),
                arrow_json.ParseOptions(
                    pa.schema(zip(self._names, types, strict=False)),
                    unexpected_field_behavior="ignore",
                ),
            )
            table.validate(full=True)  # an escape may spell half a character
        except pa.ArrowInvalid:
            return None
        if len(table) != len(texts) or any(column.null_count for column in table.columns):
            return None
        return table.cast(pa.schema((name, pa.string()) for name in self._names))

    def _any_json(self, texts: pa.Array, indices: NDArray[np.intp], faults: Faults) -> pa.Table:
        records = []
        for index, text in zip(indices.tolist(), texts.to_pylist(), strict=True):
            try:
                records.append(_json_cells(text, self._names))
            except (ValueError, RecursionError) as error:
                faults[index] = f"it is no JSON object of an entry: {error}."
                records.append([b""] * len(self._names))
        columns = [pa.array(cells, pa.string()) for cells in zip(*records, strict=True)]
        return pa.table(columns, names=list(self._names))

    def _entries(
        self, cells: list[pa.Array], indices: NDArray[np.intp], faults: Faults
    ) -> Iterator[Parsed]:
        if not len(indices):
            return
        validator = RecordValidator(str, skip_invalid=True)
        row, col = (self._ids(cells[axis], axis, validator) for axis in (0, 1))
        value = read_values(cells[2], validator) if len(cells) > 2 else np.ones(len(indices))
        block = Block(row, col, value)
        with reporting_rejects(lambda at, cause: faults.update({int(indices[int(at)]): cause})):
            dropped = validator.dropped()
        if dropped is not None:
            block, indices = block.take(~dropped), indices[~dropped]
        if len(block):
            yield Parsed(block.transposed() if self._options.transpose else block, indices)

    def _ids(self, cells: pa.Array, axis: int, validator: RecordValidator) -> object:
        if not self._text[axis]:
            return read_ids(cells, AXES[axis], validator)
        is_empty = to_numpy(pc.binary_length(cells)) == 0
        validator.reject(is_empty, lambda _: f"the {AXES[axis]} id is missing.")
        return read_labels(cells, AXES[axis], validator)


def _decoded(lines: Sequence[bytes], faults: Faults) -> pa.Array:
    """With a blank in the place of each line that is not UTF-8."""
    try:
        return pa.array(lines, pa.binary()).cast(pa.string())
    except pa.ArrowInvalid:
        texts = []
    for index, line in enumerate(lines):
        try:
            texts.append(line.decode())
        except UnicodeDecodeError:
            faults[index] = "it is not UTF-8 text."
            texts.append("")
    return pa.array(texts, pa.string())


def _unquoted(cells: pa.Array) -> pa.Array:
    cells = pc.ascii_trim_whitespace(cells)
    inner = pc.replace_substring(pc.utf8_slice_codeunits(cells, 1, -1), '""', '"')
    return pc.if_else(pc.starts_with(cells, '"'), pc.ascii_trim_whitespace(inner), cells)


def _json_cells(text: str, names: Sequence[str]) -> list[bytes]:
    """Numbers keep the digits that they were written with."""
    record = json.loads(text, parse_int=str, parse_float=str, parse_constant=str)
    for name in names:
        if name not in record:
            raise ValueError(f"it has no field {name!r}. Name its fields with columns")
        if not isinstance(record[name], str):
            raise ValueError(f"its field {name!r} is neither a number nor a string")
    return [record[name].encode() for name in names]
