"""The first pass: row norms, and whatever else a method needs, by a combine."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam

from beam_sketch.core.blocks import Source
from beam_sketch.core.norms import NORM_SHARDS, refuse_too_many_rows
from beam_sketch.core.survey import Needs, Survey, Surveyor, add_surveys, collect_survey
from beam_sketch.transforms import windows
from beam_sketch.transforms.convert import ToSources
from beam_sketch.transforms.fold import FoldFn
from beam_sketch.transforms.gather import CombineShards


class _SurveyFn(FoldFn):
    def __init__(self, needs: Needs, eager: bool) -> None:
        super().__init__("norms", rows_only=needs.rows_only, eager=eager)
        self._needs = needs

    def process(
        self,
        source: Source,
        window: Any = beam.DoFn.WindowParam,
        timestamp: Any = beam.DoFn.TimestampParam,
    ) -> Iterator[tuple[int, Survey]]:
        yield from self.fold(source, window, timestamp, lambda: lambda: Surveyor(self._needs))

    def results(self, folders: list[Surveyor]) -> Iterator[tuple[int, Survey]]:
        survey = collect_survey(folders)
        folders.clear()  # their tables are the largest thing in memory
        return survey.shards()


class AddSurveysFn(beam.CombineFn):
    """Holds surveys until the newer outweigh the first, so that each id is sorted a few times."""

    def create_accumulator(self) -> list[Survey]:
        return []

    def add_input(self, held: list[Survey], survey: Survey) -> list[Survey]:
        held.append(survey)
        if len(held) > 64 or sum(piece.nbytes for piece in held[1:]) > held[0].nbytes:
            return self.compact(held)
        return held

    def merge_accumulators(self, accumulators: Iterable[list[Survey]]) -> list[Survey]:
        merged: list[Survey] = []
        for held in accumulators:
            for survey in held:
                merged = self.add_input(merged, survey)
        return merged

    def compact(self, held: list[Survey]) -> list[Survey]:
        return [self.extract_output(held)] if held else held

    def extract_output(self, held: list[Survey]) -> Survey:
        survey = held[0] if len(held) == 1 else add_surveys(held)
        # Shards are even, so one that is clearly over its share fails the job early.
        refuse_too_many_rows(int(0.99 * NORM_SHARDS * len(survey.rows)))
        return survey

    def get_accumulator_coder(self) -> beam.coders.Coder:
        return beam.coders.registry.get_coder(list[Survey])


class SurveyMatrix(beam.PTransform):
    """Sources → shards of their `Survey`, which `add_surveys` puts together."""

    def __init__(self, needs: Needs) -> None:
        super().__init__()
        self._needs = needs

    def expand(self, sources: beam.PCollection) -> beam.PCollection:
        read = beam.ParDo(_SurveyFn(self._needs, windows.counts_elements(sources)))
        return sources | "Read" >> read | CombineShards(AddSurveysFn(), Survey)


def _pairs(survey: Survey) -> Iterator[tuple[Any, float]]:
    # Under --runtime_type_check, Beam uses up any iterator that is not a generator.
    yield from zip(survey.rows.ids.tolist(), survey.rows.values.tolist(), strict=True)


@beam.typehints.with_output_types(tuple[Any, float])
class ComputeRowNorms(beam.PTransform):
    """Entries → a pair `(row, L1 norm)` for each row that is not all zero, in each window.

    The norm adds up the magnitudes of the row's records. `SketchMatrix(row_norms=...)` takes
    the result.
    """

    def expand(self, entries: beam.PCollection) -> beam.PCollection:
        windows.refuse_endless_window(entries, "ComputeRowNorms")
        surveys = entries | ToSources() | SurveyMatrix(Needs(rows=True, labels=True))
        return surveys | "Pairs" >> beam.FlatMap(_pairs)
