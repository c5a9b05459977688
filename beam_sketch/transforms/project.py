"""Gives new columns their vectors, in a batch or on a stream."""

from __future__ import annotations

import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import apache_beam as beam
import numpy as np
from apache_beam.typehints.row_type import RowTypeConstraint
from numpy.typing import NDArray

from beam_sketch.components.as_fitted import Fitted, require_read_as_fitted
from beam_sketch.components.basis import Basis
from beam_sketch.components.doubts import of_unmatched_rows, warn
from beam_sketch.components.matching import (
    Match,
    ModelRows,
    Renumbered,
    match_rows,
    no_shared_row_error,
)
from beam_sketch.components.model import Model, basis_of, open_model
from beam_sketch.core.blocks import Block, Source, is_text
from beam_sketch.core.errors import DataError, OptionError
from beam_sketch.core.normalizations import Normalization
from beam_sketch.engine import windows
from beam_sketch.engine.bad_records import BAD, as_bad_records, bad_record
from beam_sketch.engine.intake import TakesEntries, ToSources
from beam_sketch.engine.monitor import count
from beam_sketch.engine.steps.column_groups import GroupColumns, is_one_batch
from beam_sketch.files import filesystem
from beam_sketch.inputs.reading import Reading, origin_of
from beam_sketch.passes.columns.normalization import FAULTS, undefined_cells
from beam_sketch.passes.columns.panels import Panel, panel_of
from beam_sketch.passes.columns.products import column_slices
from beam_sketch.passes.columns.whole_columns import LabelledPanel
from beam_sketch.passes.folds import Sums, add_up

_PANE_SHARDS = 16
_TALLY = "tally"
T = TypeVar("T")


@dataclass(frozen=True)
class _Rows:
    """What it takes to match an input with a model. It is far smaller than the vectors."""

    fitted: Fitted
    known: ModelRows
    weights: NDArray[np.float32]


def _rows_of(model: Model) -> _Rows:
    basis = basis_of(model)
    return _Rows(Fitted.of(model.info.get("input")), basis.rows, basis.weights)


class _Part(Generic[T]):
    """The part of a model that one step needs: held, read from a folder, or a side input."""

    def __init__(self, model: Any, checksum: str | None, part_of: Callable[[Model], T]) -> None:
        self._folder = model if isinstance(model, str) else None
        self._checksum, self._part_of = checksum, part_of
        self._part = part_of(model) if isinstance(model, Model) else None

    def get(self, side: Iterable[T]) -> T:
        if self._part is None:
            self._part = self._loaded(side)
        return self._part

    def _loaded(self, side: Iterable[T]) -> T:
        if self._folder is None:
            if len(given := list(side)) != 1:
                raise DataError(f"Project needs one model, and was given {len(given)}.")
            return given[0]
        model = open_model(self._folder)
        if self._checksum not in (None, model.info["checksum"]):
            raise DataError(
                f"the model in {self._folder} was replaced after the job began, so its workers "
                "would disagree. Start the job again, and keep each model in a folder of its own."
            )
        return self._part_of(model)


class _MatchFn(beam.DoFn):
    """Gives each file's named rows the model's ids, so that files may differ in their order."""

    def __init__(self, rows: _Part[_Rows], sets_aside: bool) -> None:
        self._rows, self._sets_aside = rows, sets_aside
        self._last: tuple[Reading, Match] | None = None

    def process(self, source: Source, side: Iterable[_Rows] = ()) -> Iterator[Any]:
        if (origin := origin_of(source)) is None:
            yield source
            return
        rows = self._rows.get(side)
        try:
            match = self._match(rows, origin)
        except DataError as error:
            if not self._sets_aside:
                raise DataError(f"{origin.taken[0]}: {error}") from None
            yield bad_record(origin.taken[0], 0, "", str(error))
            return
        is_as_known = match.is_identity or not origin.has_names(0)
        yield source if is_as_known else Renumbered(source, rows.known.ids, match)

    def _match(self, rows: _Rows, origin: Reading) -> Match:
        if self._last is None or self._last[0] != origin:
            require_read_as_fitted(rows.fitted, rows.known, origin)
            self._last = origin, match_rows(rows.known, origin.text[0], origin)
            for doubt in self._last[1].doubts:
                warn(f"{origin.taken[0]}: {doubt}")
        return self._last[1]


class _ProjectFn(beam.DoFn):
    """Blocks of whole columns → rows, and what they add to the tally of a batch."""

    def __init__(self, basis: _Part[Basis], col_type: type | None, sets_aside: bool) -> None:
        self._basis, self._col_type, self._sets_aside = basis, col_type, sets_aside
        self._by_kind: dict[bool, Basis] = {}

    def process(self, source: Source, side: Iterable[Basis] = ()) -> Iterator[Any]:
        for block in filter(len, source.blocks()):
            if (has_text := is_text(block.row)) not in self._by_kind:
                self._by_kind[has_text] = self._basis.get(side).for_input(has_text)
            yield from self._rows(self._by_kind[has_text], block)

    def _rows(self, basis: Basis, block: Block) -> Iterator[Any]:
        if self._col_type and is_text(block.col) != (self._col_type is str):
            raise DataError(
                f"the col ids are not of type {self._col_type.__name__}. Change col_type."
            )
        whole = LabelledPanel.of(block)
        panel = whole.panel
        if self._sets_aside and basis.normalize in FAULTS:
            panel = yield from _without_undefined(whole, basis.normalize)
        with whole.labelled_errors():
            panel = basis.normalized(panel)
        is_seen = np.zeros(len(basis.rows) + 1, bool)
        is_seen[basis.match.lines_of(panel.rows)] = True
        for some in column_slices(panel, len(basis.offset)):
            vectors, lacking = basis.project(some)
            count("columns_projected", len(vectors))
            count("unknown_row_entries", lacking)
            yield beam.pvalue.TaggedOutput(_TALLY, (is_seen, lacking, len(some)))
            ids = whole.columns.ids(some.columns).to_pylist()
            for col, vector in zip(ids, vectors.astype(np.float32), strict=True):
                yield beam.Row(col=col, vector=vector.tolist())


