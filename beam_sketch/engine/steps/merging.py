"""Merges the shards of a whole window, and turns each into a part of the sketch."""

from __future__ import annotations

import collections
import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import BoundedWindow

from beam_sketch.core.sketch_part import SketchPart
from beam_sketch.engine import windows
from beam_sketch.engine.coders import CompactCoder
from beam_sketch.engine.gather import CombineShards, Gather, combined_in_part
from beam_sketch.engine.monitor import count
from beam_sketch.inputs.tables.namings import Naming
from beam_sketch.sketching.finish import (
    IDENTICAL_RECORDS_ADVICE,
    SampleCutoff,
    Tally,
    find_cutoff,
    keep,
    tally,
)
from beam_sketch.sketching.plan import SHARD_SAMPLES, PlanPiece, Terms
from beam_sketch.sketching.reservoir import Reservoir

_LOG = logging.getLogger("beam_sketch")


BATCH_RECORDS = 4096


@dataclass
class Accumulator:
    """Single records wait in `triples` until they make a block."""

    reservoir: Reservoir | None = None
    triples: list[Any] = field(default_factory=list)
    namings: collections.Counter[Naming] = field(default_factory=collections.Counter)

    @property
    def nbytes(self) -> int:
        return 24 * len(self.triples) + (0 if self.reservoir is None else self.reservoir.nbytes)


class MergeReservoirsFn(beam.CombineFn):
    """Reservoirs → the reservoir of all their entries, or None if there were none."""

    def create_accumulator(self) -> Accumulator:
        return Accumulator()

    def add_input(self, accumulator: Accumulator, reservoir: Any) -> Accumulator:
        held = accumulator.reservoir
        accumulator.reservoir = reservoir.copy() if held is None else held.merged(reservoir)
        return accumulator

    def merge_accumulators(self, accumulators: Iterable[Accumulator]) -> Accumulator:
        merged = Accumulator()
        for accumulator in accumulators:
            if accumulator.reservoir is not None:
                merged = self.add_input(merged, accumulator.reservoir)
            merged.triples += accumulator.triples
            merged.namings += accumulator.namings
            merged = self._flushed(merged, BATCH_RECORDS)
        return merged

    def compact(self, accumulator: Accumulator) -> Accumulator:
        accumulator = self._flushed(accumulator, 1)
        if accumulator.reservoir is not None:
            accumulator.reservoir.candidates()
        return accumulator

    def extract_output(self, accumulator: Accumulator) -> Any:
        return self.compact(self.merge_accumulators([accumulator])).reservoir

    def get_accumulator_coder(self) -> beam.coders.Coder:
        return CompactCoder()

    def _flushed(self, accumulator: Accumulator, least: int) -> Accumulator:
        return accumulator


def published(part: SketchPart, window: dict[str, Any] | None) -> Iterator[SketchPart]:
    """The part, marked with its window and counted. A window without entries has no sketch."""
    if window is not None and not part.info["input_entries"]:
        return
    count("entries_kept", len(part))
    if part.index == 0:
        count("sketches", 1)
        count("entries_sketched", part.info["input_entries"])
        count("records_skipped", part.info["skipped_records"])
    if part.identical_records:
        count("identical_records", part.identical_records)
        _LOG.warning(IDENTICAL_RECORDS_ADVICE)
    yield part.changed(info={**part.info, "window": window})


def _terms_in(piece: PlanPiece) -> Iterator[Terms]:
    if piece.plan is not None:
        yield piece.plan.terms


def _cutoff(
    _: int, reports: Iterable[Tally | Terms], window: BoundedWindow = beam.DoFn.WindowParam
) -> SampleCutoff:
    reports = list(reports)
    tallies = [report for report in reports if isinstance(report, Tally)]
    known = [report.terms if isinstance(report, Tally) else report for report in tallies or reports]
    terms = max(known, key=lambda terms: terms.first_pass.bundles if terms.first_pass else 0)
    return find_cutoff(terms, tallies, windows.window_key(window))


def _stand_in(
    cutoff: SampleCutoff, window: BoundedWindow = beam.DoFn.WindowParam
) -> Iterator[SketchPart]:
    if not cutoff.tallied:
        yield from _keep(Reservoir(replace(cutoff.terms, shards=1)), [cutoff], window)


def _keep(
    shard: Reservoir, cutoffs: Iterable[SampleCutoff], window: BoundedWindow = beam.DoFn.WindowParam
) -> Iterator[SketchPart]:
    (cutoff,) = cutoffs
    described = None if windows.window_key(window) is None else windows.describe_window(window)
    return published(keep(shard, cutoff), described)


class FinishSketch(beam.PTransform):
    """`(shard, Reservoir)` → sketch parts. Only small tallies meet on one worker.

    Args:
        empty: the terms of a sketch of nothing, which an empty global window gets.
        pieces: the plan of a first pass. It stands witness, should the second pass vanish.
    """

    def __init__(self, empty: Terms, pieces: beam.PCollection | None) -> None:
        super().__init__()
        self._empty, self._pieces = empty, pieces

    def expand(self, reservoirs: beam.PCollection) -> beam.PCollection:
        # A larger sample outweighs what the bundles add to it, and is not worth two shuffles.
        if self._empty.options.tuning(0).samples <= SHARD_SAMPLES:
            reservoirs = combined_in_part(reservoirs, MergeReservoirsFn(), Reservoir)
        shards = reservoirs | "Merge" >> CombineShards(MergeReservoirsFn(), Reservoir)

        reports = [shards | "Tally" >> beam.Map(tally).with_output_types(Any)]
        if self._pieces is not None:
            reports.append(
                self._pieces | "Witness" >> beam.FlatMap(_terms_in).with_output_types(Any)
            )
        if windows.is_global(reservoirs):
            if_empty = beam.Map(lambda _, terms: terms, self._empty).with_output_types(Any)
            reports.append(reservoirs.pipeline | beam.Impulse() | "IfEmpty" >> if_empty)
        gathered = reports | "Reports" >> beam.Flatten() | Gather(large=True)
        cutoff = gathered | "Cutoff" >> beam.MapTuple(_cutoff)

        # Flattened last: Prism would run a step after the Flatten before its side input is there.
        kept = shards | "Keep" >> beam.FlatMap(_keep, beam.pvalue.AsIter(cutoff))
        return (kept, cutoff | "StandIn" >> beam.FlatMap(_stand_in)) | "Parts" >> beam.Flatten()
