"""Observations (a document's counts, a sparse or a dense vector) as columns of a matrix."""

from __future__ import annotations

import collections
import itertools
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import MAX_ID
from beam_sketch.core.errors import DataError
from beam_sketch.inputs.tables.namings import Naming
from beam_sketch.inputs.tables.pieces import Piece, blame_cells, cell_pieces, is_sparse
from beam_sketch.inputs.tables.records import named_fields
from beam_sketch.inputs.tables.validator import BadRecord

_NOT_AN_OBSERVATION = (
    "it is not an observation. Give (id, {feature: value}), (id, indices, values) or (id, vector)."
)
_Cells = list[Any] | NDArray[Any]


@dataclass(frozen=True, eq=False)
class Observation:
    """One column's entries, which are validated when a transform takes them.

    Attributes:
        length: of a vector, or 0.
        is_dense: it listed every feature, so all must have its length.
    """

    col: Any
    rows: _Cells
    values: _Cells
    length: int = 0
    is_dense: bool = False

    def __len__(self) -> int:
        return len(self.values)


def observation_of(element: Any, columns: Sequence[str] | None = None) -> Observation:
    """`columns` names the id and the features, or the id, the indices and the values."""
    col, features, *rest = _fields(element, columns)
    if not isinstance(col, str | bytes | numbers.Number):
        raise DataError(f"the id {col!r:.60} is neither text nor an integer.")
    if rest:
        rows, values = _cells(features), _cells(rest[0])
        if len(rows) != len(values):
            raise DataError(f"it has {len(rows)} indices and {len(values)} values.")
        return Observation(col, rows, values)
    if is_sparse(features) and features.shape[:-1] in ((), (1,)):
        coo = features.reshape(1, -1).tocoo()
        return Observation(col, coo.col, coo.data, coo.shape[1])
    if not is_sparse(features) and hasattr(features, "items"):  # a pandas Series too
        counts = features if isinstance(features, Mapping) else features.to_dict()
        if len(counts) != len(features):
            raise DataError("its features have one name twice. Add their values up.")
        return Observation(col, list(counts), list(counts.values()))
    return _dense(col, _cells(features))


def _fields(element: Any, columns: Sequence[str] | None) -> Sequence[Any]:
    fields = named_fields(element)
    if fields is None:
        if columns or not isinstance(element, tuple | list) or len(element) not in (2, 3):
            raise DataError("it has no named fields." if columns else _NOT_AN_OBSERVATION)
        return element
    if not columns and len(fields) == 2:
        return sorted(fields.values(), key=lambda one: not isinstance(one, str | numbers.Number))
    if not columns and len(fields) == 3 and {"indices", "values"} < set(fields):
        columns = [*set(fields) - {"indices", "values"}, "indices", "values"]
    if not columns or not set(columns) <= set(fields):
        raise DataError(
            f"it has the fields {', '.join(map(str, fields))}. Name the id and the features with "
            'columns="ID,FEATURES", or with columns="ID,INDICES,VALUES".'
        )
    return [fields[name] for name in columns]


def _cells(cells: Any) -> _Cells:
    """A copy, since a program may fill one buffer again."""
    if isinstance(cells, list | tuple | range):
        return list(cells)
    array = np.array(np.ma.filled(cells, 0)) if hasattr(cells, "__array__") else None
    if array is None or array.ndim != 1:
        raise DataError(_NOT_AN_OBSERVATION)
    return array


def _dense(col: Any, cells: _Cells) -> Observation:
    if len(cells) and isinstance(cells[0], str | bytes):
        raise DataError(
            "its vector holds text. Count words with collections.Counter, or give numbers."
        )
    try:
        vector = np.asarray(cells)
    except ValueError:
        raise DataError(_NOT_AN_OBSERVATION) from None
    if vector.ndim != 1:
        raise DataError(f"{_NOT_AN_OBSERVATION} Make a dict of (feature, value) pairs.")
    if vector.dtype.kind not in "biuf":
        return Observation(col, list(range(len(cells))), list(cells), len(cells), is_dense=True)
    # One explicit zero keeps the id of a vector of zeros.
    rows = np.flatnonzero(vector) if vector.any() else np.arange(min(len(vector), 1))
    return Observation(col, rows, vector[rows], len(vector), is_dense=True)


def observation_pieces(observations: Sequence[Observation]) -> Iterator[Piece | BadRecord]:
    alike: dict[tuple[int, bool, str], list[Observation]] = collections.defaultdict(list)
    for one in observations:
        types = [getattr(cells, "dtype", None) for cells in (one.rows, one.values)]
        alike[one.length, one.is_dense, str(types)].append(one)
    for (length, is_dense, _), group in alike.items():
        cols = np.repeat(np.array([one.col for one in group], object), list(map(len, group)))
        cells = _joined([one.rows for one in group]), cols, _joined([one.values for one in group])
        naming = Naming((str(length),), "vector") if is_dense else Naming()
        empty = [one.col for one in group if not len(one) and isinstance(one.col, numbers.Integral)]
        width = max((int(col) + 1 for col in empty if 0 <= int(col) < MAX_ID), default=0)
        for piece in cell_pieces(cells, blame_cells(cells, "an observation"), naming):
            if isinstance(piece, Piece):
                piece.shape = (length, width)
            yield piece


def _joined(cells: list[_Cells]) -> _Cells:
    if isinstance(cells[0], np.ndarray):
        return np.concatenate(cells)
    return list(itertools.chain.from_iterable(cells))
