"""The program behind `pca`: group the columns, iterate, and project."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketch.components.basis import Basis
from beam_sketch.components.covariance import Components, Iterating, sketch_start
from beam_sketch.components.model import Model, stage_rows
from beam_sketch.components.options import FitOptions, require_room
from beam_sketch.components.projection import Destination, names_of, project_columns
from beam_sketch.components.vector_tables import vector_table
from beam_sketch.core.cores import thread_count
from beam_sketch.core.errors import DataError
from beam_sketch.files.scratch import Handle, Scratch
from beam_sketch.inputs.reading import Reading
from beam_sketch.passes.columns.partitioning import Partitioned, Partitioner, empty_matrix_error
from beam_sketch.passes.columns.whole_columns import WholeColumns, whole_columns
from beam_sketch.passes.folds import Engine
from beam_sketch.passes.krylov import Dense
from beam_sketch.store import model_folder
from beam_sketch.store.manifest import MODEL

# Vectors are stored as float32.
_VALUE_RANGE = 1e-30, 1e30
# Loadings this near to each other count as equally large.
_TIE = 1 - 1e-5


def _signed(vectors: Dense) -> Dense:
    """Each component's largest loading is positive; of several, that of the least key."""
    size = np.abs(vectors)
    first = (size >= _TIE * size.max(axis=0)).argmax(axis=0)
    return vectors * np.sign(vectors[first, np.arange(vectors.shape[1])])


@dataclass(frozen=True)
class Fitting:
    """The program that gives a `Model`.

    Attributes:
        sketch: its entries, to start from.
        carried_numbers: without a destination, the model gets the columns' vectors only if they
            are no more numbers than this.
    """

    options: FitOptions
    to: Destination | None = None
    sketch: Handle | None = None
    carried_numbers: float = np.inf

    def first_fold(self, scratch: Scratch) -> Partitioner:
        return Partitioner(scratch)

    def run(self, engine: Engine, total: Partitioned, reading: Reading | None) -> Model:
        options = self.options
        matrix = whole_columns(engine, total, options.normalize)
        if not matrix.columns:
            raise empty_matrix_error(total.summary)
        self._check(matrix)
        mean = matrix.rows.mean(matrix.columns) * options.center
        squares = matrix.rows.centred_squares(matrix.columns)
        if not options.center:
            squares += matrix.columns * float(np.square(matrix.rows.mean(matrix.columns)).sum())

        found: Components = engine.loop(
            lambda: Iterating(matrix, mean, options, self._start(matrix, mean))
        )
        if not found.vectors.shape[1] or squares <= 1e-28 * matrix.columns * float(mean @ mean):
            raise DataError(
                f"the matrix has no variance: its {matrix.columns:,} non-empty column(s) are all "
                "the same. Check --transpose and --columns, or add --no-center."
            )
        more = {"mean": mean} | ({} if matrix.idf is None else {"idf": matrix.idf})
        ids = total.rows.ids(matrix.rows.keys)
        rows: pa.Table = engine.once(
            lambda: vector_table("row", ids, _signed(found.vectors), names_of(reading, 0), **more)
        )
        facts = {"normalize": options.normalize}
        (basis,) = engine.once(lambda: engine.scratch.put([Basis.of(rows, facts)]))
        projected = project_columns(engine, matrix.groups, basis, reading, self.to)

        # Measured, so true of these very vectors. Rounding may have swapped those of a tie.
        variances = np.sort(projected.squares)[::-1]
        info = self._describe(total, matrix, found, reading) | {
            "singular_values": np.sqrt(variances).tolist(),
            "explained_variance_ratio": np.minimum(variances / squares, 1).tolist(),
        }
        if self.to is None:
            is_carried = matrix.columns * len(variances) <= self.carried_numbers
            return Model(info, rows, projected.table() if is_carried else None)
        folder, kind = self.to.folder, MODEL
        parts = [*stage_rows(folder, rows), *projected.parts]
        manifest = model_folder.commit_vectors(folder, kind, info, parts, self.to.overwrite)
        return Model(manifest, rows, folder)

    def _check(self, matrix: WholeColumns) -> None:
        low, high = _VALUE_RANGE
        if not low <= matrix.largest <= high:
            raise DataError(
                f"the largest value is {matrix.largest:g}, and vectors of float32 need one from "
                f"{low:g} to {high:g}. Multiply all values by a constant."
            )
        rows = len(matrix.rows.keys)
        rank = min(self.options.rank, rows, matrix.columns)
        holds_columns = self.to is None and self.carried_numbers == np.inf
        require_room(rows, matrix.columns, rank, thread_count(), holds_columns)

    def _start(self, matrix: WholeColumns, mean: Dense) -> Dense | None:
        if self.sketch is None:
            return None
        rank = min(self.options.rank, matrix.columns)
        start = sketch_start(self.sketch.get(), matrix, mean, rank)
        if start is None:
            raise DataError(
                "the sketch shares no row with the input. Give the input that was sketched, with "
                "the same input options, or leave out --sketch."
            )
        return start

    def _describe(
        self,
        partitioned: Partitioned,
        matrix: WholeColumns,
        found: Components,
        reading: Reading | None,
    ) -> dict[str, Any]:
        options, summary = self.options, partitioned.summary
        text = summary.text or (False, False)
        return {
            "format_version": 1,
            "rank": found.vectors.shape[1],
            "requested_rank": options.rank,
            "center": options.center,
            "normalize": options.normalize,
            "seed": options.seed,
            "start": "random" if self.sketch is None else "sketch",
            "sketch_only": False,
            "max_passes": options.passes,
            "passes": found.passes,
            "converged": found.converged,
            "residual": found.residual,
            "shape": [None if text[axis] else summary.shape[axis] for axis in (0, 1)],
            "rows": len(matrix.rows.keys),
            "columns": matrix.columns,
            "input_entries": sum(map(len, matrix.groups)),
            "skipped_records": summary.skipped,
            "input": reading and reading.as_dict(),
        }


def doubts(info: dict[str, Any]) -> list[str]:
    """What a user should be warned of."""
    said = []
    if not info["converged"]:
        said.append(
            f"the components had not settled after {info['passes']} pass(es): the largest residual "
            f"is {info['residual']:.2g} of its eigenvalue. Allow more with --passes (passes=)."
        )
    if info["rank"] < info["requested_rank"]:
        said.append(
            f"the model has {info['rank']} component(s) and not {info['requested_rank']}, since "
            "the matrix has no more variance to explain."
        )
    return said
