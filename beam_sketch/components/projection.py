"""The pass that gives every column its vector, and the program behind `project`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.components.basis import Basis, no_shared_row_error
from beam_sketch.components.vector_tables import sorted_by_id, vector_table
from beam_sketch.files.scratch import Handle, Scratch
from beam_sketch.inputs.reading import Reading
from beam_sketch.passes.columns.panels import PanelGroup
from beam_sketch.passes.columns.partitioning import (
    Partition,
    Partitioned,
    Partitioner,
    empty_matrix_error,
)
from beam_sketch.passes.columns.whole_columns import panels_of
from beam_sketch.passes.folds import Engine, Sums
from beam_sketch.store import model_folder


@dataclass(frozen=True)
class Destination:
    folder: str
    overwrite: bool


@dataclass(frozen=True)
class Projected:
    """`parts` are lines of a manifest or, without a folder, tables in scratch."""

    parts: list[Any]
    columns: int
    cells: int
    lacking: int
    squares: NDArray[np.float64]

    def table(self) -> pa.Table:
        return sorted_by_id(pa.concat_tables([part.get() for part in self.parts]))


class _Projecting:
    def __init__(self, scratch: Scratch, folder: str | None, basis: Handle, names: Handle) -> None:
        self._scratch, self._folder = scratch, folder
        self._basis: Basis = basis.get()
        self._names, self._total = names.get(), Sums(([], 0, 0, 0, 0.0))

    def add(self, piece: Partition | PanelGroup) -> None:
        """A group is normalised already."""
        is_raw = isinstance(piece, Partition)
        keys, vectors, cells, lacking = [], [], 0, 0
        for panel in panels_of(piece, self._basis.normalized) if is_raw else piece.panels():  # type: ignore[arg-type, union-attr]
            projected, unknown = self._basis.project(panel)
            keys.append(panel.columns)
            vectors.append(projected)
            cells, lacking = cells + len(panel), lacking + unknown
        if not keys:
            return
        ids, stacked = piece.columns().ids(np.concatenate(keys)), np.concatenate(vectors)
        table = vector_table("col", ids, stacked, self._names)
        if self._folder is None:
            parts: Sequence[Any] = self._scratch.put([table])
        else:
            parts = [model_folder.stage_vectors(self._folder, "columns", piece.first, table)]
        squares = np.einsum("ij,ij->j", stacked, stacked)
        self._total += (list(parts), len(table), cells, lacking, squares)

    def total(self) -> Sums:
        return self._total


def names_of(reading: Reading | None, axis: int) -> pa.Array | None:
    return None if reading is None else reading.names(axis)


def project_columns(
    engine: Engine,
    pieces: Sequence[Partition | PanelGroup],
    basis: Handle,
    reading: Reading | None,
    to: Destination | None,
) -> Projected:
    (names,) = engine.once(lambda: engine.scratch.put([names_of(reading, 1)]))
    fold = partial(_Projecting, engine.scratch, to.folder if to else None, basis, names)
    return Projected(*engine.fold("projecting", pieces, fold))


@dataclass(frozen=True)
class Projecting:
    """The program that gives the facts of a projection and, without a destination, its table.

    Attributes:
        model: the checksum of the model, for the record.
    """

    basis: Handle
    model: str | None = None
    to: Destination | None = None

    def first_fold(self, scratch: Scratch) -> Partitioner:
        return Partitioner(scratch)

    def run(self, engine: Engine, total: Partitioned, reading: Reading | None) -> Any:
        summary = total.summary
        if not summary.records or summary.text is None:
            raise empty_matrix_error(summary)
        self.basis.get().require_ids(summary.text[0])
        (basis,) = engine.once(
            lambda: engine.scratch.put([self.basis.get().for_names(names_of(reading, 0))])
        )
        done = project_columns(engine, total.partitions(), basis, reading, self.to)
        if done.lacking == done.cells:
            raise no_shared_row_error(done.cells) if done.cells else empty_matrix_error(summary)
        info = {
            "model": self.model,
            "rank": len(done.squares),
            "columns": done.columns,
            "input_entries": done.cells,
            "unknown_row_entries": done.lacking,
            "skipped_records": summary.skipped,
            "input": reading and reading.as_dict(),
        }
        if self.to is None:
            return info, done.table()
        kind, to = model_folder.PROJECTION, self.to
        return model_folder.commit_vectors(to.folder, kind, info, done.parts, to.overwrite), None
