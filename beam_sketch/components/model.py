"""Principal components, with a vector for every row and column."""

from __future__ import annotations

import os
import warnings
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.components.basis import Basis
from beam_sketch.components.projection import Projecting
from beam_sketch.components.vector_tables import sorted_by_id, vectors_of
from beam_sketch.core.buffers import from_numpy
from beam_sketch.core.errors import DataError
from beam_sketch.files import filesystem
from beam_sketch.files.scratch import Held
from beam_sketch.passes.local_run import read_options_of, run_locally
from beam_sketch.store import model_folder
from beam_sketch.store.commit import writing
from beam_sketch.store.manifest import MODEL, Listing, read_manifest, read_part_bytes
from beam_sketch.store.model_folder import parts_of

_PART_NUMBERS = 1 << 23


def _staged(folder: str, axis: str, table: pa.Table) -> list[Listing]:
    lines = max(_PART_NUMBERS // len(table["vector"][0]), 1)
    starts = enumerate(range(0, len(table), lines))
    return [model_folder.stage_vectors(folder, axis, n, table.slice(at, lines)) for n, at in starts]


def stage_rows(folder: str, rows: pa.Table) -> list[Listing]:
    return _staged(folder, "rows", rows)


def unknown_rows_advice(info: dict[str, Any]) -> str:
    return (
        f"{info['unknown_row_entries']:,} of {info['input_entries']:,} entries lie in rows that "
        "the model lacks, and add nothing to the vectors."
    )


class Model:
    """Principal components. `pca`, `Sketch.pca`, `FitComponents` and `load_model` make one.

    Rows are features and columns are observations. Empty ones have no vector.

    Attributes:
        info: the manifest, as a dict: `rank`, `normalize`, `passes`, `converged` and more.
        rows: an Arrow table, sorted by id: `row`, `name` if the input has names, `vector`, `mean`,
            and `idf` under tfidf. The vectors make up U, whose columns are orthonormal.
    """

    def __init__(self, info: dict[str, Any], rows: pa.Table, columns: Any) -> None:
        self.info, self.rows = info, rows
        # A table, the folder that holds it, or None.
        self._columns = columns

    def __repr__(self) -> str:
        return (
            f"<Model of {self.info['rank']} components, {self.info['rows']} rows, "
            f"{self.info['columns']} columns, {self.explained_variance_ratio.sum():.1%} explained>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self.info, self.rows, self._columns)

    @property
    def singular_values(self) -> NDArray[np.float64]:
        """Of the normalised and centred matrix, largest first."""
        return np.array(self.info["singular_values"])

    @property
    def explained_variance(self) -> NDArray[np.float64]:
        return self.singular_values**2 / max(self.info["columns"] - 1, 1)

    @property
    def explained_variance_ratio(self) -> NDArray[np.float64]:
        return np.array(self.info["explained_variance_ratio"])

    @cached_property
    def columns(self) -> pa.Table:
        """An Arrow table, sorted by id: `col`, `name` if any, and `vector`, which is Uᵀ(a − μ)."""
        if self._columns is None:
            raise DataError(
                f"the vectors of {self.info['columns']:,} columns are too many for one element of "
                "a pipeline. Give FitComponents an output folder, or apply Project(model)."
            )
        if isinstance(self._columns, str):
            parts = parts_of(self.info, "columns")
            return sorted_by_id(model_folder.read_vectors(self._columns, parts))
        return self._columns

    @property
    def row_vectors(self) -> NDArray[np.float32]:
        """Those of `rows`, as one array: scikit-learn's `components_.T`."""
        return vectors_of(self.rows)

    @property
    def column_vectors(self) -> NDArray[np.float32]:
        """Those of `columns`, as one array."""
        return vectors_of(self.columns)

    def some_columns(self, most: int) -> tuple[pa.ChunkedArray, NDArray[np.float32]]:
        """The ids and vectors of a random few, without loading the others."""
        if isinstance(self._columns, str):
            # `pca` fills its parts by a hash of the id.
            parts = parts_of(self.info, "columns")
            needed = np.searchsorted(np.cumsum([part["vectors"] for part in parts]), most) + 1
            table = model_folder.read_vectors(self._columns, parts[:needed])
        else:
            table = self.columns
        chosen = np.random.default_rng(0).permutation(len(table))[:most]
        table = table.take(from_numpy(chosen))
        return table["col"], vectors_of(table)

    def transform(self, A: Any, **read_options: Any) -> pa.Table:
        """The vectors of other columns, as in `columns`. They are normalised as the model's were.

        Args:
            A, read_options: as for `pca`.

        Raises:
            DataError: the model shares no row with A.
        """
        program = Projecting(Held(Basis.of(self.rows, self.info)))
        info, table = run_locally(lambda _: program, A, read_options_of(read_options))
        if info["unknown_row_entries"]:
            warnings.warn(unknown_rows_advice(info), stacklevel=2)
        return table

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes a model's folder. With `overwrite`, an old one stays until this one is whole."""
        folder, columns = filesystem.absolute(path), self.columns
        with writing(folder, MODEL, overwrite):
            parts = stage_rows(folder, self.rows) + _staged(folder, "columns", columns)
            model_folder.commit_vectors(folder, MODEL, self.info, parts, overwrite)


def open_model(path: str | os.PathLike[str], check_columns: bool = False) -> Model:
    """Reads the columns' vectors only when they are asked for."""
    folder = os.fspath(path)
    manifest = read_manifest(folder, MODEL)
    rows = model_folder.read_vectors(folder, parts_of(manifest, "rows"))
    for part in parts_of(manifest, "columns") if check_columns else ():
        read_part_bytes(folder, part, MODEL)
    return Model(manifest, rows, filesystem.absolute(folder))


def load_model(path: str | os.PathLike[str]) -> Model:
    """Opens a model's folder, after checking each part against the manifest.

    Raises:
        DataError: there is no model, a part is missing or damaged, or the format is newer.
    """
    model = open_model(path)
    model._columns = model.columns
    return model
