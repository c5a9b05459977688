"""Brings the plan of given row norms to a stream's entries.

A side input is the last resort. Flink cannot checkpoint one in a Python job, and makes it ready
only for a window that got a value, so that an empty window holds up all later ones. Dataflow's
Streaming Engine takes 80 MB of it.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam

from beam_sketch.core.blocks import Block, Source
from beam_sketch.core.errors import OptionError
from beam_sketch.core.norms import Norms
from beam_sketch.engine import windows
from beam_sketch.engine.gather import Gather
from beam_sketch.engine.runners import has_checkpoints, runner_of
from beam_sketch.engine.steps import element_sizes
from beam_sketch.inputs.norms_file import read_norms
from beam_sketch.sketching.options import SketchOptions
from beam_sketch.sketching.plan import Plan, PlanPiece, plan_one_pass

_ROW_BYTES = 16


@dataclass
class WorkersPlan:
    """The pieces of the plan for norms in a file or in memory, which each worker works out.

    Each candidate carries its weight, so it does no harm if workers find different files.
    """

    norms: str | Norms
    options: SketchOptions

    @functools.cached_property
    def _pieces(self) -> list[PlanPiece]:
        norms = read_norms(self.norms) if isinstance(self.norms, str) else self.norms
        return list(plan_one_pass(self.options, replace(norms, labels=None), False).pieces())

    def __iter__(self) -> Iterator[PlanPiece]:
        return iter(self._pieces)


@dataclass(frozen=True)
class PlanAmongEntries(Source):
    """A piece of a window's plan, to be grouped with the window's entries."""

    piece: PlanPiece

    def blocks(self, rows_only: bool = False) -> Iterator[Block]:
        return iter(())


def joins_plans(sources: beam.PCollection, pieces: Any) -> bool:
    """Whether each window's plan must travel with its entries."""
    is_windowed = isinstance(pieces, beam.PCollection) and not windows.is_global(pieces)
    return is_windowed and _lacks_side_inputs(sources)


def _lacks_side_inputs(sources: beam.PCollection) -> bool:
    return windows.is_stream(sources) and not runner_of(sources.pipeline).has_stream_side_inputs


def _or_default(keyed: tuple[int, Iterable[Any]], default: Plan) -> Iterable[PlanPiece]:
    return [piece for piece in keyed[1] if isinstance(piece, PlanPiece)] or default.pieces()


def _within_limit(keyed: tuple[int, Iterable[PlanPiece]]) -> list[PlanPiece]:
    pieces = list(keyed[1])
    rows = sum(len(piece.row_keys) for piece in pieces)
    if rows > (most := int(0.99 * element_sizes.LIMIT_BYTES / _ROW_BYTES)):
        raise OptionError(
            f"row_norms has {rows:,} rows, and Dataflow's Streaming Engine takes a side input of "
            f"80 MB, which is {most:,}. Give the norms as a file, or give only the largest: other "
            "rows are weighed as by l1, which leaves the sketch unbiased."
        )
    return pieces


class FitAsSideInput(beam.PTransform):
    """(sources, pieces of plans) → the pieces, where the runner can take them as a side input."""

    def __init__(self, default: Plan) -> None:
        super().__init__()
        self._default = default

    def expand(self, inputs: tuple[beam.PCollection, beam.PCollection]) -> beam.PCollection:
        sources, pieces = inputs
        if element_sizes.is_limited(sources):
            check = beam.FlatMap(_within_limit).with_output_types(PlanPiece)
            return pieces | Gather(PlanPiece) | "CheckSize" >> check
        if not _lacks_side_inputs(sources):
            return pieces
        if has_checkpoints(sources.pipeline):
            raise OptionError(
                "row_norms in the global window would be a side input, and Flink cannot checkpoint "
                "one. Give the norms as a file or a mapping, or in the windows of the entries."
            )
        reports = (
            pieces | "Pieces" >> beam.Map(lambda piece: piece).with_output_types(Any),
            sources.pipeline | beam.Impulse() | "Mark" >> beam.Map(str).with_output_types(Any),
        )
        choose = beam.FlatMap(_or_default, self._default).with_output_types(PlanPiece)
        return reports | beam.Flatten() | Gather() | "OrDefault" >> choose
