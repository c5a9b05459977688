"""Messages and lines of text, as entries."""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import BoundedWindow
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketch.core.errors import DataError
from beam_sketch.engine.bad_records import BAD, HandlesBadRecords, as_bad_records, bad_record
from beam_sketch.engine.monitor import count
from beam_sketch.engine.streams.options import TOO_OLD, checked_seconds
from beam_sketch.inputs.tables.read_options import Ids, ReadOptions
from beam_sketch.inputs.text.messages import LineParser, Parsed

_BATCH_BYTES = 1 << 20
# Fewer entries cost less as tuples than as a block.
_LEAST_BLOCK = 16
# Kafka's records, Pub/Sub's messages, and the rows of Beam YAML's sources.
_PAYLOAD_FIELDS = ("value", "data", "payload", "line")


def _payload(message: Any) -> bytes:
    data = message
    if type(message) is tuple and len(message) == 2:  # Kafka's key and value
        data = message[1]
    elif not isinstance(message, bytes | str):
        for name in _PAYLOAD_FIELDS:
            if (data := getattr(message, name, message)) is not message:
                break
    if isinstance(data, bytes | None):  # None is Kafka's tombstone
        return data or b""
    if isinstance(data, str):
        return data.encode(errors="surrogatepass")
    raise DataError(
        f"{repr(message)[:200]} is no message. Give ParseEntries bytes, text, or what "
        "ReadFromKafka or ReadFromPubSub gives. Entries that are parsed already need no step."
    )


def _source(message: Any) -> str:
    if hasattr(message, "offset"):
        return f"topic {message.topic}, partition {message.partition}, offset {message.offset}"
    return f"message {message.message_id}" if hasattr(message, "message_id") else "a message"


class _Message(NamedTuple):
    element: Any
    data: bytes
    timestamp: Timestamp
    window: BoundedWindow


class _ParseFn(beam.DoFn):
    """Parses many messages at once, and gives each entry its own message's timestamp and window."""

    def __init__(self, parser: LineParser, max_age: float | None, sets_aside: bool) -> None:
        self._parser, self._max_age, self._sets_aside = parser, max_age, sets_aside

    def start_bundle(self) -> None:
        self._messages: list[_Message] = []
        self._bytes = 0

    def process(
        self,
        element: Any,
        timestamp: Timestamp = beam.DoFn.TimestampParam,
        window: BoundedWindow = beam.DoFn.WindowParam,
    ) -> Iterator[Any] | None:
        data = _payload(element)
        self._messages.append(_Message(element, data, timestamp, window))
        self._bytes += len(data) + 1
        return self.finish_bundle() if self._bytes >= _BATCH_BYTES else None

    def finish_bundle(self) -> Iterator[Any]:
        messages = self._messages
        self.start_bundle()
        if self._max_age is not None:
            oldest = (time.time() - self._max_age) * 1e6
            for message in [one for one in messages if one.timestamp.micros < oldest]:
                for number, line in enumerate(message.data.splitlines(keepends=True), 1):
                    if line.strip():
                        yield self._refused(message, number, line, TOO_OLD)
            messages = [one for one in messages if one.timestamp.micros >= oldest]
        if messages:
            yield from self._parsed(messages)

    def _parsed(self, messages: list[_Message]) -> Iterator[Any]:
        count("messages_parsed", len(messages))
        each = [message.data.splitlines(keepends=True) for message in messages]
        lines = list(itertools.chain.from_iterable(each))
        firsts = np.cumsum([0, *map(len, each)])
        parsed, faults = self._parser.parse(lines)
        for index in sorted(faults):
            at = np.searchsorted(firsts, index, "right") - 1
            number = index - int(firsts[at]) + 1
            yield self._refused(messages[at], number, lines[index], faults[index])
        for entries in parsed:
            yield from _stamped(entries, messages, firsts)

    def _refused(
        self, message: _Message, number: int, line: bytes, reason: str
    ) -> beam.pvalue.TaggedOutput:
        source = _source(message.element)
        if not self._sets_aside:
            raise DataError(
                f"{source}, line {number}, {line[:200]!r}: {reason} Mend it, or set such lines "
                "aside with ParseEntries(...).with_exception_handling()."
            )
        record = bad_record(source, number, line, reason).value
        stamped = WindowedValue(record, message.timestamp, [message.window])
        return beam.pvalue.TaggedOutput(BAD, stamped)


