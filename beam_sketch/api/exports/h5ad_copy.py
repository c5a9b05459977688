"""A copy of the user's AnnData file, with vectors added under the names that scanpy gives them."""

from __future__ import annotations

import shutil
from typing import BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beam_sketch.api.exports import h5ad
from beam_sketch.api.exports.h5ad import Embedding
from beam_sketch.core.errors import DataError, MissingFileError
from beam_sketch.files import filesystem
from beam_sketch.files.identity import file_at
from beam_sketch.inputs.formats.hdf5.file import load_h5py, open_hdf5
from beam_sketch.inputs.formats.hdf5.layouts import table_names
from beam_sketch.store.manifest import Manifest

_COPIED_BYTES = 8 << 20
_NOUNS = "genes", "cells"


class _Matched(NamedTuple):
    """`places` has each vector's line in the file, or -1. With `is_same_axis` the lines are the
    input's own, so that one without a vector was empty.
    """

    places: NDArray[np.int64]
    length: int
    is_same_axis: bool


def _read_names(path: str) -> tuple[pa.Array, pa.Array, pa.Array]:
    """The genes' names, their stable ids, and the cells' names."""
    if (file := file_at(path)) is None:
        raise MissingFileError(f"there is no file {path} to copy. Give the .h5ad of these cells.")
    with open_hdf5(file) as hdf5:
        genes, cells = table_names(hdf5, "var"), table_names(hdf5, "obs")
        changed = {"obs", "var", "obsm", "varm", "uns"} & set(hdf5.names_in("/"))
        is_current = all(map(hdf5.is_group, changed)) and "mod" not in hdf5.names_in("/")
    if genes is None or cells is None or not is_current:
        raise DataError(
            f"{path} is no AnnData of version 0.7 or later, so nothing can be added to it. Read it "
            "with scanpy, and save it with write_h5ad."
        )
    return genes.load(), genes.identifiers(), cells.load()


def _are_at(names: pa.Array, lines: pa.Array, ids: NDArray[np.int64]) -> bool:
    """Whether these lines bear these names, but for the "-1" that makes a name unique."""
    there = lines.take(ids)
    if there.equals(names):
        return True
    stems = pc.replace_substring_regex(there, r"-\d+$", "")
    return pc.all(pc.or_(pc.equal(there, names), pc.equal(stems, names)), min_count=0).as_py()


def _match(
    table: pa.Table, info: Manifest, axis: int, lines: pa.Array, path: str, key: str = "name"
) -> _Matched:
    """By position where the file has the input's own axis, and else by name."""
    ids, noun = table.column(0).combine_chunks(), _NOUNS[axis]
    is_numbered = pa.types.is_integer(ids.type)
    names = table[key].combine_chunks() if key in table.column_names else None
    names = names if is_numbered else ids
    names = None if names is None else names.cast(pa.string())
    declared = (info.get("input") or {}).get("shape", [None, None])[axis]
    length = declared or info.get("shape", [None, None])[axis]
    if is_numbered and length == len(lines):
        places = ids.to_numpy()
        if names is None or _are_at(names, lines, places):
            return _Matched(places, len(lines), True)
    if names is None:
        raise _mismatch(path, f"it has {len(lines):,} {noun}, and the input had no names for its")
    places = pc.index_in(names, value_set=lines, skip_nulls=True).fill_null(-1).to_numpy()
    found = places[places >= 0]
    if not len(found):
        raise _mismatch(path, f"none of its {noun} has the name of one there, such as {names[0]}")
    named = pc.sum(pc.is_in(lines, value_set=names, skip_nulls=True)).as_py()
    if not len(found) == len(np.unique(found)) == named:
        raise _mismatch(path, f"its {noun} are not the input's in order, and their names repeat")
    return _Matched(places.astype(np.int64), len(lines), False)


def _mismatch(path: str, problem: str) -> DataError:
    return DataError(
        f"cannot tell where the vectors belong in {path}: {problem}. Give the file that they were "
        "computed from, or run `beam-sketch project` on this one and export its output."
    )


def write_copy(file: BinaryIO, original: str, embedding: Embedding) -> list[str]:
    """Gives what to warn of."""
    reading, model = embedding.info.get("input") or {}, embedding.model
    if reading.get("transposed") and reading["formats"] == ["hdf5"]:
        raise DataError(
            f"these vectors are of genes, as the input was read with --transpose, and X_pca in "
            f"{original} is of cells. Run it again without --transpose."
        )
    gene_names, gene_ids, cell_names = _read_names(original)
    cells = _match(embedding.column_ids(), embedding.info, 1, cell_names, original)
    genes = None
    if model is not None:
        has_ids = "identifier" in model.rows.column_names and not gene_ids.equals(gene_names)
        lines, key = (gene_ids, "identifier") if has_ids else (gene_names, "name")
        genes = _match(model.rows, model.info, 0, lines, original, key)
    filler = embedding.empty_vector() if cells.is_same_axis else None

    with h5ad.seekable(file) as local:
        with filesystem.open_read(original) as source:
            shutil.copyfileobj(source, local, _COPIED_BYTES)
        with load_h5py().File(local, "r+") as root:
            h5ad.put_vectors(root, embedding, cells.places, cells.length, filler)
            if model is not None and genes is not None:
                h5ad.put_components(root, model, genes.places, genes.length)
            else:  # they would be those of other vectors
                for name in ("varm/PCs", "uns/pca"):
                    root.pop(name, None)
            h5ad.mark_as_copy(root)

    said, placed = [], int((cells.places >= 0).sum())
    if filler is None and placed < cells.length:
        mend = "Add --model" if cells.is_same_axis else "Run `beam-sketch project` on that file"
        said.append(
            f"{cells.length - placed:,} of the {cells.length:,} cells in {original} have no "
            f"vector, and NaN in X_pca. {mend} to give them one."
        )
    if placed < len(cells.places):
        said.append(f"{len(cells.places) - placed:,} vectors are of cells that {original} lacks.")
    return said
