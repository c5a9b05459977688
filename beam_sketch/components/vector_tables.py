"""Ids, names and vectors as Arrow tables."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.core.buffers import from_numpy, to_numpy
from beam_sketch.core.errors import DataError
from beam_sketch.core.labels import Labels
from beam_sketch.core.memory import require_memory
from beam_sketch.core.name_lists import NameList

_VECTOR = pa.list_(pa.field("element", pa.float32()))
# A list array counts its numbers in 32 bits.
_CHUNK_NUMBERS = 2_000_000_000
_SORTED_AT_ONCE = 32


def is_textual(ids: pa.Array | pa.ChunkedArray) -> bool:
    return not pa.types.is_integer(ids.type)


def keys_of(ids: pa.Array) -> NDArray[np.int64]:
    return Labels(ids).keys() if is_textual(ids) else to_numpy(ids)


def id_order(ids: pa.Array) -> NDArray[np.intp]:
    return Labels(ids).order() if is_textual(ids) else np.argsort(to_numpy(ids), kind="stable")


def names_at(names: pa.Array, ids: NDArray[np.int64]) -> pa.Array:
    """A null for an id past the names."""
    padded = (
        pa.concat_arrays([names, pa.nulls(1, names.type)]) if ids.max() >= len(names) else names
    )
    return padded.take(from_numpy(np.minimum(ids, len(names))))


def with_names(table: pa.Table, names: NameList | None) -> pa.Table:
    if names is None or is_textual(table.column(0)):
        return table
    ids = to_numpy(table.column(0).combine_chunks())
    return table.add_column(1, "name", names_at(names.load(), ids))


def _lists(vectors: NDArray) -> pa.ChunkedArray:
    with np.errstate(over="ignore"):
        single = np.ascontiguousarray(vectors, np.float32)
    if not np.isfinite([single.min(initial=0), single.max(initial=0)]).all():
        raise DataError("a vector is too long for float32. Divide all values by a constant.")
    width, chunks = single.shape[1], []
    for chunk in np.array_split(single, single.size // _CHUNK_NUMBERS + 1):
        offsets = from_numpy(np.arange(0, chunk.size + 1, width, dtype=np.int32))
        chunks.append(pa.ListArray.from_arrays(offsets, from_numpy(chunk.reshape(-1)), _VECTOR))
    return pa.chunked_array(chunks)


def vector_table(
    axis: str, ids: pa.Array, vectors: NDArray, names: pa.Array | None, **more: NDArray
) -> pa.Table:
    """Sorted by id. `names` are those of every integer id from 0.

    The table takes over `vectors`, and sorts them in place: they may fill half the memory.
    """
    order = id_order(ids)
    if is_textual(ids):
        columns = {axis: Labels(ids, order).to_arrow()}
    else:
        numbers = to_numpy(ids)[order]
        columns = {axis: from_numpy(numbers)}
        columns |= {} if names is None else {"name": names_at(names, numbers)}
    if (np.diff(order) < 0).any():
        for at in range(0, vectors.shape[1], _SORTED_AT_ONCE):
            strip = vectors[:, at : at + _SORTED_AT_ONCE]
            strip[:] = strip[order]
    columns["vector"] = _lists(vectors)
    columns |= {name: from_numpy(values[order]) for name, values in more.items()}
    return pa.Table.from_arrays(list(columns.values()), list(columns))


def sorted_by_id(table: pa.Table) -> pa.Table:
    if table.column(0).num_chunks == 1:
        return table
    order = id_order(table.column(0).combine_chunks())
    return table.take(from_numpy(order))


def joined(tables: Iterable[pa.Table], lines: int, width: int) -> pa.Table:
    """One table of that many lines, whose vectors are one array and never in memory twice."""
    what = f"the model's {width:,} components of {lines:,} rows"
    require_memory(4 * lines * width, what, "Give it more memory.")
    vectors, others, at = np.empty((lines, width), np.float32), [], 0
    for table in tables:
        vectors[at : at + len(table)] = vectors_of(table, copy=False)
        others.append(table.drop_columns("vector"))
        at, place = at + len(table), table.column_names.index("vector")
    return pa.concat_tables(others).add_column(place, "vector", _lists(vectors))


def vectors_of(table: pa.Table, *, copy: bool = True) -> NDArray[np.float32]:
    """Without `copy` it may share the table's memory, and be read-only."""
    pieces = [to_numpy(chunk.flatten()) for chunk in table["vector"].chunks]
    numbers = np.concatenate(pieces) if copy or len(pieces) > 1 else pieces[0]
    return numbers.reshape(len(table), -1)
