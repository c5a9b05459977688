"""Fits principal components on a batch, and then embeds each window of a stream.

python pipelines/embedding.py --fit 'history/*.parquet' --model model --normalize tfidf \
    --watch 'inbox/*.csv' --output vectors --dead-letters rejected --runner PrismRunner

Without --fit it takes the model that is there. A column's entries must arrive in one file. Each
line of the output is JSON, with `col`, `vector` and the start of the window.
"""

import argparse
from collections.abc import Sequence

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.runner import PipelineResult

import beam_sketch as bs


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
    parser.add_argument("--ids", help="integer, text or integer,text; else those of the model")
    args, beam_flags = parser.parse_known_args(argv)
    beam_flags += ["--runner", args.runner]
    try:
        bs.stream_options(beam_flags)
    except bs.OptionError as error:
        parser.error(str(error))
    return args, beam_flags


def fit(args: argparse.Namespace, beam_flags: list[str]) -> None:
    components = bs.FitComponents(args.rank, normalize=args.normalize, output=args.model)
    if any(flag.startswith("--checkpointing_interval") for flag in beam_flags):
        beam_flags = [*beam_flags, "--checkpointing_interval=-1"]  # or Flink 2 never ends a batch
    with beam.Pipeline(options=PipelineOptions(beam_flags)) as pipeline:
        pipeline | bs.ReadMatrix(args.fit) | components


def embed(args: argparse.Namespace, beam_flags: list[str]) -> beam.Pipeline:
    pipeline = beam.Pipeline(options=bs.stream_options(beam_flags))
    watch = bs.WatchMatrix(
        args.watch,
        poll=args.poll,
        output=args.output,
        stop_file=args.stop_file,
        model=args.model,
        exclude=args.dead_letters,
        ids=args.ids,
    )
    entries, unread = pipeline | watch.with_exception_handling()
    windowed = entries | beam.WindowInto(beam.window.FixedWindows(args.window))
    vectors, unmatched = windowed | bs.Project(args.model).with_exception_handling()
    vectors | bs.WriteVectors(args.output)
    unread | "Unread" >> bs.WriteDeadLetters(args.dead_letters)
    unmatched | "Unmatched" >> bs.WriteDeadLetters(args.dead_letters)
    return pipeline


def run(argv: Sequence[str] | None = None) -> PipelineResult:
    """Gives the stream's job, which is running."""
    args, beam_flags = parse_arguments(argv)
    if args.fit:
        fit(args, beam_flags)
    return embed(args, beam_flags).run()


if __name__ == "__main__":
    run().wait_until_finish()
