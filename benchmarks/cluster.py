"""On the test cluster (Flink with two TaskManagers, and Kafka): streams, `sketch` and `pca`.

Run it with `make bench-cluster`. Another benchmark can use `with running_flink() as flink`, and
give `flink.flags` to a command.
"""

import argparse
import contextlib
import io
import itertools
import tempfile
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import apache_beam as beam
import numpy as np
from kafka import KafkaConsumer, TopicPartition
from pyarrow import csv

import beam_sketch as bs
from benchmarks.measure import ROOT, SCRATCH, module, print_table, run, sketch_command, workload
from benchmarks.workload import workload_chunks
from pipelines import streaming
from tests.runners.cluster.flink import Flink
from tests.runners.cluster.kafka_broker import Kafka

JARS = ROOT / ".cache" / "cluster-2.77.0"
# For the entries in a message: how many messages wait in the topic.
BACKLOGS = {1000: 20_000, 1: 250_000}
BAD_LINE_EVERY = 10_000
_CHECKPOINT_MS = 3000


@contextlib.contextmanager
def running_flink() -> Iterator[Flink]:
    with tempfile.TemporaryDirectory() as folder, Flink(JARS, Path(folder)) as flink:
        flink.start()
        yield flink


def _messages(size: int, count: int) -> Iterator[bytes]:
    """The first million entries of the workload, over and over."""
    chunk = next(workload_chunks(10**6)).to_pydict()
    lines = [b"%d,%d,%.6g\n" % entry for entry in zip(*chunk.values(), strict=True)]
    lines[::BAD_LINE_EVERY] = [b"0,0,nan\n"] * (len(lines) // BAD_LINE_EVERY)
    messages = [b"".join(lines[at : at + size]) for at in range(0, len(lines), size)]
    return itertools.islice(itertools.cycle(messages), count)


def _parse_line(record: Any) -> tuple[int, int, float]:
    row, col, value = record.value.split(b",")
    return int(row), int(col), float(value)


def _parse_lines(record: Any) -> int:
    names = csv.ReadOptions(column_names=["row", "col", "value"], use_threads=False)
    return len(csv.read_csv(io.BytesIO(record.value), names))


def _parse_and_count(flags: list[str], size: int) -> beam.Pipeline:
    """The least that a job could do. A long message is parsed by Arrow."""
    args, pipeline = streaming.parse_arguments(flags)
    count = beam.combiners.CountCombineFn() if size == 1 else sum
    (
        pipeline
        | streaming.read_messages(args)
        | beam.Map(_parse_line if size == 1 else _parse_lines)
        | beam.WindowInto(beam.window.FixedWindows(args.window), allowed_lateness=args.max_age)
        | beam.CombineGlobally(count).without_defaults()
    )
    return pipeline


def _messages_a_second(job: Any, consumer: KafkaConsumer, topic: str, backlog: int) -> float:
    """From the first checkpoint past a tenth of the backlog to the last that is not at its end.

    Offsets are committed once a checkpoint is complete, so all before them has been processed.
    """
    partitions = [TopicPartition(topic, number) for number in (0, 1)]
    marks: dict[int, float] = {}

    def is_read() -> bool:
        committed = sum(consumer.committed(one) or 0 for one in partitions)
        marks.setdefault(committed, time.perf_counter())
        return committed == backlog

    job.wait_for(is_read, "end of the backlog")
    first, *_, last = (mark for mark in marks if backlog // 10 <= mark < backlog)
    return (last - first) / (marks[last] - marks[first])


def _stream(flink: Flink, kafka: Kafka, topic: str, size: int, is_ours: bool) -> list[object]:
    group, backlog = uuid.uuid4().hex, BACKLOGS[size]
    with tempfile.TemporaryDirectory() as folder:
        flags = [f"--topic={topic}", f"--group={group}", "--samples=1e5", *kafka.flags]
        flags += [f"--output={folder}/out", f"--dead-letters={folder}/bad", *flink.flags]
        flags += [f"--checkpointing_interval={_CHECKPOINT_MS}"]
        job = flink.submit(streaming.build(flags) if is_ours else _parse_and_count(flags, size))
        consumer = KafkaConsumer(bootstrap_servers=kafka.address, group_id=group)
        with contextlib.closing(consumer):
            rate = size * _messages_a_second(job, consumer, topic, backlog)
        history = job.ask("checkpoints")["history"]
        seconds = np.median([one["end_to_end_duration"] for one in history]) / 1000
        job.stop(Path(folder, "savepoint"), drain=True)
        if is_ours:
            stored = (bs.load(path.parent) for path in Path(folder).glob("out/*/_sketch.json"))
            letters = sum(path.read_text().count("\n") for path in Path(folder).glob("bad/*"))
            sketched = sum(sketch.info["input_entries"] for sketch in stored)
            assert (sketched + letters, letters) == (
                size * backlog,
                size * backlog // BAD_LINE_EVERY,
            )
    name = "pipelines/streaming.py" if is_ours else "parse and count"
    print(f"{name}, {size} a message: {rate:,.0f} entries a second", flush=True)
    return [size, name, f"{rate:,.0f}", f"{seconds:.1f}"]


def kafka_streams(flink: Flink, args: argparse.Namespace) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder, Kafka(JARS, Path(folder)) as kafka:
        kafka.start()
        for size in args.sizes:
            topic, backlog = kafka.new_topic(), BACKLOGS[size]
            # They span three windows, and each millisecond of them holds at most two.
            kafka.send(topic, _messages(size, backlog), time.time() - 180, span=180)
            rows += [_stream(flink, kafka, topic, size, is_ours) for is_ours in (False, True)]
    print_table(["entries a message", "program", "entries a second", "a checkpoint, s"], rows)


def _batch_command(name: str, entries: float) -> list[object]:
    if name == "sketch":
        return sketch_command(workload("default", int(entries)))
    path = run(module("benchmarks.topics", "whole-columns", entries)).output.split()[-1]
    flags = "--overwrite", "--no-plot", "--rank", 20
    return module("beam_sketch", "pca", path, "-o", SCRATCH / "model", *flags)


def batches(flink: Flink, args: argparse.Namespace) -> None:
    """Each command first runs on a small input, which compiles its kernels and warms Java."""
    places: tuple[list[str], ...] = [], [*flink.flags, f"--temp_location={SCRATCH / 'temp'}"]
    rows = []
    for name in args.commands:
        for entries in (2e6, args.entries):
            command = _batch_command(name, entries)
            local, there = (run([*command, *flags]).seconds for flags in places)
        print(f"{name}: {local:.1f} s locally, and {there:.1f} s on Flink", flush=True)
        rows.append([name, f"{args.entries:.0e}", f"{local:.1f}", f"{there:.1f}"])
    print_table(["command", "entries", "local, s", "on Flink, s"], rows)


def main() -> None:
    sections = {"kafka": kafka_streams, "batches": batches}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(sections))
    parser.add_argument("--sizes", nargs="+", type=int, choices=BACKLOGS, default=list(BACKLOGS))
    parser.add_argument("--commands", nargs="+", default=["sketch", "pca"])
    parser.add_argument("--entries", type=float, default=1e8)
    args = parser.parse_args()
    with running_flink() as flink:
        for name in args.sections or sections:
            sections[name](flink, args)


if __name__ == "__main__":
    main()
