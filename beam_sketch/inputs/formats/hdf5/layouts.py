"""Where AnnData and Cell Ranger keep the matrix. Here genes are rows, and cells are columns."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from beam_sketch.core.errors import DataError
from beam_sketch.core.name_lists import NamePair
from beam_sketch.inputs.formats.hdf5.file import Hdf5File
from beam_sketch.inputs.formats.hdf5.names import Hdf5Names, count_names
from beam_sketch.inputs.names import ANNDATA_FEATURE_COLUMNS
from beam_sketch.inputs.tables.column_names import listing

Storage = Literal["by cell", "by gene", "dense"]
_SPARSE: dict[str, Storage] = {"csr": "by cell", "csc": "by gene"}
# With no names to count, nothing else in a file bounds one side of a sparse matrix.
_MOST_UNNAMED = 2**32


class StoredMatrix(NamedTuple):
    """`path` leads to a dense array of cells × genes, or to a group with `indptr`."""

    path: str
    storage: Storage
    shape: tuple[int, int]
    names: NamePair
    note: str


def find_matrix(hdf5: Hdf5File, layer: str | None) -> StoredMatrix:
    top = hdf5.names_in("/")
    if "mod" not in top and ("X" in top or {"obs", "var"} <= set(top)):
        return _anndata(hdf5, layer)
    if "matrix" in top and "indptr" in hdf5.names_in("matrix"):
        if layer not in (None, "X"):
            raise DataError(f"{hdf5.file.path} holds one matrix only. Pass --layer X, or none.")
        return _cell_ranger(hdf5, "matrix", "Cell Ranger")
    if genomes := [name for name in top if {"indptr", "genes"} <= set(hdf5.names_in(name))]:
        genome = _chosen(hdf5, layer or (genomes[0] if len(genomes) == 1 else None), genomes)
        return _cell_ranger(hdf5, genome, f"Cell Ranger, genome {genome}")
    raise DataError(
        f"{hdf5.file.path} is HDF5, but neither AnnData nor a Cell Ranger matrix: it holds "
        f"{listing(top) or 'nothing'}. Save the matrix with anndata's write_h5ad, or as .npz."
    )


def _chosen(hdf5: Hdf5File, wanted: str | None, offered: list[str]) -> str:
    if wanted is not None and wanted in offered:
        return wanted
    if not offered:
        raise DataError(f"{hdf5.file.path} holds no matrix: it has no X and no layers.")
    problem = f"has no matrix {wanted!r}" if wanted else "holds several matrices"
    flags = " or ".join(f"--layer {name}" for name in offered[:12])
    raise DataError(f"{hdf5.file.path} {problem}. Pass {flags}.")


def _anndata(hdf5: Hdf5File, layer: str | None) -> StoredMatrix:
    top, paths = hdf5.names_in("/"), {}
    if "X" in top:
        paths["X"] = "X"
    if "raw.X" in top or "X" in hdf5.names_in("raw"):
        paths["raw"] = "raw.X" if "raw.X" in top else "raw/X"
    for name in hdf5.names_in("layers"):
        paths[f"layers/{name}" if name in paths else name] = f"layers/{name}"
    aliases = {path: name for name, path in paths.items()}
    name = _chosen(hdf5, aliases.get(layer or "X", layer or "X"), list(paths))
    path, storage = paths[name], "dense"
    if hdf5.is_group(path):
        kind = str(hdf5.attribute(path, "encoding-type", "h5sparse_format"))
        if (storage := _SPARSE.get(kind.removesuffix("_matrix"), "")) == "":
            raise hdf5.invalid(f"{path} is stored as {kind}, which is no matrix")
        declared = hdf5.attribute(path, "shape", "h5sparse_shape")
    else:
        declared = hdf5.dataset(path, "biuf", 2).shape
    genes = path.removesuffix("X") + "var" if path.startswith("raw") else "var"
    names = table_names(hdf5, genes), table_names(hdf5, "obs")
    others = [other for other in paths if other != name]
    note = f"AnnData's {name}" + (f", not {listing(others)}" if others else "")
    shape = _checked_shape(hdf5, path, np.flip(declared), names)
    return StoredMatrix(path, storage, shape, names, note)  # type: ignore[arg-type]


def table_names(hdf5: Hdf5File, table: str) -> Hdf5Names | None:
    if not hdf5.is_group(table):
        return None if hdf5.find(table) is None else Hdf5Names(hdf5.file, table)
    index = f"{table}/{hdf5.attribute(table, '_index') or '_index'}"
    if hdf5.find(index) is None:
        return None
    held = [] if table == "obs" else hdf5.names_in(table)
    more = (f"{table}/{column}" if column in held else None for column in ANNDATA_FEATURE_COLUMNS)
    return Hdf5Names(hdf5.file, index, *more)


def _cell_ranger(hdf5: Hdf5File, path: str, note: str) -> StoredMatrix:
    def first(*members: str) -> str | None:
        return next((f"{path}/{one}" for one in members if hdf5.find(f"{path}/{one}")), None)

    ids, types = first("features/id", "genes"), first("features/feature_type")
    genes, cells = first("features/name", "gene_names") or ids, first("barcodes")
    names = (
        Hdf5Names(hdf5.file, genes, ids, types) if genes else None,
        Hdf5Names(hdf5.file, cells) if cells else None,
    )
    declared = hdf5.dataset(f"{path}/shape", "iu")[:3]
    return StoredMatrix(path, "by cell", _checked_shape(hdf5, path, declared, names), names, note)


def _checked_shape(
    hdf5: Hdf5File, path: str, declared: np.ndarray, names: tuple[Hdf5Names | None, ...]
) -> tuple[int, int]:
    if np.shape(declared) != (2,) or declared.dtype.kind not in "iu" or declared.min() < 0:
        raise hdf5.invalid(f"the shape of {path} is not two lengths")
    rows, cols = declared.tolist()
    for length, listed, what in zip((rows, cols), names, ("genes", "cells"), strict=True):
        count = None if listed is None else count_names(hdf5, listed.path)
        if length > _MOST_UNNAMED if count is None else length != count:
            raise hdf5.invalid(
                f"the shape of {path} declares {length:,} {what}, and the file names {count or 0:,}"
            )
    return rows, cols
