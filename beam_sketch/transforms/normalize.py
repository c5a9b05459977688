"""`--normalize`, as a transform."""

from __future__ import annotations

from typing import Any

import apache_beam as beam

from beam_sketch.core.blocks import Source
from beam_sketch.core.errors import OptionError
from beam_sketch.core.normalizations import NORMALIZATIONS, Normalization, check_normalization
from beam_sketch.engine import windows
from beam_sketch.engine.intake import ToSources
from beam_sketch.engine.steps.column_groups import GroupColumns


@beam.typehints.with_output_types(Source)
class Normalize(beam.PTransform):
    """Entries → entries, for each window, with the records of each cell added up first.

    It takes the elements that `ToBlocks` takes, and any other transform here takes its output.

    Args:
        kind: "log1p" is log(1 + x). "lognorm" first scales each column to a sum of 10,000, as
            scanpy does. "tfidf" is scikit-learn's `TfidfTransformer`, with columns as documents.
    """

    def __init__(self, kind: Normalization) -> None:
        super().__init__()
        self._kind = check_normalization(kind)
        if kind is None:
            raise OptionError(f"Normalize needs a kind: one of {', '.join(NORMALIZATIONS)}.")

    def expand(self, entries: beam.PCollection) -> beam.PCollection:
        windows.refuse_endless_window(entries, "Normalize")
        return entries | ToSources() | GroupColumns(self._kind)

    def display_data(self) -> dict[str, Any]:
        return {"kind": self._kind}


def normalization_of(entries: beam.PCollection) -> Normalization | None:
    """The kind, if they come straight from `Normalize`."""
    step = entries.producer
    while step is not None and not isinstance(step.transform, Normalize):
        step = step.parent
    return None if step is None else step.transform._kind
