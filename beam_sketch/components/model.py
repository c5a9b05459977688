"""Principal components, with a vector for every row and column."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.components.as_fitted import Fitted, options_for_files, options_for_memory
from beam_sketch.components.basis import Basis, empty_vector
from beam_sketch.components.projection import Projecting
from beam_sketch.components.vector_tables import joined, sorted_by_id, vectors_of
from beam_sketch.core.buffers import from_numpy
from beam_sketch.core.cores import thread_count
from beam_sketch.core.errors import DataError
from beam_sketch.core.sketch_part import Info
from beam_sketch.files import filesystem
from beam_sketch.files.scratch import Held
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.passes.local_run import paths_of, read_options_of, run_locally
from beam_sketch.passes.threads import Tasks
from beam_sketch.store import model_folder
from beam_sketch.store.commit import writing
from beam_sketch.store.manifest import MODEL, Listing, read_manifest, read_part_bytes
from beam_sketch.store.model_folder import parts_of

_PART_NUMBERS = 1 << 21


def _staged(folder: str, axis: str, table: pa.Table) -> list[Listing]:
    width = len(table["vector"][0]) if "vector" in table.column_names else 1
    lines = max(_PART_NUMBERS // width, 1)
    starts = enumerate(range(0, len(table), lines))
    stage = partial(model_folder.stage_vectors, folder, axis)
    tasks: Tasks[Listing] = Tasks(thread_count(), in_order=True)
    return list(tasks.results(partial(stage, n, table.slice(at, lines)) for n, at in starts))


def stage_rows(folder: str, rows: pa.Table, left_out: pa.Table | None) -> list[Listing]:
    others = [] if left_out is None else _staged(folder, "left-out", left_out)
    return _staged(folder, "rows", rows) + others


class Model:
    """Principal components. `pca`, `Sketch.pca`, `FitComponents` and `load_model` make one.

    Rows are features and columns are observations. Empty rows have no vector, nor have empty
    columns without `keep_empty`.

    Attributes:
        info: the manifest, as a dict: `rank`, `normalize`, `passes`, `converged` and more.
        rows: an Arrow table, sorted by id: `row`, `name` and `identifier` if the input has them,
            `vector` and `mean`; `scale`, `low` and `high` if the rows were scaled and clipped; and
            `idf` under tfidf. The vectors make up U, whose columns are orthonormal.
        left_out: a table of the rows that were not picked, or None if all were.
    """

    def __init__(
        self,
        info: Info,
        rows: pa.Table,
        columns: pa.Table | str | None,
        left_out: pa.Table | None = None,
    ) -> None:
        self.info, self.rows, self.left_out = info, rows, left_out
        # A table, the folder that holds it, or None.
        self._columns = columns
        self._basis: Basis | None = None

    def __repr__(self) -> str:
        return (
            f"<Model of {self.info['rank']} components, {self.info['rows']} rows, "
            f"{self.info['columns']} columns, {self.explained_variance_ratio.sum():.1%} explained>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self.info, self.rows, self._columns, self.left_out)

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

    @property
    def empty_vector(self) -> NDArray[np.float64]:
        """The vector of a column that has no entry."""
        return empty_vector(self.rows, vectors_of(self.rows, copy=False))

    @property
    def read_options(self) -> dict[str, Any]:
        """The input options of the fit, as keywords for `ReadMatrix` and `WatchMatrix`."""
        return dict(Fitted.of(self.info.get("input")).options)

    def transform(self, A: Any, *, keep_empty: bool | None = None, **read_options: Any) -> pa.Table:
        """The vectors of other columns, as in `columns`.

        A is read, normalised and scaled as the model's own input was. Its rows are matched with
        the model's by their stable ids, else by their names, else by position.

        Examples:
            >>> from beam_sketch import pca
            >>> model = pca([("a", "x", 3.0), ("b", "x", 4.0)], 1, center=False)
            >>> model.transform([("b", "y", 5.0)]).to_pylist()
            [{'col': 'y', 'vector': [4.0]}]

        Args:
            A: as for `pca`.
            keep_empty: give A's empty columns a vector too; by default, if the fit did.
            read_options: as for `pca`. Each replaces that of the fit.

        Raises:
            DataError: the model shares no row with A, or cannot tell which way round A lies.
        """
        A = list(A) if isinstance(A, Iterator) else A
        options = options_for(self, A, read_options_of(read_options))
        program = Projecting(Held(basis_of(self)), keep_empty=keeps_empty(self, keep_empty))
        info, table = run_locally(lambda _: program, A, options)
        for message in info["warnings"]:
            warnings.warn(message, stacklevel=2)
        return table

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes a model's folder. With `overwrite`, an old one stays until this one is whole."""
        folder, columns = filesystem.absolute(path), self.columns
        with writing(folder, MODEL, overwrite):
            parts = stage_rows(folder, self.rows, self.left_out)
            parts += _staged(folder, "columns", columns)
            model_folder.commit_vectors(folder, MODEL, self.info, parts, overwrite)


def basis_of(model: Model) -> Basis:
    model._basis = model._basis or Basis.of(model.rows, model.info, model.left_out)
    return model._basis


def options_for(model: Model, A: Any, said: ReadOptions) -> ReadOptions:
    """Those with which the model reads A."""
    fitted, rows = Fitted.of(model.info.get("input")), basis_of(model).rows
    if (paths := paths_of(A)) is None:
        return options_for_memory(fitted, rows, A, said)
    return options_for_files(fitted, rows, list(map(filesystem.absolute, paths)), said)


def keeps_empty(model: Model, said: bool | None) -> bool:
    return "keep_empty" in model.info.get("preparation", ()) if said is None else said


def open_model(path: str | os.PathLike[str], check_columns: bool = False) -> Model:
    """Reads the columns' vectors only when they are asked for."""
    folder = os.fspath(path)
    manifest = read_manifest(folder, MODEL)
    parts = parts_of(manifest, "rows")
    tables = (model_folder.read_vectors(folder, [part]) for part in parts)
    rows = joined(tables, sum(part["vectors"] for part in parts), len(manifest["singular_values"]))
    for part in parts_of(manifest, "columns") if check_columns else ():
        read_part_bytes(folder, part, MODEL)
    others = parts_of(manifest, "left-out")
    left_out = model_folder.read_vectors(folder, others) if others else None
    return Model(manifest, rows, filesystem.absolute(folder), left_out)


def load_model(path: str | os.PathLike[str]) -> Model:
    """Opens a model's folder, after checking each part against the manifest.

    Raises:
        DataError: there is no model, a part is missing or damaged, or the format is newer.

    Examples:
        >>> import beam_sketch as bs
        >>> _ = bs.pca([[1.0, 2, 3], [2, 4, 7]], 1, output="model")
        >>> bs.load_model("model").column_vectors.shape
        (3, 1)
    """
    model = open_model(path)
    model._columns = model.columns
    return model
