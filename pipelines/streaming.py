"""Sketches each window of a stream, from a watched folder, Kafka or Pub/Sub.

python pipelines/streaming.py --watch 'inbox/*.csv' --output out --dead-letters rejected \
    --samples 1e5 --window 60 --runner PrismRunner

A file may be of any format that beam-sketch reads, and a message holds `row,col,value` lines. An
entry belongs to the window in which its file was found, or its message published. A file is read
once, so write it elsewhere and move it in. What cannot be sketched is counted, and kept in the
folder of dead letters. See docs/streaming.md.
"""

import argparse
import csv
import math
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.io.kafka import ReadFromKafka, default_io_expansion_service
from apache_beam.options.pipeline_options import PipelineOptions

import beam_sketch as bs
from beam_sketch.cli.input_options import add_input_options, read_keywords
from beam_sketch.engine.feeds.arrivals import read_arrival
from beam_sketch.engine.feeds.dead_letters import DEAD, KeepDeadLetters, dead_letter
from beam_sketch.engine.feeds.dead_letters import WriteDeadLetters as WriteDeadLetters
from beam_sketch.engine.feeds.watched_files import WatchFiles, WriteReceipts
from beam_sketch.engine.steps.stable_input import FLINK_STREAM_FLAGS
from beam_sketch.files.filesystem import absolute
from beam_sketch.files.identity import InputFile, file_at
from beam_sketch.inputs.tables.read_options import ReadOptions

# Windows outlive --max-age by this many seconds, for an entry that is on its way to one.
GRACE = 3600
# A stream cannot look through its input first, to see whether ids are text.
INTEGER_IDS = ReadOptions(ids="integer")
TOO_OLD = "it is older than --max-age"
MESSAGE_OPTIONS = {"ids", "transpose", "exclude"}


def parse_id(field: str, is_text: bool) -> int | str:
    if is_text:
        if not field.strip():
            raise ValueError("an id is empty")
        return field.strip()
    if not 0 <= int(field) < 2**63:
        raise ValueError("an id is not between 0 and 2^63 - 1")
    return int(field)


def parse(line: bytes, options: ReadOptions = INTEGER_IDS) -> tuple[int | str, int | str, float]:
    """Whatever SketchMatrix would refuse must fail here: a stream retries a bad bundle for ever."""
    fields = next(csv.reader([line.decode("utf-8-sig")], skipinitialspace=True, strict=True))
    if len(fields) != 3:
        raise ValueError(f"{len(fields)} fields, and not row,col,value")
    row, col = map(parse_id, fields, options.text_ids((False, False)))
    if not math.isfinite(value := float(fields[2])):
        raise ValueError("the value is not finite")
    return (col, row, value) if options.transpose else (row, col, value)


def read_lines(
    source: str,
    lines: Iterable[bytes],
    age: float,
    max_age: float,
    options: ReadOptions = INTEGER_IDS,
) -> Iterator[Any]:
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            # No watermark is ahead of the clock, so a younger line finds its window still open.
            if age > max_age:
                raise ValueError(TOO_OLD)
            entry = parse(line, options)
        except (ValueError, csv.Error) as error:
            yield dead_letter(source, number, line, str(error))
        else:
            yield entry


def read_file(
    file: Any,
    max_age: float,
    found: Any = beam.DoFn.TimestampParam,
    options: ReadOptions = INTEGER_IDS,
) -> Iterator[Any]:
    listed = file if isinstance(file, InputFile) else file_at(file.path)
    if listed is None or time.time() - float(found) > max_age:
        yield dead_letter(file.path, 0, b"", TOO_OLD if listed else "it has disappeared")
    else:
        yield from read_arrival(listed, options)


def read_message(
    message: Any,
    max_age: float,
    sent: Any = beam.DoFn.TimestampParam,
    options: ReadOptions = INTEGER_IDS,
) -> Iterator[Any]:
    if hasattr(message, "message_id"):
        source, data = f"message {message.message_id}", message.data
    else:
        source = f"topic {message.topic}, partition {message.partition}, offset {message.offset}"
        data = message.value or b""
    lines = data.splitlines(keepends=True)
    return read_lines(source, lines, time.time() - float(sent), max_age, options)


def from_kafka(args: argparse.Namespace) -> beam.PTransform:
    settings = {"bootstrap.servers": args.kafka, "auto.offset.reset": "earliest"}
    # Offsets are committed with a checkpoint, and the group's next job goes on from there.
    settings |= {"group.id": args.group, "enable.auto.commit": "false"}
    settings |= {"isolation.level": "read_committed"}
    settings |= dict(setting.split("=", 1) for setting in args.kafka_setting)
    # Flink can drain only Beam's older kind of source.
    older = ["--experiments=use_deprecated_read"] if is_flink(args) else None
    return ReadFromKafka(
        settings,
        args.topic,
        commit_offset_in_finalize=True,
        timestamp_policy=ReadFromKafka.create_time_policy,
        with_metadata=True,
        expansion_service=args.expansion_service or default_io_expansion_service(older),
    )