def _stamped(
    entries: Parsed, messages: list[_Message], firsts: np.ndarray
) -> Iterator[WindowedValue]:
    """The entries of neighbouring messages go together where they share timestamp and window."""
    stamps = [(message.timestamp.micros, message.window) for message in messages]
    starts = [at for at, stamp in enumerate(stamps) if not at or stamp != stamps[at - 1]]
    bounds = np.searchsorted(entries.lines, firsts[[*starts, -1]]).tolist()
    block, triples = entries.block, None
    for at, (start, stop) in zip(starts, itertools.pairwise(bounds), strict=True):
        timestamp, windows = messages[at].timestamp, [messages[at].window]
        if stop - start >= _LEAST_BLOCK:
            yield WindowedValue(block.take(slice(start, stop)), timestamp, windows)
        elif stop > start:
            if triples is None:
                whole = block.spelled_out()
                columns = whole.row.tolist(), whole.col.tolist(), whole.value.tolist()
                triples = list(zip(*columns, strict=True))
            for triple in triples[start:stop]:
                yield WindowedValue(triple, timestamp, windows)


class ParseEntries(HandlesBadRecords):
    """Messages → entries, for any other transform here to take.

    A message is bytes or text, or what `ReadFromKafka` or `ReadFromPubSub` gives. It has any number
    of lines, each `row,col,value` or a JSON object with those fields. Entries keep their message's
    timestamp, so windows may be assigned afterwards. Many lines a message are far faster than one.

    Args:
        ids: "integer" or "text", or one for rows and one for columns, as in "text,integer".
        columns: the row, the column and, unless each line counts 1, the value: the names of
            JSON fields, or positions from 1 in lines with commas.
        transpose: swap rows and columns. The other options describe the lines, before the swap.
        max_age: a message whose timestamp is more seconds ago is a bad record. Allow windows a
            longer lateness, and Beam then drops no entry unseen.

    Examples:
        >>> import apache_beam as beam
        >>> import beam_sketch as bs
        >>> messages = [b"cat,ann,2\\ndog,ann,oops", '{"row": "dog", "col": "bo", "value": 1}']
        >>> with beam.Pipeline("FnApiRunner") as p:
        ...     parse = bs.ParseEntries(ids="text").with_exception_handling()
        ...     entries, bad = p | beam.Create(messages) | parse
        ...     _ = entries | bs.SketchMatrix(10, method="balanced") | bs.WriteSketch("parsed")
        ...     _ = bad | beam.Map(lambda record: print(record.reason))
        the value 'oops' is not a finite number.
        >>> bs.load("parsed").info["input_entries"]
        2
    """

    def __init__(
        self,
        *,
        ids: Ids = "integer",
        columns: str | Sequence[str | int] | None = None,
        transpose: bool = False,
        max_age: float | None = None,
    ) -> None:
        super().__init__()
        self._options = ReadOptions(ids=ids, columns=columns, transpose=transpose)  # type: ignore[arg-type]
        self._parser = LineParser(self._options)
        self._max_age = None if max_age is None else checked_seconds("max_age", max_age)

    def _parse(self, sets_aside: bool) -> beam.ParDo:
        parse = beam.ParDo(_ParseFn(self._parser, self._max_age, sets_aside))
        return parse.with_input_types(Any).with_output_types(Any)

    def expand(self, messages: beam.PCollection) -> beam.PCollection:
        return messages | "Parse" >> self._parse(False)

    def expand_with_bad_records(
        self, messages: beam.PCollection
    ) -> tuple[beam.PCollection, beam.PCollection]:
        parsed = messages | "Parse" >> self._parse(True).with_outputs(BAD, main="entries")
        return parsed.entries, as_bad_records(parsed[BAD])

    def display_data(self) -> dict[str, Any]:
        shown = {name: getattr(self._options, name) for name in ("ids", "columns", "transpose")}
        return {name: str(value) for name, value in shown.items() if value}
