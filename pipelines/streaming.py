"""Sketches each window of a stream of `row,col,value` lines, from a watched folder or Pub/Sub.

python pipelines/streaming.py --watch 'inbox/*.csv' --output out --dead-letters rejected \
    --samples 1e5 --window 60 --runner PrismRunner

A line belongs to the window in which its file was found, or its message published. A file is read
once, so write it elsewhere and move it in. A line that cannot be sketched is counted, and kept in
the folder of dead letters. See docs/runners.md.
"""

import argparse
import base64
import hashlib
import json
import math
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.io import fileio
from apache_beam.io.filesystems import FileSystems
from apache_beam.metrics import Metrics
from apache_beam.options.pipeline_options import PipelineOptions

import beam_sketch as bs

# Windows outlive --max-age by this many seconds, for a line that is on its way to one.
GRACE = 3600


def parse(line: bytes) -> tuple[int, int, float]:
    """Whatever SketchMatrix would refuse must fail here: a stream retries a bad bundle for ever."""
    fields = line.removeprefix(b"\xef\xbb\xbf").split(b",")
    if len(fields) != 3:
        raise ValueError(f"{len(fields)} fields, and not row,col,value")
    row, col, value = int(fields[0]), int(fields[1]), float(fields[2])
    if not (0 <= row < 2**63 and 0 <= col < 2**63):
        raise ValueError("an id is not between 0 and 2^63 - 1")
    if not math.isfinite(value):
        raise ValueError("the value is not finite")
    return row, col, value


def dead_letter(source: str, number: int, line: bytes, reason: str) -> Any:
    Metrics.counter("streaming", "dead_letters").inc()
    letter = {"source": source, "line": number, "reason": reason[:200]}
    letter["base64"] = base64.b64encode(line).decode()
    return beam.pvalue.TaggedOutput("dead", json.dumps(letter))


def read_lines(source: str, lines: Iterable[bytes], age: float, max_age: float) -> Iterator[Any]:
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            # No watermark is ahead of the clock, so a younger line finds its window still open.
            if age > max_age:
                raise ValueError("it is older than --max-age")
            entry = parse(line)
        except ValueError as error:
            yield dead_letter(source, number, line, str(error))
        else:
            yield entry


def read_file(file: Any, max_age: float, found: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
    try:
        stream = FileSystems.open(file.path, compression_type="uncompressed")
    except OSError as error:
        yield dead_letter(file.path, 0, b"", f"cannot open it: {error}")
        return
    with stream:
        yield from read_lines(file.path, stream, time.time() - float(found), max_age)


def read_message(message: Any, max_age: float, sent: Any = beam.DoFn.TimestampParam) -> Any:
    lines = message.data.splitlines(keepends=True)
    return read_lines(f"message {message.message_id}", lines, time.time() - float(sent), max_age)


class WriteDeadLetters(beam.DoFn):
    """JSON lines, in files named by their content, which a retry writes again."""

    def __init__(self, folder: str) -> None:
        self._folder = folder

    def start_bundle(self) -> None:
        self._letters: list[str] = []

    def process(self, letter: str) -> None:
        self._letters.append(letter + "\n")
        if len(self._letters) == 10_000:
            self.finish_bundle()

    def finish_bundle(self) -> None:
        if data := "".join(self._letters).encode():
            name = f"{hashlib.sha256(data).hexdigest()[:32]}.jsonl"
            with FileSystems.create(FileSystems.join(self._folder, name)) as file:
                file.write(data)
        self._letters = []


def build(argv: Sequence[str] | None = None) -> beam.Pipeline:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--watch", help="a glob of plain text files")
    source.add_argument("--subscription", help="projects/PROJECT/subscriptions/NAME")
    parser.add_argument("--output", required=True, help="gets a sketch for each window and pane")
    parser.add_argument("--dead-letters", required=True, help="a folder")
    parser.add_argument("--samples", required=True, help="for each window")
    parser.add_argument("--method", default="l1", help="l1 and l2 hold a sample, not the window")
    parser.add_argument("--seed", type=int)
    parser.add_argument("--window", type=float, default=60, help="seconds")
    parser.add_argument("--poll", type=float, default=10, help="seconds between looks at --watch")
    parser.add_argument("--max-age", type=float, default=86400, help="seconds that a line may wait")
    parser.add_argument("--overwrite", action="store_true")
    parser.add_argument("--runner", required=True, help="one that streams: Prism, Flink, Dataflow")
    args, beam_flags = parser.parse_known_args(argv)
    if args.runner.lower().removesuffix("runner") in ("direct", "fnapi", "bundlebaseddirect"):
        parser.error(f"{args.runner} may never close a window. On one machine, use PrismRunner.")

    options = PipelineOptions([*beam_flags, "--streaming", "--runner", args.runner])
    pipeline = beam.Pipeline(options=options)
    if args.watch:
        arrivals = pipeline | fileio.MatchContinuously(args.watch, args.poll)
        read = beam.FlatMap(read_file, args.max_age)
    else:
        pubsub = beam.io.ReadFromPubSub(subscription=args.subscription, with_attributes=True)
        arrivals, read = pipeline | pubsub, beam.FlatMap(read_message, args.max_age)
    entries, dead = arrivals | "Read" >> read.with_outputs("dead", main="entries")

    dead | beam.ParDo(WriteDeadLetters(args.dead_letters))
    windows = beam.window.FixedWindows(args.window)
    (
        entries
        | beam.WindowInto(windows, allowed_lateness=args.max_age + GRACE)
        | bs.SketchMatrix(args.samples, method=args.method, seed=args.seed)
        | bs.WriteSketch(args.output, overwrite=args.overwrite)
    )
    return pipeline


if __name__ == "__main__":
    build().run().wait_until_finish()
