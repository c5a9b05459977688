"""A sketch for each key."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam

from beam_sketch.core.blocks import Source
from beam_sketch.core.errors import DataError, OptionError
from beam_sketch.core.norms import Norms
from beam_sketch.core.sketch_part import SketchPart
from beam_sketch.engine import windows
from beam_sketch.engine.steps.merging import published
from beam_sketch.engine.steps.refining import reported
from beam_sketch.inputs.norms_file import read_norms
from beam_sketch.inputs.tables.memory_entries import (
    Columns,
    as_triple,
    blocks_from_triples,
    holds_many,
    pieces_of,
)
from beam_sketch.passes.scratch_list import ScratchList
from beam_sketch.sketching.options import SketchOptions
from beam_sketch.sketching.plan import plan_one_pass
from beam_sketch.sketching.whole_sketch import whole_sketch
from beam_sketch.transforms.sketch_matrix import SketchMatrix

_BATCH_RECORDS = 1 << 16


def _taken_in(pair: Any, columns: Columns) -> Iterator[tuple[Any, Any]]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise DataError(
            f"SketchPerKey takes (key, entry) pairs, such as (customer, (row, col, value)), "
            f"not {pair!r:.200}."
        )
    key, entries = pair
    if holds_many(entries):
        yield from ((key, source) for source in pieces_of(entries, columns))
    else:
        yield key, tuple(as_triple(entries, columns))


def _sources(values: Iterable[Any]) -> Iterator[Source]:
    triples = []
    for value in values:
        if isinstance(value, Source):
            yield value
            continue
        triples.append(value)
        if len(triples) == _BATCH_RECORDS:
            yield from blocks_from_triples(triples)
            triples = []
    yield from blocks_from_triples(triples)


def _sketch_key(
    keyed: tuple[Any, Iterable[Any]],
    options: SketchOptions,
    norms: Norms | str | None,
    accumulating: bool | None,
    is_settled: bool,
    window: Any = beam.DoFn.WindowParam,
    pane: Any = beam.DoFn.PaneInfoParam,
) -> Iterator[tuple[Any, SketchPart]]:
    """`accumulating` is None where there are no windows."""
    key, values = keyed
    norms = read_norms(norms) if isinstance(norms, str) else norms
    plan = None if norms is None else plan_one_pass(options, norms, is_settled)
    described = None
    if accumulating is not None:
        described = windows.describe_window(window, max(pane.index, 0), accumulating)
    try:
        sources = ScratchList(_sources(values))
        salt = windows.window_key(window)
        parts = whole_sketch(sources, options, plan, window=salt, sharded=is_settled)
    except DataError as error:
        raise DataError(f"under the key {key!r:.100}: {error}") from error
    for part in reported(parts):
        yield from ((key, one) for one in published(part, described))


@beam.typehints.with_output_types(tuple[Any, SketchPart])
class SketchPerKey(SketchMatrix):
    """`(key, entries)` → `(key, SketchPart)`: a sketch for each key, window and pane.

    It takes the options of `SketchMatrix`, and each key gets the whole budget. The entries are
    shuffled by key, and one worker sketches a key. `WriteSketch` gives each key a folder.
    """

    def expand(self, keyed: beam.PCollection) -> beam.PCollection:
        windows.refuse_endless_window(keyed, "SketchPerKey")
        if isinstance(self._row_norms, beam.PCollection):
            raise OptionError("give SketchPerKey its row_norms as a path or a mapping.")
        is_settled = windows.is_settled(keyed)
        is_single = is_settled and windows.is_global(keyed)
        accumulating = None if is_single else windows.is_accumulating(keyed)
        arguments = self._options_for(keyed), self._row_norms, accumulating, is_settled
        return (
            keyed
            | "TakeIn" >> beam.FlatMap(_taken_in, self._columns)
            | beam.GroupByKey()
            | "Sketch" >> beam.FlatMap(_sketch_key, *arguments)
        )
