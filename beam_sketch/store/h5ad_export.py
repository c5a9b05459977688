"""A sketch, a model or both as AnnData: a line of `obs` for each column, of `var` for each row."""

from __future__ import annotations

import json
import shutil
import tempfile
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beam_sketch.core.errors import DataError
from beam_sketch.files.hdf5_library import load_h5py

# AnnData names every line. Of a longer axis without names, only the ids that occur get one.
_MOST_NUMBERED = 1 << 22


class _Axis(NamedTuple):
    """The ids that get a line, in order, and what each line is called."""

    ids: pa.Array
    index: pa.Array

    def places(self, ids: pa.ChunkedArray) -> NDArray[np.int32]:
        return pc.index_in(ids.cast(self.ids.type), value_set=self.ids).to_numpy()


def _axis(axis: int, entries: pa.Table | None, sketch: Any, vectors: pa.Table | None) -> _Axis:
    key = ("row", "col")[axis]
    used = [table[key] for table in (entries, vectors) if table is not None]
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
    spellings = [] if names is None else [pa.array(names, pa.large_string())]
    if vectors is not None and "name" in vectors.column_names:
        known = vectors["name"].cast(pa.large_string()).combine_chunks()
        spellings.append(known.take(pc.index_in(ids, value_set=vectors[key].cast(kind))))
    if len(spellings) == 2 and pc.any(pc.not_equal(*spellings)).as_py():
        raise _mismatch(f"they give their {key} ids different names")
    return _Axis(ids, pc.coalesce(*spellings, ids.cast(pa.large_string())))


def _mismatch(problem: str) -> DataError:
    return DataError(
        f"the model and the sketch are not of one matrix: {problem}. Give the model that was "
        "fitted to this input, or export the two apart."
    )


def _marked(member: Any, kind: str, version: str) -> Any:
    member.attrs.update({"encoding-type": kind, "encoding-version": version})
    return member


def _put(parent: Any, name: str, value: Any) -> None:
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


def _put_frame(root: Any, name: str, axis: _Axis, id_column: str) -> None:
    frame = _marked(root.create_group(name), "dataframe", "0.2.0")
    columns = [id_column] if pa.types.is_integer(axis.ids.type) else []
    frame.attrs["_index"] = "_index"
    frame.attrs["column-order"] = np.array(columns, load_h5py().string_dtype())
    _put(frame, "_index", axis.index)
    for column in columns:
        _put(frame, column, axis.ids.to_numpy())


def _put_matrix(root: Any, entries: pa.Table, rows: _Axis, cols: _Axis) -> None:
    from scipy import sparse

    places = cols.places(entries["col"]), rows.places(entries["row"])
    shape = len(cols.ids), len(rows.ids)
    matrix = sparse.csr_matrix((entries["value"].to_numpy(), places), shape=shape)
    group = _marked(root.create_group("X"), "csr_matrix", "0.1.0")
    group.attrs["shape"] = shape
    for name in ("data", "indices", "indptr"):
        group.create_dataset(name, data=getattr(matrix, name))


def _model_members(model: Any, entries: pa.Table | None, rows: _Axis, cols: _Axis) -> Any:
    """`obsm`, `varm` and `uns`, under the names that scanpy's own PCA gives."""
    basis, places = model.row_vectors, cols.places(model.columns["col"])
    if entries is not None and not np.isin(cols.places(entries["col"]), places).all():
        raise _mismatch("the sketch has columns for which the model has no vector")
    loadings = np.zeros((len(rows.ids), basis.shape[1]), np.float32)
    loadings[rows.places(model.rows["row"])] = basis
    vectors = np.zeros((len(cols.ids), basis.shape[1]), np.float32)
    if "mean" in model.rows.column_names:
        vectors[:] = -model.rows["mean"].to_numpy() @ basis  # that of an empty column
    vectors[places] = model.column_vectors
    spread = {
        "variance": model.explained_variance,
        "variance_ratio": model.explained_variance_ratio,
    }
    return {"X_pca": vectors}, {"PCs": loadings}, {"pca": spread}


def write_h5ad(file: BinaryIO, sketch: Any, entries: pa.Table | None, model: Any = None) -> None:
    """`entries` are the sketch's, which is None for a model alone."""
    h5py = load_h5py()
    rows = _axis(0, entries, sketch, None if model is None else model.rows)
    cols = _axis(1, entries, sketch, None if model is None else model.columns)
    found: Any = ({}, {}, {}) if model is None else _model_members(model, entries, rows, cols)
    obsm, varm, uns = found
    if sketch is not None:
        uns["beam_sketch"] = json.dumps(sketch.info)
    # HDF5 goes back over what it wrote, which an object store does not allow.
    with tempfile.TemporaryFile() as scratch:
        with h5py.File(scratch, "w") as root:
            _marked(root, "anndata", "0.1.0")
            if entries is not None:
                _put_matrix(root, entries, rows, cols)
            _put_frame(root, "obs", cols, "col")
            _put_frame(root, "var", rows, "row")
            for name, members in {"obsm": obsm, "varm": varm, "uns": uns}.items():
                _put(root, name, members)
        scratch.seek(0)
        shutil.copyfileobj(scratch, file)
