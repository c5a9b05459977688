"""The plan of given row norms, made fit to be a stream's side input."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.core import Windowing

from beam_sketch.core.errors import OptionError
from beam_sketch.engine import windows
from beam_sketch.engine.gather import Gather
from beam_sketch.engine.launch import runner_name
from beam_sketch.engine.steps import element_sizes
from beam_sketch.sampling.plan import Plan, PlanPiece

_CENTURY = 100 * 365 * 86400
_ROW_BYTES = 16


class _NeverLate(beam.ParDo):
    """Keeps the elements' windows, which `WindowInto` would assign anew."""

    def get_windowing(self, inputs: Any) -> Windowing:
        return Windowing(inputs[0].windowing.windowfn, allowed_lateness=_CENTURY)


def _as_it_is(piece: Any) -> Iterator[Any]:
    yield piece


def _mark(_: Any) -> Iterator[Any]:
    yield None


def _or_default(
    keyed: tuple[int, Iterable[Any]], default: Plan, pane: Any = beam.DoFn.PaneInfoParam
) -> Iterable[PlanPiece]:
    if not pane.is_first:
        return ()
    return [piece for piece in keyed[1] if piece is not None] or default.pieces()


def _within_limit(keyed: tuple[int, Iterable[PlanPiece]]) -> list[PlanPiece]:
    pieces = list(keyed[1])
    rows, most = (
        sum(len(piece.row_keys) for piece in pieces),
        int(0.99 * element_sizes.LIMIT_BYTES / _ROW_BYTES),
    )
    if rows > most:
        raise OptionError(
            f"row_norms has {rows:,} rows, and Dataflow's Streaming Engine takes a side input of "
            f"80 MB, which is {most:,}. Give only the largest norms: other rows are weighed as by "
            "l1, which leaves the sketch unbiased."
        )
    return pieces


class PlanForEveryWindow(beam.PTransform):
    """(sources, pieces of plans) → the pieces, and those of `default` for a window without any.

    On Flink a side input is ready only for a window that got a value. Entries wait for it, even
    those too late to count, and hold up every later window.
    """

    def __init__(self, default: Plan) -> None:
        super().__init__()
        self._default = default

    def expand(self, inputs: tuple[beam.PCollection, beam.PCollection]) -> beam.PCollection:
        sources, pieces = inputs
        if element_sizes.is_limited(sources):
            check = beam.FlatMap(_within_limit).with_output_types(PlanPiece)
            return pieces | Gather(PlanPiece) | "CheckSize" >> check
        waits = runner_name(sources.pipeline) in ("flink", "portable")
        if not waits or not windows.is_stream(sources):
            return pieces
        if windows.is_global(pieces):
            sources = sources.pipeline | beam.Impulse()
        reports = (
            pieces | "Pieces" >> _NeverLate(_as_it_is).with_output_types(Any),
            sources | "Windows" >> _NeverLate(_mark).with_output_types(Any),
        )
        choose = beam.FlatMap(_or_default, self._default).with_output_types(PlanPiece)
        return reports | beam.Flatten() | Gather() | "OrDefault" >> choose
