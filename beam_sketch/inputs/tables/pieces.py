"""Lists, blocks and matrices as columns of entries that are not yet validated."""

from __future__ import annotations

import collections
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.core.blocks import BLOCK_ENTRIES, MAX_ID, Block
from beam_sketch.core.buffers import from_numpy, is_text_type
from beam_sketch.core.errors import DataError
from beam_sketch.core.labels import Labels
from beam_sketch.inputs.tables.arrow_entries import AXES, is_number_type
from beam_sketch.inputs.tables.namings import OBSERVATION_ADVICE, Naming
from beam_sketch.inputs.tables.validator import BadRecord

# Gives the `BadRecord` for the entry at an index, and a reason.
Blame = Callable[[int, str], BadRecord]


@dataclass
class Piece:
    """`columns` are the rows, the columns and, unless all are 1, the values."""

    columns: Sequence[pa.Array | NDArray[np.int64]]
    blame: Blame
    naming: Naming = field(default_factory=Naming)
    shape: tuple[int, int] = (0, 0)
    skipped: int = 0


def is_sparse(element: object) -> bool:
    sparse = sys.modules.get("scipy.sparse")  # not loaded means that nothing is sparse
    return sparse is not None and sparse.issparse(element)


def blame_among(blame: Blame, indices: Sequence[int] | NDArray[np.intp]) -> Blame:
    return lambda at, reason: blame(int(indices[at]), reason)


def blame_records(records: Sequence[Any]) -> Blame:
    return lambda at, reason: BadRecord.of_element(records[at], reason)


def cell_pieces(cells: Sequence[Any], blame: Blame, naming: Naming) -> Iterator[Piece | BadRecord]:
    """From lists or arrays of rows, columns and values, which may hold anything."""
    arrays = list(map(_as_arrow, cells))
    if all(array is not None for array in arrays):
        yield Piece(arrays, blame, naming)
        return
    by_kind = collections.defaultdict(list)
    for at, (row, col, *value) in enumerate(zip(*cells, strict=True)):
        try:
            ids = _plain_id(row, AXES[0]), _plain_id(col, AXES[1])
            by_kind[tuple(map(type, ids))].append((at, *ids, *map(_plain_value, value)))
        except DataError as error:
            yield blame(at, str(error))
    for entries in by_kind.values():
        indices, *columns = zip(*entries, strict=True)
        yield Piece(list(map(pa.array, columns)), blame_among(blame, indices), naming)


def _as_arrow(cells: Any) -> pa.Array | None:
    """None unless they are all numbers or all text, apart from nulls."""
    try:
        array = cells.to_arrow() if isinstance(cells, Labels) else pa.array(cells)
        array = array.cast(pa.string()) if array.type == pa.binary() else array
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        return None
    is_usable = is_number_type(array.type) or is_text_type(array.type)
    return array if is_usable and isinstance(array, pa.Array) else None


def _plain_id(cell: Any, axis: str) -> int | str:
    if cell is None:
        raise DataError(f"the {axis} id is missing (null).")
    try:
        if isinstance(cell, str | bytes):
            return (cell.encode() if isinstance(cell, str) else cell).decode()
        if 0 <= (number := int(cell)) <= MAX_ID and number == cell and np.ndim(cell) == 0:
            return number
    except UnicodeError:
        raise DataError(f"the {axis} id {cell!r:.60} is not UTF-8 text.") from None
    except (TypeError, ValueError, OverflowError):
        pass
    advice = f" {OBSERVATION_ADVICE}" if isinstance(cell, list | np.ndarray) else ""
    raise DataError(
        f"the {axis} id {cell!r:.60} is neither text nor an integer from 0 to 2^63 - 1.{advice}"
    )


def _plain_value(cell: Any) -> float:
    if cell is None:
        raise DataError("the value is missing (null).")
    try:
        if not isinstance(cell, complex | np.complexfloating | np.ndarray):
            return float(cell)
    except (TypeError, ValueError, OverflowError):
        pass
    raise DataError(f"the value {cell!r:.60} is not a real number.")


def block_pieces(block: Block) -> Iterator[Piece | BadRecord]:
    """A block that a user built may hold anything."""
    if not len(block.row) == len(block.col) == len(block.value):
        raise DataError("a block's row, col and value differ in length. Give one of each an entry.")
    skipped = block.skipped
    for part in block.slices(BLOCK_ENTRIES):
        cells = part.row, part.col, part.value
        for piece in cell_pieces(cells, blame_cells(cells, "a block"), Naming()):
            if isinstance(piece, Piece):
                piece.shape, piece.skipped, skipped = block.shape, skipped, 0
            yield piece


def blame_cells(cells: Sequence[Any], source: str) -> Blame:
    def blame(at: int, reason: str) -> BadRecord:
        entry = (column[at] for column in cells)
        plain = tuple(cell.item() if isinstance(cell, np.generic) else cell for cell in entry)
        return BadRecord(source, 0, repr(plain), reason)

    return blame


def matrix_pieces(matrix: Any) -> Iterator[Piece]:
    """Of a SciPy or NumPy matrix, whose indices are the ids."""
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise DataError(
            f"an array of shape {matrix.shape} and type {matrix.dtype} is no matrix of real "
            "numbers. Give one with two dimensions, and take the magnitudes of complex values."
        )
    if isinstance(matrix, np.ndarray):
        dense = np.asarray(np.ma.filled(matrix, 0))
        row, col = np.nonzero(dense)
        entries = Block(row, col, dense[row, col])
    else:
        coo = matrix.tocoo()
        entries = Block(coo.row, coo.col, coo.data)
    for part in entries.slices(BLOCK_ENTRIES):
        row, col = part.row.astype(np.int64), part.col.astype(np.int64)
        value = part.value.astype(np.float64)
        shape = (int(matrix.shape[0]), int(matrix.shape[1]))
        yield Piece([row, col, from_numpy(value)], _blame_matrix(row, col, value), shape=shape)


def _blame_matrix(row: NDArray, col: NDArray, value: NDArray) -> Blame:
    def blame(at: int, reason: str) -> BadRecord:
        entry = int(row[at]), int(col[at]), float(value[at])
        if not np.isfinite(entry[2]):
            reason = (
                f"it holds {entry[2]} at {entry[:2]}. "
                "Replace that with a finite number, or with 0 to leave it out."
            )
        return BadRecord("a matrix", 0, repr(entry), reason)

    return blame
