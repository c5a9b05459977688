"""The program behind `pca`: group the columns, iterate, and project."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.components import doubts
from beam_sketch.components.basis import Basis
from beam_sketch.components.matching import row_table
from beam_sketch.components.model import Model, stage_rows
from beam_sketch.components.options import FitOptions, require_room
from beam_sketch.components.preparation import Preparation, Prepared, prepare
from beam_sketch.components.projection import (
    Destination,
    project_columns,
    require_room_for_columns,
)
from beam_sketch.components.row_vectors import Components, find_components
from beam_sketch.components.vector_tables import id_order, vector_table, with_names
from beam_sketch.core.buffers import from_numpy
from beam_sketch.core.errors import DataError, empty_matrix_error
from beam_sketch.core.name_lists import NamePair
from beam_sketch.core.sketch_part import Info
from beam_sketch.files.scratch import Deferred, Scratch
from beam_sketch.inputs.reading import Reading
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.passes.columns.partitioning import (
    Partitioned,
    Partitioner,
    keyed,
)
from beam_sketch.passes.columns.whole_columns import WholeColumns, whole_columns, with_empty_columns
from beam_sketch.passes.folds import Commit, Engine
from beam_sketch.passes.local_run import run_locally
from beam_sketch.store import model_folder
from beam_sketch.store.manifest import MODEL, Listing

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
    sketch: Deferred | None = None
    carried_numbers: float = np.inf
    preparation: Preparation = field(default_factory=Preparation)

    def first_fold(self, scratch: Scratch) -> Partitioner:
        return Partitioner(scratch)

    def run(
        self, engine: Engine, total: Partitioned, reading: Reading | None
    ) -> Model | Commit[Model]:
        options, asked = self.options, self.preparation
        if asked.keep_empty and total.summary.records:
            total = with_empty_columns(engine, total)
        whole = whole_columns(engine, total, options.normalize)
        if not len(whole.rows.keys):
            raise empty_matrix_error(total.summary.skipped)
        prepared = prepare(engine, whole, total, reading, asked, options.normalize, options.center)
        matrix = prepared.matrix
        engine.once(lambda: self._check(matrix))
        labels: pa.Table = engine.once(lambda: row_table(total.rows.ids(whole.rows.keys), reading))
        said = engine.once(lambda: self._doubts(total, reading, labels, prepared))
        mean = matrix.rows.mean(matrix.columns) * options.center
        squares = matrix.rows.centred_squares(matrix.columns)
        if not options.center:
            squares += matrix.columns * float(np.square(matrix.rows.mean(matrix.columns)).sum())

        found = find_components(engine, matrix, mean, options, self.sketch)
        if not found.rank or squares <= 1e-28 * matrix.columns * np.square(mean).sum():
            raise DataError(
                f"the matrix has no variance: its {matrix.columns:,} column(s) are all the same. "
                "Check --transpose and --columns, or add --no-center."
            )
        rows: pa.Table = engine.once(lambda: _kept_rows(labels, prepared, found, mean))
        left_out = _left_out_rows(labels, whole, prepared)
        info = self._describe(total, whole, found, reading) | {"rows": len(rows), "warnings": said}
        basis = Basis.of(rows, info)
        projected = project_columns(engine, matrix.groups, basis, reading, self.to)

        # Measured, so true of these very vectors. Rounding may have swapped those of a tie.
        variances = np.sort(projected.squares)[::-1]
        info |= {
            "singular_values": np.sqrt(variances).tolist(),
            "explained_variance_ratio": np.minimum(variances / squares, 1).tolist(),
        }
        if self.to is None:
            is_carried = matrix.columns * len(variances) <= self.carried_numbers
            return Model(info, rows, projected.table() if is_carried else None, left_out)
        parts = [*stage_rows(self.to.folder, rows, left_out), *projected.parts]
        return Commit(partial(_publish, self.to, info, parts, rows, left_out))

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

    def _doubts(
        self, total: Partitioned, reading: Reading | None, labels: pa.Table, prepared: Prepared
    ) -> list[str]:
        options, kept = self.options, labels.filter(from_numpy(prepared.is_kept))
        said = [*doubts.of_the_rows(reading, labels), *prepared.doubts]
        if options.normalize and doubts.look_normalized(total):
            said.append(doubts.normalized_twice(options.normalize, reading))
        said += doubts.of_empty_columns(reading, prepared.matrix.columns)
        if not self.preparation.scale:
            said += doubts.of_a_drowning_row(prepared.matrix, kept, options.center)
        return said

    def _describe(
        self,
        partitioned: Partitioned,
        matrix: WholeColumns,
        found: Components,
        reading: Reading | None,
    ) -> Info:
        options, summary = self.options, partitioned.summary
        text = summary.text or (False, False)
        return {
            # A reader of version 1 would neither scale the rows nor know of those left out.
            "format_version": 2 if self.preparation.changes_rows else 1,
            "rank": found.rank,
            "requested_rank": options.rank,
            "center": options.center,
            "normalize": options.normalize,
            "preparation": self.preparation.as_dict(),
            "seed": options.seed,
            "start": "random" if self.sketch is None else "sketch",
            "sketch_only": False,
            "max_passes": options.passes,
            **asdict(found.convergence),
            "shape": [None if text[axis] else summary.shape[axis] for axis in (0, 1)],
            "input_rows": len(matrix.rows.keys),
            "columns": matrix.columns,
            "input_entries": sum(map(len, matrix.groups)),
            "skipped_records": summary.skipped,
            "input": reading and reading.as_dict(),
        }


def _publish(
    to: Destination,
    info: Info,
    parts: list[Listing],
    rows: pa.Table,
    left_out: pa.Table | None,
) -> Model:
    manifest = model_folder.commit_vectors(to.folder, MODEL, info, parts, to.overwrite)
    return Model(manifest, rows, to.folder, left_out)


def _kept_rows(
    labels: pa.Table, prepared: Prepared, found: Components, mean: NDArray[np.float64]
) -> pa.Table:
    """The model's table. Its `mean` is of the values before they are scaled."""
    matrix, scaling, numbers = prepared.matrix, prepared.scaling, {"mean": mean}
    if scaling:
        numbers = {"mean": mean * scaling.scale + scaling.zero, **scaling.as_columns()}
    if matrix.idf is not None:
        numbers["idf"] = matrix.idf
    labels = labels.filter(from_numpy(prepared.is_kept))
    ids = labels["row"].combine_chunks()
    table = vector_table("row", ids, found.vectors(matrix.rows.keys), None, **numbers)
    # Only integer ids have labels, and those are in order already.
    for at, name in enumerate(labels.column_names[1:], start=1):
        table = table.add_column(at, name, labels[name])
    return table


def _left_out_rows(labels: pa.Table, whole: WholeColumns, prepared: Prepared) -> pa.Table | None:
    """They have no vector, but new columns are normalised with them."""
    if prepared.is_kept.all():
        return None
    if whole.idf is not None:
        labels = labels.append_column("idf", from_numpy(whole.idf))
    labels = labels.filter(from_numpy(~prepared.is_kept))
    return labels.take(from_numpy(id_order(labels["row"].combine_chunks())))


def model_of_sketch(entries: pa.Table, info: Info, names: NamePair, options: FitOptions) -> Model:
    """The components of a sketch's entries alone. `info` and `names` are the sketch's."""
    fitted: Model = run_locally(lambda _: Fitting(options), entries, ReadOptions())
    facts = {name: info.get(name) for name in ("normalize", "shape", "input")}
    rows, columns = map(with_names, (fitted.rows, fitted.columns), names)
    return Model({**fitted.info, **facts, "sketch_only": True}, rows, columns)
