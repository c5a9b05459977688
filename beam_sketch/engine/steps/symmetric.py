"""The steps of a symmetric sketch: check the matrix, sample half of it, and mirror the sample."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import BoundedWindow
from apache_beam.utils.timestamp import Timestamp

from beam_sketch.core.blocks import Source
from beam_sketch.core.sketch_part import SketchPart
from beam_sketch.engine import windows
from beam_sketch.engine.fold import FoldFn
from beam_sketch.engine.gather import Gather
from beam_sketch.engine.steps.first_pass import SurveyMatrix
from beam_sketch.engine.steps.merging import FinishSketch, published
from beam_sketch.engine.steps.second_pass import SampleEntries
from beam_sketch.sketching.algorithm import sketch_sources
from beam_sketch.sketching.options import SketchOptions
from beam_sketch.sketching.plan import PlanPiece, plan_after_survey, plan_without_norms
from beam_sketch.sketching.survey import Survey, add_surveys
from beam_sketch.sketching.symmetry import Half, SymmetrySurvey, SymmetrySurveyor


class _SurveySymmetryFn(FoldFn):
    def process(
        self,
        source: Source,
        window: BoundedWindow = beam.DoFn.WindowParam,
        timestamp: Timestamp = beam.DoFn.TimestampParam,
    ) -> Iterator[SymmetrySurvey]:
        yield from self.fold(source, window, timestamp, lambda: SymmetrySurveyor)

    def results(self, folds: list[SymmetrySurveyor]) -> Iterator[SymmetrySurvey]:
        yield SymmetrySurvey.total([fold.total() for fold in folds])


def _checked(keyed: tuple[int, Iterable[SymmetrySurvey]]) -> SymmetrySurvey:
    return SymmetrySurvey.total(list(keyed[1])).checked()


def _plan(
    keyed: tuple[int, Iterable[Survey]], options: SketchOptions, found: Iterable[SymmetrySurvey]
) -> Iterator[PlanPiece]:
    for_half = SymmetrySurvey.total(list(found)).options_for_half(options)
    return plan_after_survey(for_half, add_surveys(list(keyed[1]))).pieces()


def _mirrored(half: SketchPart, found: Iterable[SymmetrySurvey]) -> SketchPart:
    return SymmetrySurvey.total(list(found)).mirrored(half)


def _if_only_diagonal(
    found: SymmetrySurvey, options: SketchOptions, window: BoundedWindow = beam.DoFn.WindowParam
) -> Iterator[SketchPart]:
    """A window in which nothing was sampled has no part to add its diagonal to."""
    if windows.window_key(window) is not None and not any(found.triangles):
        (empty,) = sketch_sources([], found.options_for_half(options))
        yield from published(found.mirrored(empty), windows.describe_window(window))


class SketchSymmetric(beam.PTransform):
    """Sources → the parts of a symmetric sketch, for windows that are whole and fire once."""

    def __init__(self, options: SketchOptions) -> None:
        super().__init__()
        self._options = options

    def expand(self, sources: beam.PCollection) -> beam.PCollection:
        options = self._options
        surveys = sources | "SurveySymmetry" >> beam.ParDo(_SurveySymmetryFn("symmetry"))
        found = surveys | Gather(SymmetrySurvey, large=True) | "Check" >> beam.Map(_checked)
        half = sources | "Half" >> beam.Map(Half).with_input_types(Any).with_output_types(Source)

        # The budget for the half is known only once the diagonal is counted.
        norms = half | SurveyMatrix(options.needs) | "Norms" >> Gather(Survey, large=True)
        rho = norms | "Plan" >> beam.FlatMap(_plan, options, beam.pvalue.AsIter(found))
        default = plan_without_norms(options, sharded=True)
        parts = half | SampleEntries(default, rho) | FinishSketch(default.terms, rho)

        mirrored = parts | "Mirror" >> beam.Map(_mirrored, beam.pvalue.AsIter(found))
        diagonals = found | "OnlyDiagonal" >> beam.FlatMap(_if_only_diagonal, options)
        return (mirrored, diagonals) | beam.Flatten()
