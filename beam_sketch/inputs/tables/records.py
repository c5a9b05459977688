"""The row, column and value of single records: tuples, counted pairs, mappings and rows."""

from __future__ import annotations

import functools
import itertools
import numbers
import operator
from collections.abc import Mapping, Sequence
from typing import Any

from beam_sketch.core.errors import DataError
from beam_sketch.inputs.tables.arrow_entries import advice_for_programs
from beam_sketch.inputs.tables.column_roles import choose_roles
from beam_sketch.inputs.tables.namings import OBSERVATION_ADVICE, Kind, Naming, naming_of

FIELDS = ("row", "col", "value")
Columns = tuple[str, ...] | None
ACCEPTED = (
    "Give (row, col, value) or ((row, col), value) tuples, rows or dicts with those three fields, "
    f"Arrow tables or batches, frames, SciPy sparse arrays, or blocks. {OBSERVATION_ADVICE}"
)
NOT_AN_ENTRY = f"it is not an entry of a matrix. {ACCEPTED}"


def named_fields(record: Any) -> Mapping[Any, Any] | None:
    """Those of a mapping, a Beam row or a named tuple."""
    if isinstance(record, Mapping):
        return record
    return record._asdict() if hasattr(record, "_asdict") else None


def is_counted_pair(record: Any) -> bool:
    """`((row, col), value)`, as Beam's `Count.PerElement` gives."""
    if type(record) not in (tuple, list) or len(record) != 2:
        return False
    return isinstance(record[0], tuple | list) or hasattr(record[0], "_asdict")


def as_triple(record: Any, columns: Columns = None) -> tuple[tuple[Any, ...], Naming]:
    """A record's row, column and value. Its fields are told apart as a table's columns are."""
    if is_counted_pair(record):
        key = named_fields(record[0])
        record = (*record[0], record[1]) if key is None else {**key, "value": record[1]}
    if (fields := named_fields(record)) is not None:
        names, cells = tuple(map(str, fields)), tuple(fields.values())
    elif not isinstance(record, tuple | list):
        try:
            return (*operator.attrgetter(*(columns or FIELDS))(record), 1.0)[:3], Naming()
        except AttributeError:
            raise DataError(NOT_AN_ENTRY) from None
    elif columns:
        names, cells = ("",) * len(record), tuple(record)
    elif len(record) == 3:
        return tuple(record), Naming()
    else:
        raise DataError(NOT_AN_ENTRY)
    positions, naming = roles_of(names, columns, _kind(record))
    return (*map(cells.__getitem__, positions), 1.0)[:3], naming


def _kind(record: Any) -> Kind:
    is_mapping = isinstance(record, Mapping)
    may_count = is_mapping and all(isinstance(cell, numbers.Number) for cell in record.values())
    return "counts" if may_count else "record"


@functools.lru_cache(maxsize=64)
def roles_of(
    names: tuple[str, ...], columns: Columns, kind: Kind = "record"
) -> tuple[tuple[int, ...], Naming]:
    """The positions of the row, the column and (if any) the value among a record's fields."""
    if not columns and set(FIELDS) <= set(names):
        return tuple(map(names.index, FIELDS)), Naming()
    if not columns and len(names) < 3:  # a misspelt or forgotten value must not become a 1
        raise DataError(
            f"a record with the fields {', '.join(names)} is not an entry of a matrix. {ACCEPTED} "
            "To count each record as 1, name its row and column with columns=."
        )
    try:
        with advice_for_programs():
            positions = choose_roles(names, columns, "a record").positions
    except DataError as error:
        question = str(error).partition(", or pass its numbers as")[0].removesuffix(".")
        raise DataError(
            f"{question}." if columns else f"{question}. {OBSERVATION_ADVICE}"
        ) from None
    return positions, naming_of([names[at] for at in positions], columns, kind)


def uniform_cells(records: list[Any], columns: Columns) -> tuple[list[list[Any]], Naming] | None:
    """What `as_triple` gives, as columns and with no loop in Python. None unless all are alike."""
    first = records[0]
    if len(set(map(type, records))) > 1:
        return None
    try:
        if type(first) in (tuple, list):
            return _tuple_cells(records, columns)
        if isinstance(first, tuple) and hasattr(first, "_fields"):
            positions, naming = roles_of(first._fields, columns)
            return _cells_at(records, positions), naming
        if type(first) is dict:
            return _dict_cells(records, columns, _kind(first))
        if hasattr(first, "_asdict") and first._asdict() == getattr(first, "__dict__", None):
            return _dict_cells(list(map(vars, records)), columns, "record")
    except (DataError, KeyError, ValueError):
        pass  # `as_triple` finds the records at fault
    return None


def _cells_at(records: list[Any], keys: Sequence[Any]) -> list[list[Any]]:
    return [list(map(operator.itemgetter(key), records)) for key in keys]


def _tuple_cells(records: list[Any], columns: Columns) -> tuple[list[list[Any]], Naming] | None:
    width, *others = set(map(len, records))
    if others:
        return None
    if width == 2 and not columns:
        keys, values = _cells_at(records, (0, 1))
        are_pairs = set(map(type, keys)) == {tuple} and set(map(len, keys)) == {2}
        return ([*_cells_at(keys, (0, 1)), values], Naming()) if are_pairs else None
    if columns and not (width == 2 and any(map(is_counted_pair, records))):
        return _cells_at(records, roles_of(("",) * width, columns)[0]), Naming()
    return (_cells_at(records, range(3)), Naming()) if width == 3 else None


def _dict_cells(
    records: list[dict[Any, Any]], columns: Columns, kind: Kind
) -> tuple[list[list[Any]], Naming] | None:
    keys = tuple(records[0])
    positions, naming = roles_of(tuple(map(str, keys)), columns, kind)
    chosen = tuple(keys[at] for at in positions)
    is_by_name = chosen == (columns or FIELDS)
    if not is_by_name and list(itertools.chain.from_iterable(records)) != [*keys] * len(records):
        return None
    return _cells_at(records, chosen), naming
