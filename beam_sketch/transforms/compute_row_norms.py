"""Row norms, for a later sketch that then needs one pass."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam

from beam_sketch.engine import windows
from beam_sketch.engine.intake import TakesEntries
from beam_sketch.engine.steps.first_pass import SurveyMatrix
from beam_sketch.sketching.survey import Needs, Survey


def _pairs(survey: Survey) -> Iterator[tuple[Any, float]]:
    # Under --runtime_type_check, Beam uses up any iterator that is not a generator.
    yield from zip(survey.rows.ids.tolist(), survey.rows.values.tolist(), strict=True)


@beam.typehints.with_output_types(tuple[Any, float])
class ComputeRowNorms(TakesEntries):
    """Entries → a pair `(row, L1 norm)` for each row that is not all zero, in each window.

    The norm adds up the magnitudes of the row's records. `SketchMatrix(row_norms=...)` takes
    the result, and then needs one pass.

    Args:
        columns: the names, or positions from 1, of the row, column and value of a table or record.

    Examples:
        >>> import apache_beam as beam
        >>> import beam_sketch as bs
        >>> entries = [("cat", 0, 2.0), ("cat", 1, -3.0)]
        >>> with beam.Pipeline("FnApiRunner") as p:
        ...     _ = p | beam.Create(entries) | bs.ComputeRowNorms() | beam.Map(print)
        ('cat', 5.0)
    """

    def __init__(
        self, label: str | None = None, *, columns: str | Sequence[str | int] | None = None
    ) -> None:
        super().__init__(columns, label)

    def expand(self, entries: beam.PCollection) -> beam.PCollection:
        windows.refuse_endless_window(entries, "ComputeRowNorms")
        surveys = self._sources(entries) | SurveyMatrix(Needs(rows=True, labels=True))
        return surveys | "Pairs" >> beam.FlatMap(_pairs)
