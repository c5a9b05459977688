"""The pass that gives every column its vector, and the program behind `project`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.components import doubts
from beam_sketch.components.basis import Basis
from beam_sketch.components.matching import no_shared_row_error
from beam_sketch.components.vector_tables import sorted_by_id, vector_table
from beam_sketch.core.errors import empty_matrix_error
from beam_sketch.core.memory import require_memory
from beam_sketch.core.sketch_part import Info
from beam_sketch.files.scratch import Handle, Scratch
from beam_sketch.inputs.reading import Reading
from beam_sketch.passes.columns.panels import Panel, PanelGroup
from beam_sketch.passes.columns.partitioning import (
    Partition,
    Partitioned,
    Partitioner,
    partitions_of,
)
from beam_sketch.passes.columns.products import SLICE_NUMBERS, column_slices
from beam_sketch.passes.columns.whole_columns import panels_of, with_empty_columns
from beam_sketch.passes.folds import Commit, Engine, Summing, Sums
from beam_sketch.store import model_folder
from beam_sketch.store.manifest import PROJECTION, Listing


@dataclass(frozen=True)
class Destination:
    folder: str
    overwrite: bool


@dataclass(frozen=True)
class Projected:
    """`parts` are lines of a manifest or, without a folder, tables in scratch.

    Attributes:
        lacking: the cells in rows that the model lacks.
        is_seen: for each line of the model, whether its row has a cell.
    """

    parts: list[Any]
    columns: int
    cells: int
    lacking: int
    squares: NDArray[np.float64]
    is_seen: NDArray[np.bool_]

    def table(self) -> pa.Table:
        require_room_for_columns(self.columns, len(self.squares))
        return sorted_by_id(pa.concat_tables([part.get() for part in self.parts]))


def require_room_for_columns(columns: int, rank: int, besides: int = 0) -> None:
    """For their table, which is in memory twice while it is sorted, and that many other bytes."""
    require_memory(
        2 * 4 * columns * rank + besides,
        f"the {rank:,} numbers of each of {columns:,} columns",
        "Write them to a folder as they come, with `pca(output=...)` or `beam-sketch project`.",
    )


@dataclass(frozen=True)
class _Projector:
    """Stores the vectors of a piece, in parts of bounded size.

    Attributes:
        stride: more than any piece's `first`, so that no two parts get one number.
    """

    scratch: Scratch
    folder: str | None
    basis: Basis
    names: pa.Array | None
    stride: int

    def __call__(self, piece: Partition | PanelGroup) -> Sums:
        """The fields of `Projected`. A group is normalised already."""
        total, labels = Sums(([], 0, 0, 0, 0.0)), piece.columns()
        is_seen = np.zeros(len(self.basis.rows) + 1, bool)
        is_raw = isinstance(piece, Partition)
        panels = panels_of(piece, self.basis.normalized) if is_raw else piece.panels()  # type: ignore[arg-type, union-attr]
        for index, batch in enumerate(_batches(panels, self.basis.vectors.shape[1])):
            projected, lacking = zip(*map(self.basis.project, batch), strict=True)
            vectors = np.concatenate(projected) if len(batch) > 1 else projected[0]
            squares = np.einsum("ij,ij->j", vectors, vectors)
            ids = labels.ids(np.concatenate([panel.columns for panel in batch]))
            table = vector_table("col", ids, vectors, self.names)
            part = self._store(table, piece.first + index * self.stride)
            total += [part], len(table), sum(map(len, batch)), sum(lacking), squares
            for panel in batch:
                is_seen[self.basis.match.lines_of(panel.rows)] = True
        return Sums((*total, is_seen))

    def _store(self, table: pa.Table, number: int) -> Any:
        if self.folder is None:
            return self.scratch.put([table])[0]
        return model_folder.stage_vectors(self.folder, "columns", number, table)


def _batches(panels: Iterable[Panel], rank: int) -> Iterator[list[Panel]]:
    """Cuts large panels and joins small ones, so that each batch's vectors are a part."""
    batch: list[Panel] = []
    for panel in panels:
        for some in column_slices(panel, rank):
            if batch and rank * sum(len(one.columns) for one in (*batch, some)) > SLICE_NUMBERS:
                yield batch
                batch = []
            batch.append(some)
    if batch:
        yield batch


# Its facts, and the vectors unless they were stored.
Projection = tuple[Info, pa.Table | None]


def project_columns(
    engine: Engine,
    pieces: Sequence[Partition | PanelGroup],
    basis: Basis,
    reading: Reading | None,
    to: Destination | None,
) -> Projected:
    folder, stride = to.folder if to else None, max(piece.first for piece in pieces) + 1
    projector = _Projector(engine.scratch, folder, basis, reading and reading.names(1), stride)
    return Projected(*engine.fold("projecting", pieces, partial(Summing, projector)))


@dataclass(frozen=True)
class Projecting:
    """The program that gives the facts of a projection and, without a destination, its table.

    Attributes:
        model: the checksum of the model, for the record.
        keep_empty: give a vector to each column that the input declares.
    """

    basis: Handle
    model: str | None = None
    to: Destination | None = None
    keep_empty: bool = False

    def first_fold(self, scratch: Scratch) -> Partitioner:
        return Partitioner(scratch)

    def run(
        self, engine: Engine, total: Partitioned, reading: Reading | None
    ) -> Projection | Commit[Projection]:
        summary = total.summary
        if not summary.records or summary.text is None:
            raise empty_matrix_error(summary.skipped)
        basis: Basis = self.basis.get().for_input(summary.text[0], reading)
        if self.keep_empty and reading and reading.shape[1]:
            total = with_empty_columns(engine, total)
        done = project_columns(engine, partitions_of(engine, total), basis, reading, self.to)
        if not done.cells:
            raise empty_matrix_error(summary.skipped)
        if done.lacking == done.cells:
            raise no_shared_row_error(done.cells)
        is_seen, absent = done.is_seen[: basis.rows.fitted], basis.match.absent
        weights = basis.weights if absent is None else None
        said = list(basis.match.doubts)
        said += doubts.of_unmatched_rows(weights, is_seen, done.lacking, done.cells)
        if basis.normalize is not None and engine.once(lambda: doubts.look_normalized(total)):
            said.append(doubts.normalized_twice(basis.normalize, reading))
        info = {
            "model": self.model,
            "rank": len(done.squares),
            "columns": done.columns,
            "input_entries": done.cells,
            "unknown_row_entries": done.lacking,
            "absent_rows": int((~is_seen).sum()) if absent is None else absent,
            "empty_vector": (-basis.offset).tolist(),
            "warnings": [*said, *doubts.of_empty_columns(reading, done.columns)],
            "skipped_records": summary.skipped,
            "input": reading and reading.as_dict(),
        }
        if self.to is None:
            return info, done.table()
        return Commit(partial(_publish, self.to, info, done.parts))


def _publish(to: Destination, info: Info, parts: list[Listing]) -> Projection:
    return model_folder.commit_vectors(to.folder, PROJECTION, info, parts, to.overwrite), None
