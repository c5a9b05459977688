"""Sketches each window of a stream, from a watched folder, Kafka or Pub/Sub.

python pipelines/streaming.py --watch 'inbox/*.csv' --output out --dead-letters rejected \
    --samples 1e5 --window 60 --runner PrismRunner

A file may be of any format that beam-sketch reads. A message holds lines of `row,col,value` or of
JSON. An entry belongs to the window in which its file was found, or its message published. What
cannot be sketched is kept in the folder of dead letters. See docs/streaming.md.
"""

import argparse
from collections.abc import Sequence
from typing import Any

import apache_beam as beam
from apache_beam.io.kafka import ReadFromKafka, default_io_expansion_service

import beam_sketch as bs

# Windows outlive --max-age by this many seconds, for an entry that is on its way to one.
GRACE = 3600
MESSAGE_OPTIONS = {"ids", "columns", "transpose"}


def parse_arguments(argv: Sequence[str] | None) -> tuple[argparse.Namespace, beam.Pipeline]:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--watch", help="a folder or a glob")
    source.add_argument("--kafka", metavar="HOST:PORT", help="its bootstrap servers")
    source.add_argument("--subscription", help="projects/PROJECT/subscriptions/NAME; on Dataflow")
    add = parser.add_argument
    add("--output", required=True, help="gets a sketch for each window and pane")
    add("--dead-letters", required=True, help="a folder")
    add("--samples", required=True, help="for each window")
    add("--method", help="l1, or with --row-norms bernstein, unless given")
    add("--row-norms", help="a file from `beam-sketch norms`, such as yesterday's")
    add("--seed", type=int)
    add("--window", type=float, default=60, help="seconds")
    add("--max-age", type=float, default=86400, help="seconds that data may wait")
    add("--overwrite", action="store_true", help="read all files again, and replace earlier panes")
    add("--runner", required=True, help="one that streams: Prism, Flink, Dataflow")
    add = parser.add_argument_group("with --watch").add_argument
    add("--poll", type=float, default=10, help="seconds between looks")
    add("--stop-file", help="once it exists, finish every window and end")
    add = parser.add_argument_group("with --kafka").add_argument
    add("--topic", action="append", help="may be given again")
    add("--group", help="the consumer group, whose offsets the next job takes up")
    add("--timestamp-type", choices=["CreateTime", "LogAppendTime"], help="that of the topic")
    add("--kafka-setting", action="append", default=[], metavar="NAME=VALUE")
    add("--expansion-service", metavar="HOST:PORT", help="else Beam starts one")
    bs.add_input_options(parser)

    args, beam_flags = parser.parse_known_args(argv)
    if args.subscription and "dataflow" not in args.runner.lower():
        parser.error("Python's Pub/Sub source runs only on Dataflow. Use --kafka or --watch.")
    if args.kafka and not (args.topic and args.group):
        parser.error("--kafka needs --topic and --group.")
    if not all("=" in setting for setting in args.kafka_setting):
        parser.error("--kafka-setting takes NAME=VALUE.")
    try:
        args.reading = {k: v for k, v in bs.read_keywords(args).items() if k != "exclude"}
        options = bs.stream_options([*beam_flags, "--runner", args.runner])
    except bs.OptionError as error:
        parser.error(str(error))
    if not args.watch and (args.stop_file or args.reading.keys() - MESSAGE_OPTIONS):
        parser.error("messages take only --ids, --columns and --transpose, and no --stop-file.")
    return args, beam.Pipeline(options=options)


def read_messages(args: argparse.Namespace) -> beam.PTransform:
    if args.subscription:
        return beam.io.ReadFromPubSub(subscription=args.subscription, with_attributes=True)
    settings = {"bootstrap.servers": args.kafka, "auto.offset.reset": "earliest"}
    # Offsets are committed with a checkpoint, and the group's next job goes on from there.
    settings |= {"group.id": args.group, "enable.auto.commit": "false"}
    settings |= {"isolation.level": "read_committed"}
    settings |= dict(setting.split("=", 1) for setting in args.kafka_setting)
    # Flink can drain only Beam's older kind of source.
    may_be_flink = "flink" in args.runner.lower() or "portable" in args.runner.lower()
    older = ["--experiments=use_deprecated_read"] if may_be_flink else None
    return ReadFromKafka(
        settings,
        args.topic,
        commit_offset_in_finalize=True,
        timestamp_policy=args.timestamp_type or "CreateTime",
        with_metadata=True,
        expansion_service=args.expansion_service or default_io_expansion_service(older),
    )


def build(argv: Sequence[str] | None = None) -> beam.Pipeline:
    args, pipeline = parse_arguments(argv)
    if args.watch:
        watch = bs.WatchMatrix(
            args.watch,
            poll=args.poll,
            output=args.output,
            read_again=args.overwrite,
            stop_file=args.stop_file,
            max_age=args.max_age,
            exclude=args.dead_letters,
            **args.reading,
        )
        entries, bad = pipeline | watch.with_exception_handling()
    else:
        parse = bs.ParseEntries(max_age=args.max_age, **args.reading)
        entries, bad = pipeline | read_messages(args) | parse.with_exception_handling()

    bad | bs.WriteDeadLetters(args.dead_letters)
    windows = beam.window.FixedWindows(args.window)
    method: Any = args.method or ("bernstein" if args.row_norms else "l1")
    (
        entries
        | beam.WindowInto(windows, allowed_lateness=args.max_age + GRACE)
        | bs.SketchMatrix(args.samples, method=method, seed=args.seed, row_norms=args.row_norms)
        | bs.WriteSketch(args.output, overwrite=args.overwrite)
    )
    return pipeline


if __name__ == "__main__":
    build().run().wait_until_finish()
