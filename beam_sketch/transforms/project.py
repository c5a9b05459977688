"""Gives new columns their vectors, in a batch or on a stream."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.typehints.row_type import RowTypeConstraint

from beam_sketch.components.basis import Basis, no_shared_row_error
from beam_sketch.components.model import Model, open_model
from beam_sketch.core.blocks import Block, Source, is_text
from beam_sketch.core.errors import DataError, OptionError
from beam_sketch.engine import windows
from beam_sketch.engine.intake import TakesEntries
from beam_sketch.engine.monitor import count
from beam_sketch.engine.steps.column_groups import GroupColumns, is_one_batch
from beam_sketch.engine.steps.input_readings import InputReadings
from beam_sketch.files import filesystem
from beam_sketch.inputs.reading import Reading
from beam_sketch.passes.columns.whole_columns import LabelledPanel

_PANE_SHARDS = 16
_TALLY = "tally"


def _basis_of(model: Model) -> Basis:
    return Basis.of(model.rows, model.info)


class _ProjectFn(beam.DoFn):
    """Blocks of whole columns → rows. `source` is a `Basis`, a folder, or None for a side input."""

    def __init__(self, source: Any, checksum: str | None, col_type: type | None) -> None:
        self._source, self._checksum, self._col_type = source, checksum, col_type

    def setup(self) -> None:
        self._basis: Basis | None = None

    def _loaded(self, bases: Iterable[Basis], readings: Iterable[Reading]) -> Basis:
        basis = self._source
        if basis is None:
            if len(given := list(bases)) != 1:
                raise DataError(f"Project needs one model, and was given {len(given)}.")
            basis = given[0]
        elif isinstance(basis, str):
            model = open_model(basis)
            if self._checksum not in (None, model.info["checksum"]):
                raise DataError(
                    f"the model in {basis} was replaced after the job began, so its workers would "
                    "disagree. Start the job again, and keep each model in a folder of its own."
                )
            basis = _basis_of(model)
        read = list(readings)
        return basis.for_names(read[0].names(0) if len(read) == 1 else None)

    def process(
        self, source: Source, bases: Iterable[Basis] = (), readings: Iterable[Reading] = ()
    ) -> Iterator[Any]:
        self._basis = self._basis or self._loaded(bases, readings)
        for block in filter(len, source.blocks()):
            yield from self._rows(self._basis, block)

    def _rows(self, basis: Basis, block: Block) -> Iterator[Any]:
        basis.require_ids(is_text(block.row))
        if self._col_type and is_text(block.col) != (self._col_type is str):
            raise DataError(
                f"the col ids are not of type {self._col_type.__name__}. Change col_type."
            )
        whole = LabelledPanel.of(block)
        with whole.labelled_errors():
            vectors, lacking = basis.project(basis.normalized(whole.panel))
        count("columns_projected", len(vectors))
        count("unknown_row_entries", lacking)
        yield beam.pvalue.TaggedOutput(_TALLY, (len(block), lacking))
        ids = whole.columns.ids(whole.panel.columns).to_pylist()
        for col, vector in zip(ids, vectors.astype(np.float32).tolist(), strict=True):
            yield beam.Row(col=col, vector=vector)


def _add(tallies: Iterable[tuple[int, int]]) -> tuple[int, int]:
    cells, lacking = np.sum([(0, 0), *tallies], axis=0).tolist()
    return cells, lacking


def _require_shared_row(cells: int, lacking: int) -> None:
    if cells and cells == lacking:
        raise no_shared_row_error(cells)


class Project(TakesEntries):
    """Entries → Beam rows `col, vector`: one for each column of each window and pane.

    It takes the elements that `ToBlocks` takes, and normalises them as the model's were. Entries
    in rows that the model lacks go to the counter `unknown_row_entries`.

    Args:
        model: a folder, a `Model`, or the output of `FitComponents`.
        col_type: `int` or `str`, for sinks that need a schema with concrete types.
        columns: the names, or positions from 1, of the row, column and value of a table or record.

    Examples:
        >>> import apache_beam as beam
        >>> import beam_sketch as bs
        >>> model = bs.pca([[1.0, 2, 3], [0, 0, 0]], 1)
        >>> with beam.Pipeline("FnApiRunner") as p:
        ...     _ = p | beam.Create([(0, "new", 5.0)]) | bs.Project(model) | beam.Map(print)
        Row(col='new', vector=[3.0])
    """

    def __init__(
        self,
        model: Any,
        *,
        col_type: type | None = None,
        columns: str | Sequence[str | int] | None = None,
    ) -> None:
        super().__init__(columns)
        if not isinstance(model, str | os.PathLike | Model | beam.PCollection):
            raise OptionError(
                "model must be a folder, a Model or the output of FitComponents, and not "
                f"{type(model).__name__}."
            )
        if col_type not in (None, int, str):
            raise OptionError(f"col_type must be int or str, not {col_type!r}.")
        self._model, self._col_type = model, col_type

    def _source(self) -> tuple[Any, str | None]:
        if isinstance(self._model, beam.PCollection):
            return None, None
        if isinstance(self._model, Model):
            return _basis_of(self._model), None
        folder = filesystem.absolute(self._model)
        if filesystem.is_remote(folder):  # the launcher may have no access
            return folder, None
        return folder, open_model(self._model, check_columns=True).info["checksum"]

    def expand(self, entries: beam.PCollection) -> beam.PCollection:
        windows.refuse_endless_window(entries, "Project")
        source, checksum = self._source()
        sources, sides = self._sources(entries), {}
        if source is None:
            sides["bases"] = beam.pvalue.AsIter(self._model | "Basis" >> beam.Map(_basis_of))
        whole = sources | GroupColumns(None, _PANE_SHARDS)
        if is_one_batch(sources):
            sides["readings"] = beam.pvalue.AsIter(whole | InputReadings())
        project = beam.ParDo(_ProjectFn(source, checksum, self._col_type), **sides)
        rows, tallies = whole | "Multiply" >> project.with_outputs(_TALLY, main="rows")
        if is_one_batch(sources):
            tallies | "Add" >> beam.CombineGlobally(_add) | beam.MapTuple(_require_shared_row)
        fields = [("col", self._col_type or Any), ("vector", Sequence[float])]
        schema = RowTypeConstraint.from_fields(fields)
        return rows | "Rows" >> beam.Map(lambda row: row).with_output_types(schema)

    def display_data(self) -> dict[str, Any]:
        model = self._model
        return {"model": os.fspath(model)} if isinstance(model, str | os.PathLike) else {}
