"""Takes a user's elements in: whatever a transform accepts becomes a source of blocks."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketch.core.blocks import BLOCK_ENTRIES, Block, Source
from beam_sketch.core.errors import OptionError
from beam_sketch.engine import windows
from beam_sketch.engine.monitor import count
from beam_sketch.inputs.tables.memory_entries import (
    Columns,
    as_triple,
    blocks_from_triples,
    checked_columns,
    holds_many,
    pieces_of,
)

_BATCH_RECORDS = 1 << 15


def _triple_sources(triples: list[Any]) -> Iterator[Block]:
    count("records_batched", len(triples))
    return blocks_from_triples(triples)


class _BatchFn(beam.DoFn):
    """For a bounded global window, where asking Beam for windows would double the cost."""

    def __init__(self, columns: Columns) -> None:
        self._columns = columns

    def start_bundle(self) -> None:
        self._triples: list[Any] = []

    def process(self, element: Any) -> Iterable[Source] | None:
        if type(element) is not tuple or self._columns:
            if holds_many(element):
                return pieces_of(element, self._columns)
            element = as_triple(element, self._columns)
        self._triples.append(element)
        return self._flush() if len(self._triples) >= _BATCH_RECORDS else None

    def _flush(self) -> Iterator[Block]:
        triples, self._triples = self._triples, []
        return _triple_sources(triples)

    def finish_bundle(self) -> Iterator[WindowedValue]:
        yield from map(GlobalWindows.windowed_value, self._flush())


class _BatchByWindowFn(beam.DoFn):
    """A block takes the timestamp of its last record."""

    def __init__(self, size: int, columns: Columns) -> None:
        self._size, self._columns = size, columns

    def start_bundle(self) -> None:
        self._triples: dict[Any, list[Any]] = {}
        self._timestamps: dict[Any, Any] = {}

    def process(
        self,
        element: Any,
        window: Any = beam.DoFn.WindowParam,
        timestamp: Any = beam.DoFn.TimestampParam,
    ) -> Iterable[Source] | None:
        if type(element) is not tuple or self._columns:
            if holds_many(element):
                return pieces_of(element, self._columns)
            element = as_triple(element, self._columns)
        triples = self._triples.setdefault(window, [])
        triples.append(element)
        self._timestamps[window] = timestamp
        return _triple_sources(self._triples.pop(window)) if len(triples) >= self._size else None

    def finish_bundle(self) -> Iterator[WindowedValue]:
        for window, triples in self._triples.items():
            for block in _triple_sources(triples):
                yield WindowedValue(block, self._timestamps[window], [window])
        self.start_bundle()


class ToSources(beam.PTransform):
    """Any accepted element → valid blocks; splits and sketch parts pass as they are."""

    def __init__(self, columns: Any = None) -> None:
        super().__init__()
        self._columns = checked_columns(columns)

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        if elements.element_type is Source:  # only our own steps give this type
            if self._columns:
                raise OptionError("these entries are already read. Give columns to ReadMatrix.")
            return elements
        if windows.is_global(elements) and windows.is_settled(elements):
            batch = _BatchFn(self._columns)
        else:
            batch = _BatchByWindowFn(
                1 if windows.counts_elements(elements) else _BATCH_RECORDS, self._columns
            )
        return elements | "Batch" >> beam.ParDo(batch).with_output_types(Source)


def load_blocks(source: Source) -> Iterator[Block]:
    for block in source.blocks():
        count("entries_loaded", len(block))
        yield from block.slices(BLOCK_ENTRIES)
