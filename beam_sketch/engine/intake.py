"""Takes a user's elements in: whatever a transform accepts becomes a source of blocks."""

from __future__ import annotations

import collections
import copy
import json
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.transforms import userstate
from apache_beam.transforms.error_handling import ErrorHandler
from apache_beam.transforms.window import BoundedWindow, GlobalWindows
from apache_beam.typehints.typehints import TupleConstraint
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketch.core.blocks import BLOCK_ENTRIES, Block, Source
from beam_sketch.core.errors import OptionError
from beam_sketch.core.sketch_part import SketchPart
from beam_sketch.engine import windows
from beam_sketch.engine.bad_records import BAD, HandlesBadRecords, as_bad_records, bad_record
from beam_sketch.engine.file_rejects import blocks_and_rejects
from beam_sketch.engine.monitor import count
from beam_sketch.inputs.tables.batcher import BATCH_ENTRIES, Batcher, Rules
from beam_sketch.inputs.tables.namings import Naming, require_agreement
from beam_sketch.inputs.tables.read_options import Ids, ReadOptions
from beam_sketch.inputs.tables.splits import Split
from beam_sketch.inputs.tables.table_pieces import NamedTable
from beam_sketch.inputs.tables.validator import BadRecord

_Tally = tuple[int, str]

_NAMINGS = "namings"


def as_tally(naming: Naming, records: int) -> _Tally:
    """Under one key, and as text, which every runner's state can hold."""
    return 0, json.dumps([naming.kind, naming.names, records])


def _added(tallies: Iterable[str]) -> collections.Counter[Naming]:
    records: collections.Counter[Naming] = collections.Counter()
    for kind, names, number in map(json.loads, tallies):
        records[Naming(tuple(names), kind)] += number
    return records


def _check_all(keyed: tuple[int, Iterable[str]]) -> None:
    require_agreement(_added(keyed[1]))


class _CheckEachFn(beam.DoFn):
    SEEN = userstate.BagStateSpec("seen", beam.coders.StrUtf8Coder())

    def process(
        self,
        tally: _Tally,
        seen: userstate.BagRuntimeState = beam.DoFn.StateParam(SEEN),  # noqa: B008
    ) -> Iterable[None]:
        before = _added(seen.read())
        if _added([tally[1]]).keys() - before.keys():
            require_agreement(before + _added([tally[1]]), is_whole=False)
            seen.add(tally[1])
        return ()


class RequireAgreement(beam.PTransform):
    """Fails a job whose bundles name their records' fields in ways that cannot be one matrix.

    It takes the tallies of all windows together, and gives nothing.
    """

    def expand(self, tallies: beam.PCollection) -> beam.PCollection:
        tallies.element_type = beam.typehints.KV[int, str]
        is_stream = windows.is_stream(tallies) or not windows.is_settled(tallies)
        if not tallies.windowing.is_default():
            tallies |= beam.WindowInto(beam.window.GlobalWindows())
        if is_stream:
            return tallies | "Check" >> beam.ParDo(_CheckEachFn())
        return tallies | beam.GroupByKey() | "Check" >> beam.Map(_check_all)


def checked_split(source: Source, even_if_skipping: bool = False) -> Iterator[Any]:
    """A split that drops its bad records, after those. Finding them is a pass of its own."""
    if isinstance(source, Split) and (even_if_skipping or not source.options.skip_invalid):
        source = replace(source, options=replace(source.options, skip_invalid=True))
        for item in blocks_and_rejects(source):
            if isinstance(item, BadRecord):
                yield bad_record(*item)
    yield source


def flushed(batcher: Batcher) -> Iterator[Any]:
    """Sources, and bad records under their tag."""
    count("records_batched", batcher.records_held)
    for item in batcher.flush():
        if isinstance(item, BadRecord):
            yield bad_record(*item)
        elif batcher.rules.sets_aside:
            yield from checked_split(item)
        else:
            yield item


def _at_the_end(batcher: Batcher, moment: WindowedValue, tallies: bool) -> Iterator[Any]:
    """Beam wants what `finish_bundle` gives in a window."""
    for item in flushed(batcher):
        if isinstance(item, beam.pvalue.TaggedOutput):
            yield beam.pvalue.TaggedOutput(item.tag, moment.with_value(item.value))
        else:
            yield moment.with_value(item)
    for naming in batcher.namings.items() if tallies else ():
        yield beam.pvalue.TaggedOutput(_NAMINGS, moment.with_value(as_tally(*naming)))


class _BatchFn(beam.DoFn):
    """For a bounded global window, where asking Beam for windows would double the cost."""

    def __init__(self, rules: Rules, tallies: bool) -> None:
        self._rules, self._tallies = rules, tallies

    def start_bundle(self) -> None:
        self._batcher = Batcher(self._rules)

    def process(self, element: Any) -> Iterable[Any] | None:
        return flushed(self._batcher) if self._batcher.add(element) else None

    def finish_bundle(self) -> Iterator[Any]:
        yield from _at_the_end(self._batcher, GlobalWindows.windowed_value(None), self._tallies)


class _BatchByWindowFn(beam.DoFn):
    """A block takes the timestamp of its last record."""

    def __init__(self, rules: Rules, tallies: bool, size: int) -> None:
        self._rules, self._tallies, self._size = rules, tallies, size

    def start_bundle(self) -> None:
        self._batchers: dict[BoundedWindow, Batcher] = {}
        self._timestamps: dict[BoundedWindow, Timestamp] = {}

    def process(
        self,
        element: Any,
        window: BoundedWindow = beam.DoFn.WindowParam,
        timestamp: Timestamp = beam.DoFn.TimestampParam,
    ) -> Iterable[Any] | None:
        if (batcher := self._batchers.get(window)) is None:
            batcher = self._batchers[window] = Batcher(self._rules, self._size)
        self._timestamps[window] = timestamp
        return flushed(batcher) if batcher.add(element) else None

    def finish_bundle(self) -> Iterator[Any]:
        for window, batcher in self._batchers.items():
            moment = WindowedValue(None, self._timestamps[window], [window])
            yield from _at_the_end(batcher, moment, self._tallies)
        self.start_bundle()


