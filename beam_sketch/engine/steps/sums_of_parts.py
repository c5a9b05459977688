"""Adds up the sketches whose parts are elements of a PCollection."""

from __future__ import annotations

import json
import logging
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.transforms.window import BoundedWindow
from apache_beam.utils.windowed_value import PaneInfo

from beam_sketch.core.errors import DataError, OptionError
from beam_sketch.core.name_lists import NamePair
from beam_sketch.core.sketch_part import Info, SketchPart
from beam_sketch.engine import windows
from beam_sketch.engine.gather import Gather
from beam_sketch.engine.monitor import count
from beam_sketch.engine.steps.panes import MAX_PANE_SAMPLES
from beam_sketch.engine.steps.refining import reported
from beam_sketch.sketching.derived.local_sum import added_up
from beam_sketch.sketching.derived.sketch_sums import SHARED_DRAWS_ADVICE
from beam_sketch.sketching.derived.sum_inputs import plan_merge
from beam_sketch.sketching.derived.sum_plan import Origin, SumPlan
from beam_sketch.sketching.derived.thinning import joined
from beam_sketch.sketching.options import MAX_SAMPLES, SketchOptions
from beam_sketch.store.sketch_search import Found

_LOG = logging.getLogger("beam_sketch")


class PartFacts(NamedTuple):
    """A part without its entries."""

    info: Info
    number: int
    parts: int
    entries: int
    names: NamePair


def checked_part(element: Any) -> SketchPart:
    if not isinstance(element, SketchPart):
        raise DataError(
            f"MergeSketches takes the parts of sketches, and got {element!r:.100}. Sketch entries "
            "first, and drop the keys of SketchPerKey with beam.Values()."
        )
    return element


def facts_of(part: SketchPart) -> PartFacts:
    return PartFacts(part.info, part.index, part.parts, len(part), part.names)


def sketch_key(info: Info) -> str:
    """The same for the parts of one sketch."""
    return json.dumps(info, sort_keys=True)


def plan_parts(
    facts: Iterable[PartFacts], options: SketchOptions
) -> tuple[SumPlan, dict[str, Origin]]:
    """The plan of the sum, and the origin of each sketch that it takes, by `sketch_key`."""
    sketches: dict[str, list[PartFacts]] = {}
    for one in facts:
        sketches.setdefault(sketch_key(one.info), []).append(one)
    keys, names = {}, {}
    for number, (key, parts) in enumerate(sorted(sketches.items()), 1):
        first = parts[0]
        name = f"the sketch {(first.info['window'] or {}).get('name', number)}"
        if sorted(part.number for part in parts) != list(range(first.parts)):
            raise DataError(
                f"{len(parts)} parts arrived of {name}, which has {first.parts}. Give "
                "MergeSketches each sketch whole, and once."
            )
        found = Found(name, {**first.info, "entries": sum(part.entries for part in parts)}, None)
        keys[found], names[found] = key, first.names
    inputs = plan_merge(list(keys), options, names)
    count("sketches_merged", len(inputs.taken))
    if inputs.advice:
        _LOG.warning(inputs.advice)
    return inputs.plan, {keys[found]: origin for found, origin in inputs.taken}


def _add_pane(
    keyed: tuple[int, Iterable[SketchPart]],
    options: SketchOptions,
    accumulating: bool,
    is_one_part: bool,
    window: BoundedWindow = beam.DoFn.WindowParam,
    pane: PaneInfo = beam.DoFn.PaneInfoParam,
) -> Iterator[SketchPart]:
    if not (facts := list(map(facts_of, keyed[1]))):  # Flink also gives panes that are empty
        return
    plan, origins = plan_parts(facts, options)
    keys = ((part, sketch_key(part.info)) for part in keyed[1])
    addends = ((part, origins[key]) for part, key in keys if key in origins)
    parts: Iterable[SketchPart] = reported(added_up(addends, plan, options))
    if is_one_part:
        parts = [joined(list(parts)).changed(index=0, parts=1)]
    described = windows.describe_window(window, max(pane.index, 0), accumulating)
    for part in parts:
        if part.identical_records:
            _LOG.warning(SHARED_DRAWS_ADVICE)
        yield part.changed(info={**part.info, "window": described})


def _refuse_accumulating_addends(parts: beam.PCollection) -> None:
    for made in windows.upstream(parts):
        inputs = (getattr(one, "element_type", None) for one in made.producer.inputs)
        is_new = made.element_type is SketchPart and SketchPart not in inputs
        if is_new and windows.is_accumulating(made) and not windows.is_settled(made):
            raise OptionError(
                "MergeSketches would count entries twice, since these sketches are of accumulating "
                "panes. Sketch discarding panes; the windows of their sum may accumulate."
            )


class AddUpPanes(beam.PTransform):
    """Sketch parts → the parts of their sum, made by one worker for each window and pane."""

    def __init__(self, options: SketchOptions) -> None:
        super().__init__()
        self._options = options

    def expand(self, parts: beam.PCollection) -> beam.PCollection:
        _refuse_accumulating_addends(parts)
        is_one_part = not windows.is_settled(parts)
        if is_one_part and MAX_PANE_SAMPLES < self._options.budget != MAX_SAMPLES:
            raise OptionError(
                f"on a stream, in sessions or with a trigger, samples must be at most "
                f"{MAX_PANE_SAMPLES:,}, since a pane's sketch is one element. Merge stored panes."
            )
        add = beam.FlatMap(_add_pane, self._options, windows.is_accumulating(parts), is_one_part)
        gathered = parts | Gather(SketchPart, large=True)
        return gathered | "Add" >> add.with_output_types(SketchPart)
