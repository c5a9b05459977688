"""`--normalize`, as a transform."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar

import apache_beam as beam

from beam_sketch.core.blocks import Source
from beam_sketch.core.errors import OptionError
from beam_sketch.core.normalizations import NORMALIZATIONS, Normalization, check_normalization
from beam_sketch.engine import windows
from beam_sketch.engine.intake import TakesEntries, ToSources
from beam_sketch.engine.steps.column_groups import GroupColumns

T = TypeVar("T")


@beam.typehints.with_output_types(Source)
class Normalize(TakesEntries):
    """Entries → entries, for each window, with the records of each cell added up first.

    It takes the elements that `ToBlocks` takes, and any other transform here takes its output.

    Args:
        kind: "log1p" is log(1 + x). "lognorm" first scales each column to a sum of 10,000, as
            scanpy does. "tfidf" is scikit-learn's `TfidfTransformer`, with columns as documents.
        columns: the names, or positions from 1, of the row, column and value of a table or record.

    Examples:
        >>> import apache_beam as beam
        >>> import beam_sketch as bs
        >>> with beam.Pipeline("FnApiRunner") as p:
        ...     logs = p | beam.Create([(0, 0, 1.0), (0, 0, 2.0)]) | bs.Normalize("log1p")
        ...     _ = logs | bs.ToEntries() | beam.Map(lambda entry: print(round(entry.value, 3)))
        1.386
    """

    def __init__(
        self, kind: Normalization, *, columns: str | Sequence[str | int] | None = None
    ) -> None:
        super().__init__(columns)
        self._kind = check_normalization(kind)
        if kind is None:
            raise OptionError(f"Normalize needs a kind: one of {', '.join(NORMALIZATIONS)}.")

    def expand(self, entries: beam.PCollection) -> beam.PCollection:
        windows.refuse_endless_window(entries, "Normalize")
        return self._sources(entries) | GroupColumns(self._kind)

    def display_data(self) -> dict[str, Any]:
        return {"kind": self._kind}


def made_by(entries: beam.PCollection, kind: type[T]) -> T | None:
    """The transform of that kind that the entries come straight from, if there is one."""
    step = entries.producer
    while step is not None and not isinstance(step.transform, kind):
        if isinstance(step.transform, ToSources):
            return made_by(step.inputs[0], kind)
        step = step.parent
    return None if step is None else step.transform


def normalization_of(entries: beam.PCollection) -> Normalization | None:
    """The kind, if they come straight from `Normalize`."""
    normalize = made_by(entries, Normalize)
    return None if normalize is None else normalize._kind
