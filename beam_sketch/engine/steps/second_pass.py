"""The sampling pass: each bundle's entries become one reservoir, sent on in shards."""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.utils.shared import Shared

from beam_sketch.core.blocks import Source
from beam_sketch.engine import windows
from beam_sketch.engine.fold import FoldFn
from beam_sketch.engine.gather import Gather
from beam_sketch.engine.monitor import count
from beam_sketch.sampling.floor import floor_from_histogram, is_floor_worth_a_pass, rank_histogram
from beam_sketch.sampling.plan import Plan, PlanPiece, Terms, join_plan
from beam_sketch.sampling.reservoir import Reservoir
from beam_sketch.sampling.sampler import Sampler


def _merged(samplers: list[Sampler]) -> Reservoir:
    reservoir = samplers.pop().reservoir
    while samplers:
        reservoir = reservoir.merged(samplers.pop().reservoir)
    return reservoir


class _SampleFn(FoldFn):
    """`default` is the plan wherever none is broadcast."""

    def __init__(self, name: str, default: Plan, eager: bool = False) -> None:
        super().__init__(name, eager=eager)
        self._default = default
        self._shared = Shared()

    def process(
        self,
        source: Source,
        pieces: Iterable[PlanPiece] = (),
        floors: Iterable[float] = (),
        window: Any = beam.DoFn.WindowParam,
        timestamp: Any = beam.DoFn.TimestampParam,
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

    def results(self, folders: list[Sampler]) -> Iterator[Any]:
        for shard in _merged(folders).shards():
            count("candidates_emitted", len(shard))
            yield shard.shard, shard


class _RankFn(_SampleFn):
    def is_needed(self, terms: Terms) -> bool:
        return is_floor_worth_a_pass(terms)

    def results(self, folders: list[Sampler]) -> Iterator[Any]:
        reservoir = _merged(folders)
        yield reservoir.terms, rank_histogram(reservoir)


def _floor(_: int, reports: Iterable[tuple[Terms, Counter[int]]]) -> float:
    total: Counter[int] = Counter()
    for terms, histogram in reports:  # noqa: B007
        total.update(histogram)
    return floor_from_histogram(total, terms)


class SampleEntries(beam.PTransform):
    """Sources → `(shard, Reservoir)`, once for each bundle, shard and window."""

    def __init__(self, default: Plan, pieces: beam.PCollection | None) -> None:
        super().__init__()
        self._default, self._pieces = default, pieces

    def expand(self, sources: beam.PCollection) -> beam.PCollection:
        options = self._default.terms.options
        pieces = () if self._pieces is None else beam.pvalue.AsIter(self._pieces)
        floors: Any = ()
        if options.two_pass and not options.replace:
            reports = sources | "Rank" >> beam.ParDo(
                _RankFn("threshold", self._default), pieces, ()
            )
            floors = beam.pvalue.AsIter(reports | Gather() | "Floor" >> beam.MapTuple(_floor))
        sample = _SampleFn("sampling", self._default, windows.counts_elements(sources))
        draw = beam.ParDo(sample, pieces, floors).with_output_types(tuple[int, Reservoir])
        return sources | "Draw" >> draw