class _WholeBatchesFn(_BatchByWindowFn):
    """After a batched DoFn, whose tables or frames Beam would otherwise take apart into rows."""

    batch_type: type

    def get_input_batch_type(self, input_element_type: Any) -> type:
        return self.batch_type

    @beam.DoFn.yields_elements
    def process_batch(
        self,
        batch: Any,
        window: BoundedWindow = beam.DoFn.WindowParam,
        timestamp: Timestamp = beam.DoFn.TimestampParam,
    ) -> Iterable[Any] | None:
        rows = NamedTable(batch, "a batch of rows", are_rows=True)
        return self.process(rows, window, timestamp)


def _batch_type(elements: beam.PCollection) -> type | None:
    """Of the DoFn that made them, if it gives Arrow tables or pandas frames."""
    step = elements.producer
    if step is None or elements.tag is not None or not isinstance(step.transform, beam.ParDo):
        return None
    kind = step.transform.fn.get_output_batch_type(step.inputs[0].element_type)
    is_table = kind is pa.Table or getattr(kind, "__name__", "") == "DataFrame"
    return kind if is_table else None


class ToSources(beam.PTransform):
    """Any accepted element → valid blocks; splits and sketch parts pass as they are.

    With `rules.sets_aside` it gives the bad records as a second output.
    """

    def __init__(self, rules: Rules | None = None) -> None:
        super().__init__()
        self._rules = rules or Rules()

    def expand(self, elements: beam.PCollection) -> Any:
        rules = self._rules
        if elements.element_type is Source:  # only our own steps give this type
            if rules.columns:
                raise OptionError("these entries are already read. Give columns to ReadMatrix.")
            if not rules.sets_aside:
                return elements
            step, tallies = beam.FlatMap(checked_split), False
        else:
            tallies = self._may_disagree(elements)
            step = beam.ParDo(self._batch_fn(elements, tallies))
        tags = [tag for tag, is_used in ((BAD, rules.sets_aside), (_NAMINGS, tallies)) if is_used]
        if not tags:
            return elements | "Batch" >> step.with_output_types(Source)
        # Not as a hint, which --runtime_type_check would apply to the tagged outputs too.
        outputs = elements | "Batch" >> step.with_outputs(*tags, main="sources")
        outputs.sources.element_type = Source
        if tallies:
            outputs[_NAMINGS] | RequireAgreement()
        return (outputs.sources, as_bad_records(outputs[BAD])) if BAD in tags else outputs.sources

    def _may_disagree(self, elements: beam.PCollection) -> bool:
        """Whether two bundles could take the same fields for different roles."""
        if columns := self._rules.columns:
            return any(map(str.isdecimal, columns))
        kind = elements.element_type
        is_tuple = isinstance(kind, TupleConstraint)
        return not (kind in (Block, SketchPart) or (is_tuple and len(kind.tuple_types) == 3))

    def _batch_fn(self, elements: beam.PCollection, tallies: bool) -> beam.DoFn:
        size = 1 if windows.counts_elements(elements) else BATCH_ENTRIES
        if size > 1 and (batch_type := _batch_type(elements)):
            whole = _WholeBatchesFn(self._rules, tallies, size)
            whole.batch_type = batch_type
            return whole
        if windows.is_global(elements) and windows.is_settled(elements):
            return _BatchFn(self._rules, tallies)
        return _BatchByWindowFn(self._rules, tallies, size)


class TakesEntries(HandlesBadRecords):
    """A transform whose input is entries in any accepted form. It begins with `_sources`."""

    def __init__(self, columns: Any = None, label: str | None = None) -> None:
        super().__init__(label)
        self._rules = Rules(ReadOptions(columns=columns).columns)

    def with_exception_handling(
        self, *, ids: Ids | None = None, error_handler: ErrorHandler | None = None
    ) -> beam.PTransform:
        """This transform, giving `(output, bad)` instead of failing on a bad record.

        `bad` has one `BadRecord` for each, in its window. The good records of a table go on.

        Args:
            ids: the kinds of id that good records have: "integer", "text", or one for rows and
                one for columns, as in "text,integer". Without it, a record is bad if its kinds
                are not those of most in its batch, and batches that disagree fail the job.
                So give it on a stream, where a batch may be one record.
            error_handler: one of Beam's. It then gets `bad`, and the transform gives only `output`.
        """
        handling = copy.copy(self)
        handling._rules = self._rules._replace(sets_aside=True, ids=ReadOptions(ids=ids).ids)
        return HandlesBadRecords.with_exception_handling(handling, error_handler=error_handler)

    def expand_with_bad_records(self, elements: Any) -> tuple[beam.PCollection, beam.PCollection]:
        good, bad = elements | "SetAside" >> ToSources(self._rules)
        rest = copy.copy(self)
        rest._rules = Rules()
        return (elements if elements.element_type is SketchPart else good) | rest, bad

    def _sources(self, elements: beam.PCollection) -> beam.PCollection:
        return elements | ToSources(self._rules)


def load_blocks(source: Source) -> Iterator[Block]:
    for block in source.blocks():
        count("entries_loaded", len(block))
        yield from block.slices(BLOCK_ENTRIES)
