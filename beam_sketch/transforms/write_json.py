"""Sinks that store each row once, as a line of JSON, in a batch or on a stream."""

from __future__ import annotations

import ast
import base64
import contextlib
import hashlib
import json
import os
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.metrics import Metrics
from apache_beam.options.pipeline_options import StandardOptions
from apache_beam.transforms import trigger, window
from apache_beam.transforms.window import BoundedWindow
from apache_beam.utils.timestamp import Timestamp

from beam_sketch.core.errors import OptionError
from beam_sketch.engine import windows
from beam_sketch.engine.composite import Composite
from beam_sketch.engine.streams.stable_writes import StableParDo
from beam_sketch.engine.streams.watched_files import leave_receipts
from beam_sketch.files import filesystem
from beam_sketch.inputs.tables.validator import BadRecord

_FILE_LINES = 10_000
_FILES_FOR_A_WINDOW = 4
_FILES_FOR_A_BATCH = 16


def dead_letter_line(bad: Any, time: str | None = None) -> str:
    """Of a `BadRecord`, or any row with its fields."""
    Metrics.counter("streaming", "dead_letters").inc()
    letter = {name: getattr(bad, name) for name in BadRecord._fields}
    exact = base64.b64encode(_bytes_of(bad.record)).decode()
    return json.dumps({**letter, "base64": exact, **({"time": time} if time else {})})


def _bytes_of(record: str) -> bytes:
    """Undoes the literal in which a `BadRecord` has bytes that are not UTF-8."""
    if record.startswith(("b'", 'b"')) and "\\x" in record:
        with contextlib.suppress(ValueError, SyntaxError, TypeError, RecursionError):
            if isinstance(data := ast.literal_eval(record), bytes) and repr(data) == record:
                return data
    return record.encode()


class WriteTextFn(beam.DoFn):
    """Lines, as one text → the path of their file. A retry writes the same file again."""

    def __init__(self, folder: str) -> None:
        self._folder = folder

    def process(self, text: str) -> Iterator[str]:
        data = text.encode() + b"\n"
        path = filesystem.join(self._folder, f"{hashlib.sha256(data).hexdigest()[:32]}.jsonl")
        with filesystem.replacing(path) as file:
            file.write(data)
        yield path


def _keyed(line: str, files: int) -> tuple[int, str]:
    return zlib.crc32(line.encode()) % files, line


def _sorted_text(_: int, lines: Iterable[str]) -> Iterator[str]:
    if text := "\n".join(sorted(lines)):  # Flink also gives panes that are empty
        yield text


def _joined(lines: Any) -> str:
    return "\n".join(lines)


class WriteLines(beam.PTransform):
    """Lines → the paths of their files: a few for each window, or one for each endless bundle."""

    def __init__(self, folder: str) -> None:
        super().__init__()
        self._folder = folder

    def expand(self, lines: beam.PCollection) -> beam.PCollection:
        is_flagged = lines.pipeline.options.view_as(StandardOptions).streaming
        is_stream, write = is_flagged or not lines.is_bounded, WriteTextFn(self._folder)
        if is_stream and windows.is_global(lines):
            batch = beam.BatchElements(_FILE_LINES, _FILE_LINES).with_input_types(str)
            texts = lines | batch | "Join" >> beam.Map(_joined)
        else:
            files = _FILES_FOR_A_BATCH if windows.is_global(lines) else _FILES_FOR_A_WINDOW
            groups = lines | "Key" >> beam.Map(_keyed, files) | beam.GroupByKey()
            texts = groups | "Join" >> beam.FlatMapTuple(_sorted_text).with_output_types(str)
        return texts | "Write" >> (StableParDo(write) if is_stream else beam.ParDo(write))


@beam.typehints.with_output_types(str)
class _WriteJson(Composite):
    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__()
        if not os.fspath(path):
            raise OptionError("the output path is empty. Give a folder.")
        self._path = filesystem.absolute(path)

    def display_data(self) -> dict[str, Any]:
        return {"path": self._path}


def _letter(bad: Any, timestamp: Timestamp = beam.DoFn.TimestampParam) -> str:
    # Two messages with the same fault then make two files, and not one file twice.
    time = timestamp.to_rfc3339() if windows.is_real_time(timestamp) else None
    return dead_letter_line(bad, time)


class WriteDeadLetters(_WriteJson):
    """Bad records → the paths of files that hold each once, also where the runner retries.

    A line of JSON has the record's `source`, `line`, `record` and `reason`, its exact bytes in
    `base64`, and its `time` if it has one. Without bad records there is no file.

    Args:
        path: a folder on any Beam file system. Files are added to it.

    Examples:
        >>> import glob, json
        >>> import apache_beam as beam
        >>> import beam_sketch as bs
        >>> with beam.Pipeline("FnApiRunner") as p:
        ...     lines = p | beam.Create(["0,1,2.5", "0,2,nan"])
        ...     entries, bad = lines | bs.ParseEntries().with_exception_handling()
        ...     _ = bad | bs.WriteDeadLetters("rejected")
        >>> [json.loads(line)["record"] for line in open(*glob.glob("rejected/*.jsonl"))]
        ['0,2,nan']
    """

    def expand(self, bad: beam.PCollection) -> beam.PCollection:
        return (
            bad
            | "Once" >> windows.in_last_window(bad.windowing)
            | "Json" >> beam.Map(_letter)
            | beam.WindowInto(window.GlobalWindows(), trigger=trigger.DefaultTrigger())
            | WriteLines(self._path)
        )


def _vector_line(row: Any, its_window: BoundedWindow = beam.DoFn.WindowParam) -> str:
    fields = {"col": row.col, "vector": list(row.vector)}
    if isinstance(its_window, window.IntervalWindow) and windows.is_real_time(its_window.start):
        fields["window"] = its_window.start.to_rfc3339()
    return json.dumps(fields)


class WriteVectors(_WriteJson):
    """The rows of `Project` → the paths of files that hold each once, also on a stream.

    A line of JSON has `col`, `vector` and, in windows, the start of the `window`. A window gets
    four files, each of which must fit a worker; a large batch is better served by Beam's own sinks.

    Args:
        path: a folder on any Beam file system. Files are added to it.

    Examples:
        >>> import glob, json
        >>> import apache_beam as beam
        >>> import beam_sketch as bs
        >>> model = bs.pca([[1, 0, 2], [0, 3, 1]], 1)
        >>> with beam.Pipeline("FnApiRunner") as p:
        ...     _ = p | beam.Create([(0, 7, 1.0)]) | bs.Project(model) | bs.WriteVectors("vectors")
        >>> json.load(open(*glob.glob("vectors/*.jsonl")))["col"]
        7
    """

    def expand(self, rows: beam.PCollection) -> beam.PCollection:
        written = rows | "Json" >> beam.Map(_vector_line) | WriteLines(self._path)
        leave_receipts(written, self._path)
        return written
