"""Sinks that store each row once, as a line of JSON, in a batch or on a stream."""

from __future__ import annotations

import json
import os
from typing import Any

import apache_beam as beam
from apache_beam.transforms import trigger, window
from apache_beam.transforms.window import BoundedWindow
from apache_beam.utils.timestamp import Timestamp

from beam_sketch.core.errors import OptionError
from beam_sketch.engine import windows
from beam_sketch.engine.composite import Composite
from beam_sketch.engine.streams.json_lines import WriteLines, dead_letter_line
from beam_sketch.engine.streams.watched_files import leave_receipts
from beam_sketch.files import filesystem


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
