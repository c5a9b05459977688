"""Makes the plan, which holds ρ, on one worker, for a side input to carry to all."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam

from beam_sketch.core.errors import OptionError
from beam_sketch.core.norms import Norms, add_norms
from beam_sketch.core.options import SketchOptions
from beam_sketch.core.plan import PlanPiece, plan_after_survey, plan_one_pass
from beam_sketch.core.survey import Survey, Totals, add_surveys
from beam_sketch.formats.norms_file import norms_from_pairs, read_norms
from beam_sketch.transforms import windows
from beam_sketch.transforms.gather import CombineShards, Gather
from beam_sketch.transforms.monitor import count
from beam_sketch.transforms.norms import AddSurveysFn


class ComputePlan(beam.PTransform):
    """Shards of a `Survey` → pieces of the plan."""

    def __init__(self, options: SketchOptions, sharded: bool) -> None:
        super().__init__()
        self._options, self._sharded = options, sharded

    def expand(self, surveys: beam.PCollection) -> beam.PCollection:
        solve = beam.FlatMap(_plan_pieces, self._options, self._sharded)
        return surveys | Gather(Survey) | "Solve" >> solve.with_output_types(PlanPiece)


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
