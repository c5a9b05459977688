"""The sampling pass: each bundle's entries become one reservoir, sent on in shards."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import BoundedWindow
from apache_beam.utils.shared import Shared
from apache_beam.utils.timestamp import Timestamp

from beam_sketch.core.blocks import Source
from beam_sketch.engine import windows
from beam_sketch.engine.fold import FoldFn
from beam_sketch.engine.gather import as_iterable, combined_in_part
from beam_sketch.engine.monitor import count
from beam_sketch.sketching.floor import (
    Standing,
    floor_from_standings,
    is_floor_worth_a_pass,
    merged_standings,
    standing_of,
)
from beam_sketch.sketching.laws import Rank
from beam_sketch.sketching.plan import Plan, PlanPiece, Terms, join_plan
from beam_sketch.sketching.reservoir import Reservoir
from beam_sketch.sketching.sampler import Sampler


def _merged(samplers: list[Sampler]) -> Reservoir:
    reservoir = samplers.pop().reservoir
    while samplers:
        reservoir = reservoir.merged(samplers.pop().reservoir)
    return reservoir


class _SampleFn(FoldFn):
    """`default` is the plan wherever none is broadcast."""

    def __init__(
        self, name: str, default: Plan, eager: bool = False, is_pruned_later: bool = False
    ) -> None:
        super().__init__(name, eager=eager)
        self._default, self._is_pruned_later = default, is_pruned_later
        self._shared = Shared()

    def process(
        self,
        source: Source,
        pieces: Any = (),
        floors: Iterable[Rank] = (),
        window: BoundedWindow = beam.DoFn.WindowParam,
        timestamp: Timestamp = beam.DoFn.TimestampParam,
    ) -> Iterator[Any]:
        def prepare() -> Callable[[], Sampler] | None:
            plan = self._plan(pieces)
            if not self.is_needed(plan.terms):
                return None
            floor = max(floors, default=-math.inf)
            return functools.partial(Sampler, plan, windows.window_key(window), floor)

        yield from self.fold(source, window, timestamp, prepare)

    def _plan(self, pieces: Iterable[PlanPiece]) -> Plan:
        """Joined once for a process: runners fetch a side input anew for every bundle."""
        for first in pieces:
            return self._shared.acquire(lambda: join_plan(pieces), tag=first.token)
        return self._default

    def is_needed(self, terms: Terms) -> bool:
        return True

    def results(self, folds: list[Sampler]) -> Iterator[Any]:
        for shard in _merged(folds).shards():
            count("candidates_drawn", len(shard))
            if not self._is_pruned_later:
                count("candidates_emitted", len(shard))
            yield shard.shard, shard


class _RankFn(_SampleFn):
    def is_needed(self, terms: Terms) -> bool:
        return is_floor_worth_a_pass(terms)

    def results(self, folds: list[Sampler]) -> Iterator[Any]:
        yield 0, standing_of(_merged(folds))


class _MergeStandingsFn(beam.CombineFn):
    def create_accumulator(self) -> list[Standing]:
        return []

    def add_input(self, held: list[Standing], standing: Standing) -> list[Standing]:
        return [*held, standing]

    def merge_accumulators(self, accumulators: Iterable[list[Standing]]) -> list[Standing]:
        return [standing for held in accumulators for standing in held]

    def extract_output(self, held: list[Standing]) -> Standing:
        return merged_standings(held)


def _by_shard(standings: beam.PCollection) -> beam.PCollection:
    fewer = combined_in_part(standings, _MergeStandingsFn(), Standing)
    return fewer | "Standings" >> beam.GroupByKey()


def _floor(_: int, standings: Iterable[Standing]) -> Rank:
    return floor_from_standings(standings)


def _standing(shard: int, reservoir: Reservoir) -> tuple[int, Standing]:
    return shard, standing_of(reservoir)


def _shard_floor(shard: int, standings: Iterable[Standing]) -> tuple[int, Any]:
    return shard, floor_from_standings(standings)


def _pruned(
    shard: int, reservoir: Reservoir, floors: Iterable[tuple[int, Any]] = ()
) -> tuple[int, Reservoir]:
    reservoir = reservoir.above(dict(floors)[shard])
    count("candidates_emitted", len(reservoir))
    return shard, reservoir


class _PruneReservoirs(beam.PTransform):
    """One pass learns the floor only at its end. Reservoirs wait for it, and then shrink."""

    def expand(self, reservoirs: beam.PCollection) -> beam.PCollection:
        report = beam.MapTuple(_standing).with_output_types(tuple[int, Any])
        standings = _by_shard(reservoirs | "Report" >> report)
        floors = standings | "Floor" >> beam.MapTuple(_shard_floor)
        return reservoirs | "Prune" >> beam.MapTuple(_pruned, beam.pvalue.AsIter(floors))


class SampleEntries(beam.PTransform):
    """Sources → `(shard, Reservoir)`, once for each bundle, shard and window."""

    def __init__(self, default: Plan, pieces: Any) -> None:
        super().__init__()
        self._default, self._pieces = default, pieces

    def expand(self, sources: beam.PCollection) -> beam.PCollection:
        options = self._default.terms.options
        pieces = as_iterable(self._pieces)
        floors: Any = ()
        if options.two_pass and not options.replace:
            rank = beam.ParDo(_RankFn("threshold", self._default), pieces, ())
            standings = _by_shard(sources | "Rank" >> rank.with_output_types(tuple[int, Any]))
            floors = beam.pvalue.AsIter(standings | "Floor" >> beam.MapTuple(_floor))
        prunes = not options.two_pass and windows.is_settled(sources)
        sample = _SampleFn("sampling", self._default, windows.counts_elements(sources), prunes)
        draw = beam.ParDo(sample, pieces, floors).with_output_types(tuple[int, Reservoir])
        reservoirs = sources | "Draw" >> draw
        return reservoirs | "Thin" >> _PruneReservoirs() if prunes else reservoirs
