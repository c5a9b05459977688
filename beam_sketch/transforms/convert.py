"""Between a user's elements and blocks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows
from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketch.core.blocks import BLOCK_ENTRIES, Block, Source, is_text
from beam_sketch.core.errors import DataError, OptionError
from beam_sketch.formats.memory import as_triple, blocks_from_triples, holds_many, sources_of
from beam_sketch.transforms import windows
from beam_sketch.transforms.monitor import count

_BATCH_RECORDS = 1 << 15


def _triple_sources(triples: list[Any]) -> Iterator[Block]:
    count("records_batched", len(triples))
    return blocks_from_triples(triples)


class _BatchFn(beam.DoFn):
    """For a bounded global window, where asking Beam for windows would double the cost."""

    def start_bundle(self) -> None:
        self._triples: list[Any] = []

    def process(self, element: Any) -> Iterable[Source] | None:
        if type(element) is not tuple:
            if holds_many(element):
                return sources_of(element)
            element = as_triple(element)
        self._triples.append(element)
        return self._flush() if len(self._triples) >= _BATCH_RECORDS else None

    def _flush(self) -> Iterator[Block]:
        triples, self._triples = self._triples, []
        return _triple_sources(triples)

    def finish_bundle(self) -> Iterator[WindowedValue]:
        yield from map(GlobalWindows.windowed_value, self._flush())


class _BatchByWindowFn(beam.DoFn):
    """A block takes the timestamp of its last record."""

    def __init__(self, size: int) -> None:
        self._size = size

    def start_bundle(self) -> None:
        self._triples: dict[Any, list[Any]] = {}
        self._timestamps: dict[Any, Any] = {}

    def process(
        self,
        element: Any,
        window: Any = beam.DoFn.WindowParam,
        timestamp: Any = beam.DoFn.TimestampParam,
    ) -> Iterable[Source] | None:
        if type(element) is not tuple:
            if holds_many(element):
                return sources_of(element)
            element = as_triple(element)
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

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        if elements.element_type is Source:  # only our own steps give this type
            return elements
        if windows.is_global(elements) and windows.is_settled(elements):
            batch = _BatchFn()
        else:
            batch = _BatchByWindowFn(1 if windows.counts_elements(elements) else _BATCH_RECORDS)
        return elements | "Batch" >> beam.ParDo(batch).with_output_types(Source)


def load_blocks(source: Source) -> Iterator[Block]:
    for block in source.blocks():
        count("entries_loaded", len(block))
        yield from block.slices(BLOCK_ENTRIES)


@beam.typehints.with_output_types(Block)
class ToBlocks(beam.PTransform):
    """Entries in any accepted form → `Block`s of at most 2**20 entries.

    It takes the splits of `ReadMatrix`, `(row, col, value)` tuples, Beam rows or dicts with those
    fields, Arrow tables or batches, SciPy or NumPy matrices (whose indices are the ids), blocks
    and sketch parts. So does every other transform here. Assign windows before this step: the
    records of a block share one timestamp.
    """

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        return elements | ToSources() | "Load" >> beam.FlatMap(load_blocks)


class ToEntries(beam.PTransform):
    """Blocks, sketch parts or any other accepted form → Beam rows `row, col, value`.

    Args:
        row_type, col_type: `int` or `str`, for sinks that need a schema with concrete types.
            Without them the ids have the type `Any`.
    """

    def __init__(self, *, row_type: type | None = None, col_type: type | None = None) -> None:
        super().__init__()
        self._types = {"row": row_type, "col": col_type}
        for name, id_type in self._types.items():
            if id_type not in (None, int, str):
                raise OptionError(f"{name}_type must be int or str, not {id_type!r}.")

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        fields = [(name, id_type or Any) for name, id_type in self._types.items()]
        schema = RowTypeConstraint.from_fields([*fields, ("value", float)])
        unpack = beam.FlatMap(_rows_of(self._types)).with_output_types(schema)
        return elements | ToBlocks() | "Unpack" >> unpack

    def display_data(self) -> dict[str, Any]:
        return {f"{name}_type": kind.__name__ for name, kind in self._types.items() if kind}


def _rows_of(types: dict[str, type | None]) -> Callable[[Block], Iterator[Any]]:
    def rows(block: Block) -> Iterator[Any]:
        for name, id_type in types.items():
            if id_type and len(block) and is_text(getattr(block, name)) != (id_type is str):
                raise DataError(
                    f"the {name} ids are not of type {id_type.__name__}. Change {name}_type."
                )
        columns = block.row.tolist(), block.col.tolist(), block.value.tolist()
        for row, col, value in zip(*columns, strict=True):
            yield beam.Row(row=row, col=col, value=value)

    return rows
