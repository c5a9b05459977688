"""A sketch for each key."""

from __future__ import annotations

import collections
import contextlib
import math
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import BoundedWindow
from apache_beam.utils.windowed_value import PaneInfo

from beam_sketch.core.blocks import MAX_ID, Source
from beam_sketch.core.errors import DataError, OptionError
from beam_sketch.core.norms import Norms
from beam_sketch.core.sketch_part import SketchPart
from beam_sketch.engine import windows
from beam_sketch.engine.bad_records import BAD, as_bad_records, bad_record
from beam_sketch.engine.intake import flushed
from beam_sketch.engine.steps.merging import published
from beam_sketch.engine.steps.refining import reported
from beam_sketch.engine.steps.reporting import report
from beam_sketch.files.scratch import ScratchList
from beam_sketch.inputs.norms_file import read_norms
from beam_sketch.inputs.tables.batcher import (
    Batcher,
    Rules,
    checked_triple,
    holds_many,
    refusal,
    sources_from,
)
from beam_sketch.inputs.tables.namings import Naming, require_agreement
from beam_sketch.inputs.tables.validator import BadRecord
from beam_sketch.sketching.options import SketchOptions
from beam_sketch.sketching.plan import plan_one_pass
from beam_sketch.sketching.whole_sketch import whole_sketch
from beam_sketch.transforms.sketch_matrix import SketchMatrix

# For a smaller sketch, of which there may be millions, the estimate costs more than the rest.
_LEAST_REPORTED = 10_000
_NOT_A_PAIR = "SketchPerKey takes (key, entry) pairs, such as (customer, (row, col, value))."


def _taken_in(pair: Any, rules: Rules) -> Iterator[Any]:
    """A triple or a source under the key, or a list of one and its naming."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        if not rules.sets_aside:
            raise refusal(BadRecord.of_element(pair, _NOT_A_PAIR))
        yield bad_record(*BadRecord.of_element(pair, _NOT_A_PAIR))
        return
    key, entries = pair
    if not holds_many(entries) and (single := _single(entries, rules)):
        yield key, _with_naming(*single)
        return
    batcher = Batcher(rules)
    batcher.add(entries)
    for item in flushed(batcher):
        if isinstance(item, Source):
            yield key, _with_naming(item, next(iter(batcher.namings), Naming()))
        else:
            place = f"{item.value.source} under the key {key!r:.100}"
            yield beam.pvalue.TaggedOutput(BAD, item.value._replace(source=place))


def _single(record: Any, rules: Rules) -> tuple[tuple[Any, ...], Naming] | None:
    """Where bad records are set aside, only one that is plainly good. Others need a batcher."""
    if not rules.sets_aside:
        return checked_triple(record, rules.columns)
    with contextlib.suppress(DataError, OverflowError):
        single = checked_triple(record, rules.columns)
        row, col, value = single[0]
        text = isinstance(row, str), isinstance(col, str)
        is_number = type(value) in (int, float) and math.isfinite(value)
        if is_number and _is_id(row) and _is_id(col) and rules.text_ids(text) == text:
            return single
    return None


def _is_id(cell: Any) -> bool:
    return cell.isprintable() if type(cell) is str else type(cell) is int and 0 <= cell <= MAX_ID


def _with_naming(entries: Any, naming: Naming) -> Any:
    return [entries, naming.kind, *naming.names] if naming.names else entries


def _without_namings(values: Iterable[Any]) -> Iterator[Any]:
    namings: collections.Counter[Naming] = collections.Counter()
    for value in values:
        is_named = isinstance(value, list)
        namings[Naming(tuple(value[2:]), value[1]) if is_named else Naming()] += 1
        yield value[0] if is_named else value
    require_agreement(namings)


def _sketch_key(
    keyed: tuple[Any, Iterable[Any]],
    options: SketchOptions,
    norms: Norms | str | None,
    accumulating: bool | None,
    is_settled: bool,
    window: BoundedWindow = beam.DoFn.WindowParam,
    pane: PaneInfo = beam.DoFn.PaneInfoParam,
) -> Iterator[tuple[Any, SketchPart]]:
    """`accumulating` is None where there are no windows."""
    key, values = keyed
    norms = read_norms(norms) if isinstance(norms, str) else norms
    plan = None if norms is None else plan_one_pass(options, norms, is_settled)
    described = None
    if accumulating is not None:
        described = windows.describe_window(window, max(pane.index, 0), accumulating)
    try:
        sources = ScratchList(sources_from(_without_namings(values)))
        salt = windows.window_key(window)
        parts = whole_sketch(sources, options, plan, window=salt, sharded=is_settled)
    except DataError as error:
        raise DataError(f"under the key {key!r:.100}: {error}") from error
    sketch = [one for part in reported(parts) for one in published(part, described)]
    if sum(map(len, sketch)) >= _LEAST_REPORTED:
        report(sketch)
    yield from ((key, part) for part in sketch)


@beam.typehints.with_output_types(tuple[Any, SketchPart])
class SketchPerKey(SketchMatrix):
    """`(key, entries)` → `(key, SketchPart)`: a sketch for each key, window and pane.

    It takes the options of `SketchMatrix`, and each key gets the whole budget. The entries are
    shuffled by key, and one worker sketches a key. `WriteSketch` gives each key a folder.

    Examples:
        >>> import apache_beam as beam
        >>> import beam_sketch as bs
        >>> keyed = [("eu", (0, 0, 1.0)), ("eu", (1, 0, 2.0)), ("us", (0, 1, 4.0))]
        >>> with beam.Pipeline("FnApiRunner") as p:
        ...     _ = p | beam.Create(keyed) | bs.SketchPerKey(100) | bs.WriteSketch("regions")
        >>> bs.load("regions/eu").info["input_entries"]
        2
    """

    def expand(self, keyed: beam.PCollection) -> beam.PCollection:
        return self._sketch_keys(keyed | "TakeIn" >> beam.FlatMap(_taken_in, self._rules))

    def expand_with_bad_records(self, elements: Any) -> tuple[beam.PCollection, beam.PCollection]:
        take = beam.FlatMap(_taken_in, self._rules).with_outputs(BAD, main="keyed")
        taken = elements | "TakeIn" >> take
        return self._sketch_keys(taken.keyed), as_bad_records(taken[BAD])

    def _sketch_keys(self, keyed: beam.PCollection) -> beam.PCollection:
        windows.refuse_endless_window(keyed, "SketchPerKey")
        if isinstance(self._row_norms, beam.PCollection):
            raise OptionError("give SketchPerKey its row_norms as a path or a mapping.")
        is_settled = windows.is_settled(keyed)
        is_single = is_settled and windows.is_global(keyed)
        accumulating = None if is_single else windows.is_accumulating(keyed)
        arguments = self._options_for(keyed), self._row_norms, accumulating, is_settled
        sketch = beam.FlatMap(_sketch_key, *arguments).with_output_types(tuple[Any, SketchPart])
        return keyed | beam.GroupByKey() | "Sketch" >> sketch
