"""Keeps what a stream cannot sketch. To raise an error would have it retried for ever."""

from __future__ import annotations

import base64
import hashlib
import json
from collections.abc import Iterable
from typing import Any

import apache_beam as beam
from apache_beam.metrics import Metrics

from beam_sketch.engine.steps.stable_input import StableParDo
from beam_sketch.files import filesystem

DEAD = "dead"
_FILE_LETTERS = 10_000


def dead_letter(source: str, number: int, line: bytes, reason: str) -> Any:
    """`number` is 0 where the fault has no line."""
    Metrics.counter("streaming", "dead_letters").inc()
    letter = {"source": source, "line": number, "reason": reason[:1000]}
    letter["base64"] = base64.b64encode(line).decode()
    return beam.pvalue.TaggedOutput(DEAD, json.dumps(letter))


class WriteDeadLetters(beam.DoFn):
    """Lines of JSON → a file that is named by its content, so that a retry adds none."""

    def __init__(self, folder: str) -> None:
        self._folder = folder

    def process(self, letters: str) -> Iterable[Any]:
        data = letters.encode() + b"\n"
        name = f"{hashlib.sha256(data).hexdigest()[:32]}.jsonl"
        with filesystem.replacing(filesystem.join(self._folder, name)) as file:
            file.write(data)
        return ()


class KeepDeadLetters(beam.PTransform):
    """Stores each letter once: a replay would batch them otherwise, so the batches are stable."""

    def __init__(self, folder: str) -> None:
        super().__init__()
        self._folder = folder

    def expand(self, letters: beam.PCollection) -> beam.PCollection:
        batches = letters | beam.BatchElements(_FILE_LETTERS, _FILE_LETTERS)
        texts = batches | "Join" >> beam.Map(lambda batch: "\n".join(batch)).with_output_types(str)
        return texts | "Write" >> StableParDo(WriteDeadLetters(self._folder))
