"""Entries that a program already holds (tuples, rows, frames, Arrow, SciPy, NumPy) as blocks."""

import functools
import operator
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketch.core.blocks import BLOCK_ENTRIES, MAX_ID, Block, Source, mixed_ids_error
from beam_sketch.core.errors import DataError, OptionError
from beam_sketch.core.labels import Labels
from beam_sketch.inputs.tables.arrow_entries import advice_for_programs, blocks_from_arrow
from beam_sketch.inputs.tables.column_roles import are_familiar, choose_roles
from beam_sketch.inputs.tables.frames import is_frame, read_frame
from beam_sketch.inputs.tables.read_options import ReadOptions

FIELDS = ("row", "col", "value")
Columns = tuple[str, ...] | None
_ACCEPTED = (
    "Give (row, col, value) tuples, rows or dicts with those three fields, Arrow tables or "
    "batches, frames, SciPy sparse arrays, or blocks."
)


def _is_sparse(element: object) -> bool:
    sparse = sys.modules.get("scipy.sparse")  # not loaded means that nothing is sparse
    return sparse is not None and sparse.issparse(element)


def holds_many(element: object) -> bool:
    """Whether the element is a piece of a matrix, and not one record."""
    many = (Source, pa.Table, pa.RecordBatch, np.ndarray)
    return isinstance(element, many) or _is_sparse(element) or is_frame(element)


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
            return _bounded(blocks_from_arrow(A, columns, "the frame"))
    elif isinstance(A, list | tuple) and A and all(map(_is_table, A)):
        return (source for piece in A for source in pieces_of(piece, columns))
    elif isinstance(A, list) and A and (columns or _are_records(A)):
        plain = not columns and set(map(type, A)) == {tuple}
        return blocks_from_triples(A if plain else [as_triple(record, columns) for record in A])
    if not holds_many(A):
        try:
            A = np.asarray(A)
        except ValueError:
            raise _not_an_entry(A) from None
    if columns and not _is_table(A):
        raise OptionError("columns chooses among those of a table. Leave it out for a matrix.")
    return pieces_of(A, columns)


def _is_table(element: object) -> bool:
    is_line = getattr(element, "ndim", 2) == 1  # a list of Series is a dense matrix
    return isinstance(element, pa.Table | pa.RecordBatch) or (is_frame(element) and not is_line)


def _are_records(items: list[Any]) -> bool:
    """A list of lists is a dense matrix, and so is one of tuples that do not begin with ids."""
    first = items[0]
    if isinstance(first, Mapping) or (hasattr(first, "_asdict") and not _are_numbers(first)):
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


def pieces_of(element: Any, columns: Columns = None) -> Iterator[Source]:
    """An element for which `holds_many` is true, as splits or as valid blocks of bounded size.

    A frame holds entries here: dense ones would all begin at row 0, and be added up.
    """
    if isinstance(element, Block):
        yield from _checked(element)
    elif isinstance(element, Source):
        yield element
    elif isinstance(element, pa.Table | pa.RecordBatch):
        yield from _bounded(blocks_from_arrow(element, columns))
    elif is_frame(element):
        table = read_frame(element, columns, may_be_dense=False)
        yield from _bounded(blocks_from_arrow(table, columns, "a frame"))
    else:
        yield from _matrix_blocks(element)


def _bounded(blocks: Iterator[Block]) -> Iterator[Block]:
    for block in blocks:
        yield from block.slices(BLOCK_ENTRIES)


def _checked(block: Block) -> Iterator[Block]:
    """A block that a user built may hold anything."""
    if not len(block.row) == len(block.col) == len(block.value):
        raise DataError("a block's row, col and value differ in length. Give one of each an entry.")
    if not len(block):
        yield Block.empty(block.shape, block.skipped)
        return
    skipped = block.skipped
    for piece in _column_blocks([block.row, block.col, block.value]):
        piece.shape, piece.skipped, skipped = block.shape, skipped, 0
        yield piece


