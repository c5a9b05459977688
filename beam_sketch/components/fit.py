"""The program behind `pca`: group the columns, iterate, and project."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketch.components.basis import Basis
from beam_sketch.components.model import Model, stage_rows
from beam_sketch.components.options import FitOptions, require_room
from beam_sketch.components.projection import (
    Destination,
    names_of,
    project_columns,
    require_room_for_columns,
)
from beam_sketch.components.row_vectors import Components, find_components
from beam_sketch.components.vector_tables import vector_table
from beam_sketch.core.errors import DataError
from beam_sketch.files.scratch import Handle, Scratch
from beam_sketch.inputs.reading import Reading
from beam_sketch.passes.columns.partitioning import (
    Partitioned,
    Partitioner,
    empty_matrix_error,
    keyed,
)
from beam_sketch.passes.columns.whole_columns import WholeColumns, whole_columns
from beam_sketch.passes.folds import Engine
from beam_sketch.store import model_folder
from beam_sketch.store.manifest import MODEL

# Vectors are stored as float32.
_VALUE_RANGE = 1e-30, 1e30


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
        engine.once(lambda: self._check(matrix))
        mean = matrix.rows.mean(matrix.columns) * options.center
        squares = matrix.rows.centred_squares(matrix.columns)
        if not options.center:
            squares += matrix.columns * float(np.square(matrix.rows.mean(matrix.columns)).sum())

        found = find_components(engine, matrix, mean, options, self.sketch)
        if not found.rank or squares <= 1e-28 * matrix.columns * np.square(mean).sum():
            raise DataError(
                f"the matrix has no variance: its {matrix.columns:,} non-empty column(s) are all "
                "the same. Check --transpose and --columns, or add --no-center."
            )
        more = {"mean": mean} | ({} if matrix.idf is None else {"idf": matrix.idf})
        keys, names = matrix.rows.keys, names_of(reading, 0)
        rows: pa.Table = engine.once(
            lambda: vector_table("row", total.rows.ids(keys), found.vectors(keys), names, **more)
        )
        basis = Basis.of(rows, {"normalize": options.normalize})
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
        require_room(4 * rows * rank, rank, rows, matrix.columns)
        if self.to is None and self.carried_numbers == np.inf:
            require_room_for_columns(matrix.columns, rank, besides=4 * rows * rank)
        if self.sketch and not np.isin(keyed(self.sketch.get()).row, matrix.rows.keys).any():
            raise DataError(
                "the sketch shares no row with the input. Give the input that was sketched, with "
                "the same input options, or leave out --sketch."
            )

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
            "rank": found.rank,
            "requested_rank": options.rank,
            "center": options.center,
            "normalize": options.normalize,
            "seed": options.seed,
            "start": "random" if self.sketch is None else "sketch",
            "sketch_only": False,
            "max_passes": options.passes,
            **asdict(found.convergence),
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