def is_flink(args: argparse.Namespace) -> bool:
    return "flink" in args.runner.lower()


def parse_arguments(argv: Sequence[str] | None) -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--watch", help="a folder or a glob")
    source.add_argument("--kafka", metavar="HOST:PORT", help="its bootstrap servers")
    source.add_argument("--subscription", help="projects/PROJECT/subscriptions/NAME; on Dataflow")
    parser.add_argument("--output", required=True, help="gets a sketch for each window and pane")
    parser.add_argument("--dead-letters", required=True, help="a folder")
    parser.add_argument("--samples", required=True, help="for each window")
    parser.add_argument("--method", help="l1, or with --row-norms bernstein, unless given")
    parser.add_argument("--row-norms", help="a file from `beam-sketch norms`, such as yesterday's")
    parser.add_argument("--seed", type=int)
    parser.add_argument("--window", type=float, default=60, help="seconds")
    parser.add_argument("--max-age", type=float, default=86400, help="seconds that data may wait")
    parser.add_argument(
        "--overwrite", action="store_true", help="read all files again, and replace earlier panes"
    )
    parser.add_argument("--runner", required=True, help="one that streams: Prism, Flink, Dataflow")
    watching = parser.add_argument_group("with --watch")
    watching.add_argument("--poll", type=float, default=10, help="seconds between looks")
    watching.add_argument("--stop-file", help="once it exists, finish every window and end")
    kafka = parser.add_argument_group("with --kafka")
    kafka.add_argument("--topic", action="append", help="may be given again")
    kafka.add_argument("--group", help="the consumer group, whose offsets the next job takes up")
    kafka.add_argument("--kafka-setting", action="append", default=[], metavar="NAME=VALUE")
    kafka.add_argument("--expansion-service", metavar="HOST:PORT", help="else Beam starts one")
    add_input_options(parser)

    args, beam_flags = parser.parse_known_args(argv)
    runner = args.runner.lower().removesuffix("runner")
    if runner in ("direct", "fnapi", "bundlebaseddirect"):
        parser.error(f"{args.runner} may never close a window. On one machine, use PrismRunner.")
    if args.subscription and runner in ("flink", "prism", "spark", "portable"):
        parser.error("Python's Pub/Sub source runs only on Dataflow. Use --kafka or --watch.")
    if args.kafka and not (args.topic and args.group):
        parser.error("--kafka needs --topic and --group.")
    if not all("=" in setting for setting in args.kafka_setting):
        parser.error("--kafka-setting takes NAME=VALUE.")
    if not args.watch and (args.stop_file or read_keywords(args).keys() - MESSAGE_OPTIONS):
        parser.error("--stop-file, and input options but --ids and --transpose, need --watch.")
    return args, beam_flags


def build(argv: Sequence[str] | None = None) -> beam.Pipeline:
    args, beam_flags = parse_arguments(argv)
    reading = ReadOptions(**{"ids": "integer", **read_keywords(args)})
    output, dead_letters = absolute(args.output), absolute(args.dead_letters)
    defaults = FLINK_STREAM_FLAGS if is_flink(args) else []
    options = PipelineOptions([*defaults, *beam_flags, "--streaming", "--runner", args.runner])
    pipeline = beam.Pipeline(options=options)

    letters = []
    if args.watch:
        arrivals, changed = pipeline | WatchFiles(
            args.watch,
            args.poll,
            output=output,
            dead_letters=dead_letters,
            stop_file=args.stop_file and absolute(args.stop_file),
            again=args.overwrite,
        )
        letters.append(changed)
    elif args.kafka:
        arrivals = pipeline | from_kafka(args)
    else:
        pubsub = beam.io.ReadFromPubSub(subscription=args.subscription, with_attributes=True)
        arrivals = pipeline | pubsub
    read = beam.FlatMap(read_file if args.watch else read_message, args.max_age, options=reading)
    entries, dead = arrivals | "Read" >> read.with_outputs(DEAD, main="entries")
    [*letters, dead] | beam.Flatten() | KeepDeadLetters(dead_letters)

    def into_windows() -> beam.WindowInto:
        fixed = beam.window.FixedWindows(args.window)
        return beam.WindowInto(fixed, allowed_lateness=args.max_age + GRACE)

    method: Any = args.method or ("bernstein" if args.row_norms else "l1")
    panes = (
        entries
        | into_windows()
        | bs.SketchMatrix(args.samples, method=method, seed=args.seed, row_norms=args.row_norms)
        | bs.WriteSketch(output, overwrite=args.overwrite)
    )
    if args.watch:
        (arrivals | "WindowFiles" >> into_windows(), panes) | WriteReceipts(output)
    return pipeline


if __name__ == "__main__":
    build().run().wait_until_finish()