def _matrix_blocks(matrix: Any) -> Iterator[Block]:
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise DataError(
            f"an array of shape {matrix.shape} and type {matrix.dtype} is no matrix of real "
            "numbers. Give one with two dimensions, and take the magnitudes of complex values."
        )
    shape = (int(matrix.shape[0]), int(matrix.shape[1]))
    if _is_sparse(matrix):
        coo = matrix.tocoo()
        row, col, value = coo.row, coo.col, coo.data
    else:
        dense = np.asarray(np.ma.filled(matrix, 0))
        row, col = np.nonzero(dense)
        value = dense[row, col]
    for piece in Block(row, col, value).slices(BLOCK_ENTRIES):
        block = Block(
            piece.row.astype(np.int64),
            piece.col.astype(np.int64),
            piece.value.astype(np.float64),
            shape=shape,
        )
        if not np.isfinite(block.value).all():
            at = np.flatnonzero(~np.isfinite(block.value))[0]
            raise DataError(
                f"the matrix holds {block.value[at]} at ({block.row[at]}, {block.col[at]}). "
                "Replace it with a finite number, or with 0 to leave it out."
            )
        yield block


def as_triple(record: Any, columns: Columns = None) -> Sequence[Any]:
    """A record's row, column and value. Its fields are told apart as a table's columns are."""
    if isinstance(record, Mapping) or hasattr(record, "_asdict"):
        fields = record if isinstance(record, Mapping) else record._asdict()
        names, cells = tuple(map(str, fields)), tuple(fields.values())
    elif isinstance(record, tuple | list):
        if not columns:
            return record
        names, cells = ("",) * len(record), tuple(record)
    else:
        try:
            return (*operator.attrgetter(*(columns or FIELDS))(record), 1.0)[:3]
        except AttributeError:
            raise _not_an_entry(record) from None
    return (*map(cells.__getitem__, _positions(names, columns)), 1.0)[:3]


@functools.lru_cache(maxsize=64)
def _positions(names: tuple[str, ...], columns: Columns) -> tuple[int, ...]:
    if not columns and set(FIELDS) <= set(names):
        return tuple(map(names.index, FIELDS))
    if not columns and len(names) < 3:  # a misspelt or forgotten value must not become a 1
        raise DataError(
            f"a record with the fields {', '.join(names)} is not an entry of a matrix. {_ACCEPTED} "
            "To count each record as 1, name its row and column with columns=."
        )
    with advice_for_programs():
        return choose_roles(names, columns, "a record").positions


def _not_an_entry(record: object) -> DataError:
    return DataError(f"{repr(record)[:200]} is not an entry of a matrix. {_ACCEPTED}")


def blocks_from_triples(triples: Sequence[Sequence[Any]]) -> Iterator[Block]:
    if set(map(len, triples)) - {3}:
        raise _not_an_entry(next(triple for triple in triples if len(triple) != 3))
    if triples:
        yield from _column_blocks([list(map(operator.itemgetter(k), triples)) for k in range(3)])


def _column_blocks(columns: Sequence[Any]) -> Iterator[Block]:
    arrays = [_to_arrow(name, column) for name, column in zip(FIELDS, columns, strict=True)]
    return _bounded(blocks_from_arrow(pa.table(arrays, names=list(FIELDS))))


def _to_arrow(name: str, column: Any) -> pa.Array:
    if isinstance(column, Labels):
        return column.to_arrow()
    try:
        return pa.array(column)
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        return _mixed_to_arrow(name, column)


def _mixed_to_arrow(name: str, column: Any) -> pa.Array:
    """The slow way, for a column of several Python types or one with a fault to point at."""
    if name != "value" and len({isinstance(item, str) for item in column if item is not None}) > 1:
        raise mixed_ids_error(name)
    numbers = []
    for item in column:
        try:
            number = float(item) if name == "value" else int(item)
            is_valid = name == "value" or (number == item and 0 <= number <= MAX_ID)
        except (TypeError, ValueError, OverflowError):
            is_valid = False
        if not is_valid or isinstance(item, complex):
            wanted = "a real number" if name == "value" else "text or an integer from 0 to 2^63 - 1"
            raise DataError(f"an entry has the {name} {item!r}. It must be {wanted}.")
        numbers.append(number)
    return pa.array(numbers)
