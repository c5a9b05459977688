"""A whole matrix that a program holds (tuples, rows, frames, Arrow, SciPy, NumPy) as blocks."""

import operator
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketch.core.blocks import Source
from beam_sketch.core.errors import DataError, OptionError
from beam_sketch.inputs.tables.batcher import holds_many, sources_from
from beam_sketch.inputs.tables.column_roles import are_familiar
from beam_sketch.inputs.tables.frames import is_frame, read_frame
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.inputs.tables.records import FIELDS, NOT_AN_ENTRY, Columns, is_counted_pair
from beam_sketch.inputs.tables.table_pieces import NamedTable


def checked_columns(columns: Any) -> Columns:
    return ReadOptions(columns=columns).columns


def sources_of(A: Any, columns: Any = None) -> Iterator[Source]:
    """A whole matrix, in any form that a function takes, as valid blocks of bounded size."""
    columns = checked_columns(columns)
    if isinstance(A, Iterator):
        A = list(A)
    if is_frame(A):
        A = read_frame(A, columns, may_be_dense=True)
        if not isinstance(A, np.ndarray):
            return sources_from([NamedTable(A, "the frame")], columns)
    elif isinstance(A, list | tuple) and A:
        are_records = isinstance(A, list) and (columns or _are_records(A))
        if are_records or all(map(_is_table, A)):
            return sources_from(A, columns)
    if not holds_many(A):
        try:
            A = np.asarray(A)
        except ValueError:
            raise DataError(f"{A!r:.200}: {NOT_AN_ENTRY}") from None
    if columns and not _is_table(A):
        raise OptionError("columns chooses among those of a table. Leave it out for a matrix.")
    return sources_from([A], columns)


def _is_table(element: object) -> bool:
    is_line = getattr(element, "ndim", 2) == 1  # a list of Series is a dense matrix
    return isinstance(element, pa.Table | pa.RecordBatch) or (is_frame(element) and not is_line)


def _are_records(items: list[Any]) -> bool:
    """A list of lists is a dense matrix, and so is one of tuples that do not begin with ids."""
    first = items[0]
    if isinstance(first, Mapping) or is_counted_pair(first):
        return True
    if hasattr(first, "_asdict") and not _are_numbers(first):
        return True
    if not isinstance(first, tuple):
        return all(hasattr(first, name) for name in FIELDS)
    if len(first) != 3:
        return False
    try:
        kinds = {
            kind for at in (0, 1) for kind in set(map(type, map(operator.itemgetter(at), items)))
        }
    except (IndexError, TypeError):
        return True  # to be refused as such
    return not any(issubclass(kind, float | np.floating | bool) for kind in kinds)


def _are_numbers(record: Any) -> bool:
    """Whether a named tuple is a line of a dense matrix."""
    is_known = are_familiar(list(record._asdict()))
    return (
        not is_known and isinstance(record, tuple) and not any(isinstance(x, str) for x in record)
    )