def _without_undefined(whole: LabelledPanel, kind: Normalization) -> Generator[Any, None, Panel]:
    """Yields a bad record for each column that cannot be normalised, and returns the others."""
    panel = whole.panel
    if not len(cells := np.flatnonzero(undefined_cells(panel, kind))):
        return panel
    bad, firsts = np.unique(panel.col[cells], return_index=True)
    ids = whole.columns.ids(panel.columns[bad]).to_pylist()
    for col, value in zip(ids, panel.value[cells[firsts]], strict=True):
        yield bad_record("Project", 0, f"column {col!r}", f"a cell {FAULTS[kind].format(value)}")
    return panel_of(panel.block().take(~np.isin(panel.col, bad)))[0]


def _add(tallies: Iterable[tuple[Any, ...]]) -> tuple[Any, ...]:
    return tuple(add_up([Sums(), *tallies]))


def _judge(tally: tuple[Any, ...], rows: _Part, side: Iterable[_Rows] = ()) -> None:
    if not tally:
        return
    (is_seen, lacking, cells), weights = tally, rows.get(side).weights
    if cells and cells == lacking:
        raise no_shared_row_error(cells)
    count("absent_rows", int((~is_seen[: len(weights)]).sum()))
    for doubt in of_unmatched_rows(weights, is_seen[: len(weights)], lacking, cells):
        warn(doubt)


class Project(TakesEntries):
    """Entries → Beam rows `col, vector`: one for each column of each window and pane.

    It takes the elements that `ToBlocks` takes, and normalises and scales them as the model's were.
    Rows are matched as by `Model.transform`, each file's by its own names. Entries in rows that the
    model lacks go to the counter `unknown_row_entries`. Files must be read as the model's were, as
    by `ReadMatrix(path, **model.read_options)`, and are refused otherwise. Under
    `with_exception_handling` such a file is a bad record, as is a column that cannot be normalised.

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
        self.with_output_types(self._schema())

    def _checked_model(self) -> tuple[Any, str | None]:
        """A folder is made absolute, and comes with its checksum."""
        if isinstance(self._model, beam.PCollection | Model):
            return self._model, None
        folder = filesystem.absolute(self._model)
        if filesystem.is_remote(folder):  # the launcher may have no access
            return folder, None
        return folder, open_model(self._model, check_columns=True).info["checksum"]

    def expand(self, entries: beam.PCollection) -> beam.PCollection:
        return self._projected(self._sources(entries), sets_aside=False)[0]

    def expand_with_bad_records(self, elements: Any) -> tuple[beam.PCollection, beam.PCollection]:
        sources, unread = elements | "SetAside" >> ToSources(self._rules)
        rows, *refused = self._projected(sources, sets_aside=True)
        return rows, (unread, *map(as_bad_records, refused)) | "BadRecords" >> beam.Flatten()

    def _projected(self, sources: beam.PCollection, sets_aside: bool) -> list[beam.PCollection]:
        """The rows, and the bad records of two steps."""
        windows.refuse_endless_window(sources, "Project")
        model, checksum = self._checked_model()
        known, basis = _Part(model, checksum, _rows_of), _Part(model, checksum, basis_of)
        known_side, basis_side = [], []
        if isinstance(model, beam.PCollection):
            known_side = [beam.pvalue.AsIter(model | "KnownRows" >> beam.Map(_rows_of))]
            basis_side = [beam.pvalue.AsIter(model | "Basis" >> beam.Map(basis_of))]
        match = beam.ParDo(_MatchFn(known, sets_aside), *known_side)
        matched, unfit = sources | "Match" >> match.with_outputs(BAD, main="sources")
        matched.element_type = Source
        project = beam.ParDo(_ProjectFn(basis, self._col_type, sets_aside), *basis_side)
        whole = matched | GroupColumns(None, _PANE_SHARDS)
        rows, tallies, bad = whole | "Multiply" >> project.with_outputs(_TALLY, BAD, main="rows")
        if is_one_batch(sources):
            tallies | "Add" >> beam.CombineGlobally(_add) | beam.Map(_judge, known, *known_side)
        rows |= "Rows" >> beam.Map(lambda row: row).with_output_types(self._schema())
        return [rows, unfit, bad]

    def _schema(self) -> RowTypeConstraint:
        fields = [("col", self._col_type or Any), ("vector", Sequence[float])]
        return RowTypeConstraint.from_fields(fields)

    def display_data(self) -> dict[str, Any]:
        model = self._model
        return {"model": os.fspath(model)} if isinstance(model, str | os.PathLike) else {}
