"""Entries that a program already holds (tuples, rows, Arrow, SciPy, NumPy) as blocks."""

import operator
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketch.core.blocks import BLOCK_ENTRIES, MAX_ID, Block, Source, mixed_ids_error
from beam_sketch.core.errors import DataError
from beam_sketch.tables.arrow_entries import blocks_from_arrow

FIELDS = ("row", "col", "value")
_ACCEPTED = (
    "Give (row, col, value) tuples, rows or dicts with those three fields, Arrow tables or "
    "batches, SciPy sparse arrays, or blocks."
)


def _is_sparse(element: object) -> bool:
    sparse = sys.modules.get("scipy.sparse")  # not loaded means that nothing is sparse
    return sparse is not None and sparse.issparse(element)


def holds_many(element: object) -> bool:
    """Whether the element is a piece of a matrix, and not one record."""
    many = (Source, pa.Table, pa.RecordBatch, np.ndarray)
    return isinstance(element, many) or _is_sparse(element)


def sources_of(element: Any) -> Iterator[Source]:
    """An element for which `holds_many` is true, as splits or as valid blocks of bounded size."""
    if isinstance(element, Block):
        yield from _checked(element)
    elif isinstance(element, Source):
        yield element
    elif isinstance(element, pa.Table | pa.RecordBatch):
        for block in blocks_from_arrow(element):
            yield from block.slices(BLOCK_ENTRIES)
    else:
        yield from _matrix_blocks(element)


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


def as_triple(record: Any) -> Sequence[Any]:
    """A record's row, column and value: by name where it has those names, else by position."""
    try:
        if isinstance(record, Mapping):
            return operator.itemgetter(*FIELDS)(record)
        return operator.attrgetter(*FIELDS)(record)
    except (AttributeError, KeyError):
        if isinstance(record, tuple | list):
            return record
        raise _not_an_entry(record) from None


def _not_an_entry(record: object) -> DataError:
    return DataError(f"{repr(record)[:200]} is not an entry of a matrix. {_ACCEPTED}")


def blocks_from_triples(triples: Sequence[Sequence[Any]]) -> Iterator[Block]:
    if set(map(len, triples)) - {3}:
        raise _not_an_entry(next(triple for triple in triples if len(triple) != 3))
    if triples:
        yield from _column_blocks([list(map(operator.itemgetter(k), triples)) for k in range(3)])


def _column_blocks(columns: Sequence[Any]) -> Iterator[Block]:
    arrays = [_to_arrow(name, column) for name, column in zip(FIELDS, columns, strict=True)]
    return sources_of(pa.table(arrays, names=list(FIELDS)))  # type: ignore[return-value]


def _to_arrow(name: str, column: Any) -> pa.Array:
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
