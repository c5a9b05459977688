"""A sketch, vectors or both as AnnData: a line of `obs` for each column, of `var` for each row."""

from __future__ import annotations

import contextlib
import io
import json
import re
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beam_sketch.api.sketch_result import Sketch
from beam_sketch.components.model import Model
from beam_sketch.components.vector_tables import vectors_of
from beam_sketch.core.errors import DataError
from beam_sketch.files import filesystem
from beam_sketch.files.scratch import temporary_folder
from beam_sketch.inputs.formats.hdf5.file import load_h5py
from beam_sketch.store.manifest import MODEL, PROJECTION, Manifest, checksum
from beam_sketch.store.model_folder import parts_of, read_vectors

if TYPE_CHECKING:
    import h5py

# AnnData names every line. Of a longer axis without names, only the ids that occur get one.
_MOST_NUMBERED = 1 << 22
_BAND_NUMBERS = 1 << 23
_COPY_MARK = "beam-sketch-members"
# All that `write_h5ad` writes. anndata adds groups of its own whenever it saves a file.
_OWN_MEMBER = re.compile(
    r"X(/data|/indices|/indptr)?|obs(/_index|/col)?|var(/_index|/row)?|obsm(/X_pca)?|varm(/PCs)?"
    r"|uns(/beam_sketch|/pca(/variance|/variance_ratio)?)?"
)


@dataclass(frozen=True)
class Embedding:
    """A model's own vectors, or those of `project`.

    Attributes:
        info: the manifest of the columns' vectors.
        folder: where they are stored, or None for those of a model in memory.
        model: gives the loadings and the variances. A projection may come without it.
    """

    info: Manifest
    folder: str | None
    model: Model | None

    @property
    def is_projection(self) -> bool:
        return self.model is None or self.model.info is not self.info

    def parts(self) -> Iterator[pa.Table]:
        if self.folder is not None:
            kind = PROJECTION if self.is_projection else MODEL
            for part in parts_of(self.info, "columns"):
                yield read_vectors(self.folder, [part], kind)
        elif self.model is not None:
            yield self.model.columns

    def column_ids(self) -> pa.Table:
        """`col` and any `name`, in the order of the parts."""
        return pa.concat_tables([part.drop_columns("vector") for part in self.parts()])

    def empty_vector(self) -> NDArray | None:
        """That of a column without entries, if it is known."""
        if self.model is not None:
            return self.model.empty_vector
        return np.array(self.info["empty_vector"]) if "empty_vector" in self.info else None


class _Axis(NamedTuple):
    """The ids that get a line, in order, and what each line is called."""

    ids: pa.Array
    index: pa.Array

    def places(self, ids: pa.ChunkedArray) -> NDArray[np.int32]:
        return pc.index_in(ids.cast(self.ids.type), value_set=self.ids).to_numpy()


def _axis(
    axis: int, entries: pa.Table | None, sketch: Sketch | None, vectors: pa.Table | None
) -> _Axis:
    key = ("row", "col")[axis]
    used = [table[key] for table in (entries, vectors) if table is not None]
    used = used or [pa.chunked_array([], pa.int64())]
    is_text = {not pa.types.is_integer(column.type) for column in used}
    if len(is_text) > 1:
        raise _mismatch(f"one has text as its {key} ids, and the other integers")
    kind = pa.large_string() if is_text.pop() else pa.int64()
    ids = pa.concat_arrays([column.cast(kind).combine_chunks() for column in used]).unique().sort()
    length = None if sketch is None else sketch.info["shape"][axis]
    names = None if sketch is None else (sketch.col_names if axis else sketch.row_names)
    if length is not None and len(ids) and ids[-1].as_py() >= length:
        raise _mismatch(f"the model has the {key} id {ids[-1]}, past the sketch's {length:,}")
    if length is not None and (names is not None or length <= _MOST_NUMBERED):
        ids = pa.array(np.arange(length))
    namings = [] if names is None else [pa.array(names, pa.large_string())]
    if vectors is not None and "name" in vectors.column_names:
        known = vectors["name"].cast(pa.large_string()).combine_chunks()
        namings.append(known.take(pc.index_in(ids, value_set=vectors[key].cast(kind))))
    if len(namings) == 2 and pc.any(pc.not_equal(*namings)).as_py():
        raise _mismatch(f"they give their {key} ids different names")
    return _Axis(ids, pc.coalesce(*namings, ids.cast(pa.large_string())))


