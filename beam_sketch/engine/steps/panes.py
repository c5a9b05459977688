"""Sketches for windows that may fire more than once, or late, or merge.

The panes of two groupings do not line up, so here a window's entries are grouped exactly once,
under one key. Every pane is then a whole sketch of just the entries that Beam put into it.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
from apache_beam.transforms import userstate
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.window import BoundedWindow
from apache_beam.utils.windowed_value import PaneInfo

from beam_sketch.core.blocks import Source
from beam_sketch.core.sketch_part import SketchPart
from beam_sketch.engine import windows
from beam_sketch.engine.coders import CompactCoder, Fragment, assembled, fragments
from beam_sketch.engine.gather import Gather, as_iterable
from beam_sketch.engine.intake import load_blocks
from beam_sketch.engine.monitor import count
from beam_sketch.engine.runners import runner_of
from beam_sketch.engine.steps import element_sizes
from beam_sketch.engine.steps.merging import MergeReservoirsFn, published
from beam_sketch.engine.steps.window_plans import PlanAmongEntries
from beam_sketch.sketching.finish import finish
from beam_sketch.sketching.options import SketchOptions
from beam_sketch.sketching.plan import join_plan
from beam_sketch.sketching.reservoir import Reservoir
from beam_sketch.sketching.whole_sketch import drawn_sketch

# One worker merges a pane, and stores it as one part.
MAX_PANE_SAMPLES = 1_500_000
# What a reservoir's own fields weigh, in candidates.
_RESERVOIR_OVERHEAD = 40


def load_counted(source: Source) -> Iterator[Source]:
    """Counts entries before the grouping, where Beam drops those past the allowed lateness."""
    for block in load_blocks(source):
        count("entries_received", int(np.count_nonzero(block.value)))
        yield from element_sizes.small_blocks(block)


def _merge(reservoirs: list[Reservoir]) -> Reservoir:
    return functools.reduce(Reservoir.merged, reservoirs)


def _finish_pane(
    reservoir: Reservoir | None, window: BoundedWindow, pane: int, accumulating: bool
) -> Iterator[SketchPart]:
    if reservoir is not None:
        (part,) = finish(reservoir, windows.window_key(window))
        yield from published(part, windows.describe_window(window, pane, accumulating))


def _finish_combined(
    keyed: tuple[int, Any],
    accumulating: bool,
    window: BoundedWindow = beam.DoFn.WindowParam,
    pane: PaneInfo = beam.DoFn.PaneInfoParam,
) -> Iterator[SketchPart]:
    return _finish_pane(keyed[1], window, max(pane.index, 0), accumulating)


class _Share(NamedTuple):
    """A fragment of a reservoir. The last one bears its `weight`, in candidates."""

    fragment: Fragment
    weight: int
    most_weight: int


def _shares(key: Any, reservoir: Reservoir) -> Iterator[tuple[Any, _Share]]:
    most = 2 * reservoir.law.capacity + 25 * _RESERVOIR_OVERHEAD
    for fragment in fragments(reservoir, element_sizes.PIECE_BYTES):
        weight = len(reservoir) + _RESERVOIR_OVERHEAD if fragment.is_last else 0
        yield key, _Share(fragment, weight, most)


class _MergeInStateFn(beam.DoFn):
    """The default trigger, with the reservoir in our own state.

    Portable runners cannot call a Python CombineFn on their state: they keep every bundle's
    accumulator until the window fires. Here the state stays within a few samples' worth.
    """

    HELD = userstate.BagStateSpec("held", CompactCoder())
    WEIGHT = userstate.ReadModifyWriteStateSpec("weight", beam.coders.VarIntCoder())
    PANE = userstate.ReadModifyWriteStateSpec("pane", beam.coders.VarIntCoder())
    END = userstate.TimerSpec("end", TimeDomain.WATERMARK)

    def __init__(self, accumulating: bool) -> None:
        self._accumulating = accumulating

    def process(
        self,
        keyed: tuple[Any, Any],
        window: BoundedWindow = beam.DoFn.WindowParam,
        held: userstate.BagRuntimeState = beam.DoFn.StateParam(HELD),  # noqa: B008
        weight: userstate.ReadModifyWriteRuntimeState = beam.DoFn.StateParam(WEIGHT),  # noqa: B008
        end: userstate.BaseTimer = beam.DoFn.TimerParam(END),  # noqa: B008
    ) -> Iterable[SketchPart]:
        share = keyed[1]
        pieces, total = [share.fragment], (weight.read() or 0) + share.weight
        if share.weight and total > share.most_weight:
            reservoirs, pieces = assembled([*held.read(), *pieces])
            held.clear()
            if reservoirs:
                merged = _merge(reservoirs)
                total = len(merged.candidates())
                pieces += fragments(merged, element_sizes.PIECE_BYTES)
        for fragment in pieces:
            held.add(fragment)
        weight.write(total)
        end.set(window.max_timestamp())  # for late data this is past, and fires at once
        return ()

    @userstate.on_timer(END)
    def fire(
        self,
        window: BoundedWindow = beam.DoFn.WindowParam,
        held: userstate.BagRuntimeState = beam.DoFn.StateParam(HELD),  # noqa: B008
        weight: userstate.ReadModifyWriteRuntimeState = beam.DoFn.StateParam(WEIGHT),  # noqa: B008
        pane: userstate.ReadModifyWriteRuntimeState = beam.DoFn.StateParam(PANE),  # noqa: B008
    ) -> Iterator[SketchPart]:
        # A reservoir that has come only in part belongs to the next pane.
        reservoirs, waiting = assembled(held.read())
        if not reservoirs:
            return
        if not self._accumulating:
            held.clear()
            weight.clear()
            for fragment in waiting:
                held.add(fragment)
        index = pane.read() or 0
        pane.write(index + 1)
        yield from _finish_pane(_merge(reservoirs), window, index, self._accumulating)


def may_lose_state(pcoll: beam.PCollection) -> bool:
    """Python's direct runner can end, silently, before a DoFn's last timer has fired. Prism drops
    a DoFn's state at the end of its window, whatever the allowed lateness.
    """
    runner = runner_of(pcoll.pipeline)
    is_lenient = pcoll.windowing.allowed_lateness.micros > 0
    return not runner.fires_last_timer or (is_lenient and not runner.keeps_late_state)


class FinishPanes(beam.PTransform):
    """`(0, Reservoir)` → a sketch part for each pane."""

    def expand(self, reservoirs: beam.PCollection) -> beam.PCollection:
        accumulating = windows.is_accumulating(reservoirs)
        merges = reservoirs.windowing.windowfn.is_merging()
        has_state = windows.is_stream(reservoirs) and not merges and not may_lose_state(reservoirs)
        if has_state and windows.has_default_trigger(reservoirs):
            merge = beam.ParDo(_MergeInStateFn(accumulating)).with_output_types(SketchPart)
            cut = beam.FlatMapTuple(_shares).with_output_types(tuple[int, Any])
            return reservoirs | "Cut" >> cut | "MergeInState" >> merge
        if element_sizes.is_limited(reservoirs):
            reservoirs |= "CheckSize" >> element_sizes.refuse_large_panes()
        merged = reservoirs | "Merge" >> beam.CombinePerKey(MergeReservoirsFn())
        return merged | "Keep" >> beam.FlatMap(_finish_combined, accumulating)


def _sketch_gathered(
    keyed: tuple[int, Iterable[Source]],
    options: SketchOptions,
    accumulating: bool,
    pieces: Any,
    window: BoundedWindow = beam.DoFn.WindowParam,
    pane: PaneInfo = beam.DoFn.PaneInfoParam,
) -> Iterator[SketchPart]:
    pieces = list(pieces)
    if options.has_row_norms:
        pieces += [source.piece for source in keyed[1] if isinstance(source, PlanAmongEntries)]
        if all(isinstance(source, PlanAmongEntries) for source in keyed[1]):
            return iter(())
    plan = join_plan(pieces) if pieces else None
    key = windows.window_key(window)
    (part,) = drawn_sketch(keyed[1], options, plan, window=key, sharded=False)
    return published(part, windows.describe_window(window, max(pane.index, 0), accumulating))


class SketchGatheredPanes(beam.PTransform):
    """Sources → a sketch part for each pane, by going twice through the pane on one worker.

    With a side input of norms, a late entry could reach one pass and miss the other.
    """

    def __init__(self, options: SketchOptions, pieces: Any) -> None:
        super().__init__()
        self._options, self._pieces = options, pieces

    def expand(self, sources: beam.PCollection) -> beam.PCollection:
        arguments = self._options, windows.is_accumulating(sources), as_iterable(self._pieces)
        return sources | Gather(Source) | "Sketch" >> beam.FlatMap(_sketch_gathered, *arguments)
