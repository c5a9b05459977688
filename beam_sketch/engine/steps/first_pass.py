"""The first pass: row norms by a combine, and from them the plan, which holds ρ."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import BoundedWindow
from apache_beam.utils.timestamp import Timestamp

from beam_sketch.core.blocks import Source
from beam_sketch.core.errors import OptionError
from beam_sketch.core.norms import NORM_SHARDS, Norms, add_norms, refuse_too_many_rows
from beam_sketch.engine import windows
from beam_sketch.engine.fold import FoldFn
from beam_sketch.engine.gather import CombineShards, Gather, combined_in_part
from beam_sketch.engine.monitor import count
from beam_sketch.inputs.norms_file import norms_from_pairs, read_norms
from beam_sketch.sketching.options import SketchOptions
from beam_sketch.sketching.plan import PlanPiece, plan_after_survey, plan_one_pass
from beam_sketch.sketching.survey import (
    Needs,
    Survey,
    Surveyor,
    Totals,
    add_surveys,
    collect_survey,
)


class _SurveyFn(FoldFn):
    def __init__(self, needs: Needs, eager: bool) -> None:
        super().__init__("norms", rows_only=needs.rows_only, eager=eager)
        self._needs = needs

    def process(
        self,
        source: Source,
        window: BoundedWindow = beam.DoFn.WindowParam,
        timestamp: Timestamp = beam.DoFn.TimestampParam,
    ) -> Iterator[tuple[int, Survey]]:
        yield from self.fold(source, window, timestamp, lambda: lambda: Surveyor(self._needs))

    def results(self, folds: list[Surveyor]) -> Iterator[tuple[int, Survey]]:
        survey = collect_survey(folds)
        folds.clear()  # their tables are the largest thing in memory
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
        surveys = combined_in_part(sources | "Read" >> read, AddSurveysFn(), Survey)
        return surveys | CombineShards(AddSurveysFn(), Survey)


class ComputePlan(beam.PTransform):
    """Shards of a `Survey` → pieces of the plan."""

    def __init__(self, options: SketchOptions, sharded: bool) -> None:
        super().__init__()
        self._options, self._sharded = options, sharded

    def expand(self, surveys: beam.PCollection) -> beam.PCollection:
        solve = beam.FlatMap(_plan_pieces, self._options, self._sharded)
        return surveys | Gather(Survey, large=True) | "Solve" >> solve.with_output_types(PlanPiece)


def _plan_pieces(
    keyed: tuple[int, Iterable[Survey]], options: SketchOptions, sharded: bool
) -> Iterator[PlanPiece]:
    survey = add_surveys(list(keyed[1]))
    count("rows", len(survey.rows))
    if options.two_pass:
        return plan_after_survey(options, survey, sharded).pieces()
    return plan_one_pass(options, survey.rows, sharded).pieces()


def _as_shards(norms: Norms) -> Iterator[tuple[int, Survey]]:
    return Survey(Totals(), replace(norms, labels=None), add_norms([])).shards()


def given_surveys(row_norms: Any, entries: beam.PCollection) -> beam.PCollection:
    """Norms from a path, from memory or from a PCollection of pairs, as shards of a `Survey`."""
    if isinstance(row_norms, beam.PCollection):
        _check_windows(row_norms, entries)
        batches = row_norms | "BatchNorms" >> beam.BatchElements(1 << 15, 1 << 15)
        norms = batches | "CheckNorms" >> beam.Map(norms_from_pairs)
    else:
        norms = entries.pipeline | "GivenNorms" >> beam.Create([row_norms], reshuffle=False)
        if isinstance(row_norms, str):
            norms |= "ReadNorms" >> beam.Map(read_norms)
    return norms | "ShardNorms" >> beam.FlatMap(_as_shards) | CombineShards(AddSurveysFn(), Survey)


def _check_windows(norms: beam.PCollection, entries: beam.PCollection) -> None:
    windowing = norms.windowing
    if windows.is_global(norms):
        usable = norms.is_bounded
    else:
        fires_once = norms.is_bounded or not windowing.allowed_lateness.micros
        usable = fires_once and windowing.windowfn == entries.windowing.windowfn
    if not usable or windowing.windowfn.is_merging() or not windows.has_default_trigger(norms):
        raise OptionError(
            "row_norms must give one set of norms for a window. Give a bounded PCollection in the "
            "global window, or one in the same fixed or sliding windows as the entries, with the "
            "default trigger and no allowed lateness."
        )