def _mismatch(problem: str) -> DataError:
    return DataError(
        f"the model and the sketch are not of one matrix: {problem}. Give the model that was "
        "fitted to this input, or export the two apart."
    )


def _marked(member: h5py.HLObject, kind: str, version: str) -> h5py.HLObject:
    member.attrs.update({"encoding-type": kind, "encoding-version": version})
    return member


def _put(parent: h5py.Group, name: str, value: Any) -> None:
    """In the encodings of anndata's file format."""
    text = load_h5py().string_dtype()
    if isinstance(value, dict):
        group = _marked(parent.create_group(name), "dict", "0.1.0")
        for key, inner in value.items():
            _put(group, key, inner)
    elif isinstance(value, str):
        _marked(parent.create_dataset(name, data=value, dtype=text), "string", "0.2.0")
    elif isinstance(value, pa.Array):
        words = pc.replace_substring(value, "\0", "\ufffd").to_numpy(zero_copy_only=False)
        _marked(parent.create_dataset(name, data=words, dtype=text), "string-array", "0.2.0")
    else:
        kind = "array" if np.ndim(value) else "numeric-scalar"
        _marked(parent.create_dataset(name, data=value), kind, "0.2.0")


def _put_frame(root: h5py.Group, name: str, axis: _Axis, id_column: str) -> None:
    frame = _marked(root.create_group(name), "dataframe", "0.2.0")
    columns = [id_column] if pa.types.is_integer(axis.ids.type) else []
    frame.attrs["_index"] = "_index"
    frame.attrs["column-order"] = np.array(columns, load_h5py().string_dtype())
    _put(frame, "_index", axis.index)
    for column in columns:
        _put(frame, column, axis.ids.to_numpy())


def _put_matrix(root: h5py.Group, entries: pa.Table, rows: _Axis, cols: _Axis) -> None:
    from scipy import sparse

    places = cols.places(entries["col"]), rows.places(entries["row"])
    shape = len(cols.ids), len(rows.ids)
    matrix = sparse.csr_matrix((entries["value"].to_numpy(), places), shape=shape)
    group = _marked(root.create_group("X"), "csr_matrix", "0.1.0")
    group.attrs["shape"] = shape
    for name in ("data", "indices", "indptr"):
        group.create_dataset(name, data=getattr(matrix, name))


def _put_within(root: h5py.Group, group: str, name: str, value: Any) -> None:
    if group not in root:
        _put(root, group, {})
    root[group].pop(name, None)
    if value is not None:
        _put(root[group], name, value)


