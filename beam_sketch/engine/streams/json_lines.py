"""Stores lines of JSON once each, in files that are named by their content."""

from __future__ import annotations

import ast
import base64
import contextlib
import hashlib
import json
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.metrics import Metrics
from apache_beam.options.pipeline_options import StandardOptions

from beam_sketch.engine import windows
from beam_sketch.engine.bad_records import BadRecord
from beam_sketch.engine.streams.stable_writes import StableParDo
from beam_sketch.files import filesystem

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
