"""Fits principal components on a batch, and then embeds each window of a stream.

python pipelines/embedding.py --fit 'history/*.parquet' --model model --normalize tfidf \
    --watch 'inbox/*.csv' --output vectors --dead-letters rejected --runner PrismRunner

Without --fit it takes the model that is there. A column's entries must arrive in one file. Each
line of the output is JSON, with `col`, `vector` and the start of the window.
"""

import argparse
import hashlib
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import beam_sketch as bs
from beam_sketch.components.model import open_model
from beam_sketch.components.vector_tables import is_textual
from beam_sketch.engine.feeds.arrivals import read_arrival
from beam_sketch.engine.feeds.dead_letters import DEAD, KeepDeadLetters
from beam_sketch.engine.feeds.watched_files import WatchFiles, WriteReceipts
from beam_sketch.engine.steps.stable_input import FLINK_STREAM_FLAGS, StableParDo
from beam_sketch.files import filesystem
from beam_sketch.inputs.tables.read_options import ReadOptions

FILES_FOR_A_WINDOW = 4


def parse_arguments(argv: Sequence[str] | None) -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--model", required=True, help="a folder")
    parser.add_argument("--fit", metavar="INPUT", help="first fit the model on these files")
    parser.add_argument("--rank", type=int, default=20)
    parser.add_argument("--normalize", help="log1p, lognorm or tfidf")
    parser.add_argument("--watch", required=True, help="a folder or a glob")
    parser.add_argument("--output", required=True, help="gets files of JSON lines")
    parser.add_argument("--dead-letters", required=True, help="a folder")
    parser.add_argument("--window", type=float, default=60, help="seconds")
    parser.add_argument("--poll", type=float, default=10, help="seconds between looks")
    parser.add_argument("--stop-file", help="once it exists, finish every window and end")
    parser.add_argument("--runner", required=True, help="one that streams: Prism, Flink, Dataflow")
    args, beam_flags = parser.parse_known_args(argv)
    if args.runner.lower().removesuffix("runner") in ("direct", "fnapi", "bundlebaseddirect"):
        parser.error(f"{args.runner} may never close a window. On one machine, use PrismRunner.")
    return args, [*beam_flags, "--runner", args.runner]


def fit(args: argparse.Namespace, beam_flags: list[str]) -> None:
    components = bs.FitComponents(args.rank, normalize=args.normalize, output=args.model)
    with beam.Pipeline(options=PipelineOptions(beam_flags)) as pipeline:
        pipeline | bs.ReadMatrix(args.fit) | components


def as_line(row: Any, window: Any = beam.DoFn.WindowParam) -> tuple[int, str]:
    fields = {"col": row.col, "vector": row.vector, "window": window.start.to_rfc3339()}
    return hashlib.sha256(repr(row.col).encode()).digest()[0] % FILES_FOR_A_WINDOW, json.dumps(
        fields
    )


def as_text(_: int, lines: Iterable[str]) -> str:
    return "".join(f"{line}\n" for line in sorted(lines))


def write(text: str, folder: str) -> Iterator[str]:
    """Named by its content, so that a retry adds no file."""
    data = text.encode()
    path = filesystem.join(folder, f"{hashlib.sha256(data).hexdigest()[:32]}.jsonl")
    with filesystem.replacing(path) as file:
        file.write(data)
    yield path


def embed(args: argparse.Namespace, beam_flags: list[str]) -> beam.Pipeline:
    output, dead_letters = map(filesystem.absolute, (args.output, args.dead_letters))
    # A stream cannot look through its input first, so its ids are of the model's kinds.
    model = open_model(args.model)
    kinds = is_textual(model.rows["row"]), model.info["shape"][1] is None
    ids: Any = ",".join("text" if is_text else "integer" for is_text in kinds)
    defaults = FLINK_STREAM_FLAGS if "flink" in args.runner.lower() else []
    pipeline = beam.Pipeline(options=PipelineOptions([*defaults, *beam_flags, "--streaming"]))

    stop_file = args.stop_file and filesystem.absolute(args.stop_file)
    files, changed = pipeline | WatchFiles(
        args.watch, args.poll, output=output, dead_letters=dead_letters, stop_file=stop_file
    )
    files |= beam.WindowInto(beam.window.FixedWindows(args.window))
    read = beam.FlatMap(read_arrival, ReadOptions(ids=ids)).with_outputs(DEAD, main="entries")
    entries, dead = files | "Read" >> read
    dead |= "Unwindow" >> beam.WindowInto(beam.window.GlobalWindows())
    (changed, dead) | beam.Flatten() | KeepDeadLetters(dead_letters)
    written = (
        entries
        | bs.Project(args.model)
        | beam.Map(as_line)
        | beam.GroupByKey()
        | beam.MapTuple(as_text)
        | "Write" >> StableParDo(write, output)
    )
    (files, written) | WriteReceipts(output)
    return pipeline


def run(argv: Sequence[str] | None = None) -> Any:
    """Gives the stream's job, which is running."""
    args, beam_flags = parse_arguments(argv)
    if args.fit:
        fit(args, beam_flags)
    return embed(args, beam_flags).run()


if __name__ == "__main__":
    run().wait_until_finish()