def put_vectors(
    root: h5py.Group, embedding: Embedding, places: NDArray, length: int, filler: NDArray | None
) -> None:
    """Writes `X_pca`, with one part or one band of lines in memory at a time.

    A part's vectors belong all over the array. So each is first appended within the band that has
    its line, and then each band is put in order.

    Args:
        places: the line of each vector, in the order of the parts; -1 leaves it out.
        filler: for the other lines. Without one they are NaN.
    """
    rank = embedding.info["rank"]
    band = max(_BAND_NUMBERS // rank, 1)
    _put_within(root, "obsm", "X_pca", None)
    stored = _marked(root["obsm"].create_dataset("X_pca", (length, rank), "f4"), "array", "0.2.0")
    ends, arrived, done = list(range(0, length, band)), np.empty(length, np.int64), 0
    for part in embedding.parts():
        lines, vectors = places[done : done + len(part)], vectors_of(part)
        done += len(part)
        for number, end in enumerate(ends):
            taken = np.flatnonzero(lines // band == number)
            stored[end : end + len(taken)] = vectors[taken]
            arrived[end : end + len(taken)] = lines[taken]
            ends[number] += len(taken)
    for start, end in zip(range(0, length, band), ends, strict=True):
        ordered = np.empty((min(band, length - start), rank), np.float32)
        ordered[:] = np.nan if filler is None else filler
        ordered[arrived[start:end] - start] = stored[start:end]
        stored[start : start + band] = ordered


def put_components(root: h5py.Group, model: Model, places: NDArray, length: int) -> None:
    """Writes the loadings and the variances. As in scanpy, a gene that took no part has zeros."""
    basis = model.row_vectors
    loadings = np.zeros((length, basis.shape[1]), np.float32)
    loadings[places[places >= 0]] = basis[places >= 0]
    _put_within(root, "varm", "PCs", loadings)
    ratio = model.explained_variance_ratio
    _put_within(root, "uns", "pca", {"variance": model.explained_variance, "variance_ratio": ratio})


@contextlib.contextmanager
def seekable(file: BinaryIO) -> Iterator[BinaryIO]:
    """HDF5 goes back over what it wrote, which an object store does not allow."""
    if isinstance(file, io.BufferedRandom):
        yield file
        return
    with tempfile.TemporaryFile(dir=temporary_folder()) as local:
        yield local
        local.seek(0)
        shutil.copyfileobj(local, file)


def write_h5ad(
    sketch: Sketch | None,
    shrink: str | float | None,
    file: BinaryIO,
    embedding: Embedding | None = None,
) -> None:
    """A new file, with the sketch as `X`, and the vectors under the names that scanpy gives."""
    h5py = load_h5py()
    entries = None if sketch is None else sketch.to_arrow(shrink=shrink)
    model = None if embedding is None else embedding.model
    columns = None if embedding is None else embedding.column_ids()
    rows = _axis(0, entries, sketch, None if model is None else model.rows)
    cols = _axis(1, entries, sketch, columns)
    with seekable(file) as local, h5py.File(local, "w") as root:
        _marked(root, "anndata", "0.1.0")
        _put_frame(root, "obs", cols, "col")
        _put_frame(root, "var", rows, "row")
        for name in ("obsm", "varm", "uns"):
            _put(root, name, {})
        if sketch is not None and entries is not None:
            _put_matrix(root, entries, rows, cols)
            _put(root["uns"], "beam_sketch", json.dumps(sketch.info))
        if embedding is not None and columns is not None:
            places = cols.places(columns["col"])
            if entries is not None and not np.isin(cols.places(entries["col"]), places).all():
                raise _mismatch("the sketch has columns for which the model has no vector")
            put_vectors(root, embedding, places, len(cols.ids), embedding.empty_vector())
        if model is not None:
            put_components(root, model, rows.places(model.rows["row"]), len(rows.ids))


def _members(root: h5py.Group) -> list[str]:
    names: list[str] = []
    root.visit(names.append)
    return sorted(names)


def _digest(members: list[str]) -> str:
    return checksum(json.dumps(members).encode())


def mark_as_copy(root: h5py.Group) -> None:
    """anndata drops the mark when it saves the file, and a member that is added voids it."""
    root.attrs[_COPY_MARK] = _digest(_members(root))


def exported_entries(path: str) -> int | None:
    """How many entries `X` holds, if the file is an export and no copy."""
    if not is_own(path, None):
        return None
    with filesystem.open_read(path) as file:
        if not file.read(1):
            return 0
        with load_h5py().File(file, "r") as root:
            return len(root["X/data"]) if "X" in root else 0


def is_own(path: str, copy_of: str | None) -> bool:
    """Whether the file holds only what an export wrote.

    A copy may have become the only file with the counts, so only a copy of another replaces it.
    """
    h5py = load_h5py()
    with filesystem.open_read(path) as file:
        if not file.read(1):
            return True
        try:
            with h5py.File(file, "r") as root:
                members, mark = _members(root), root.attrs.get(_COPY_MARK)
        except (OSError, KeyError, RuntimeError, ValueError):
            return False
    if mark is not None:
        return copy_of is not None and mark == _digest(members)
    sign = "uns/beam_sketch" if "X" in members else "obsm/X_pca"
    return sign in members and all(map(_OWN_MEMBER.fullmatch, members))
