"""Sketches files on any runner. Copy it, and add your own steps.

python pipelines/batch.py --input 'counts/*.parquet' --output out --samples 1e6 --seed 7

On a cluster add Beam's options, among them `--setup_file ./setup.py`, which gives the workers
beam-sketch. See docs/runners.md.
"""

import argparse
from collections.abc import Sequence

import apache_beam as beam
from apache_beam.options.pipeline_options import (
    PipelineOptions,
    PrismRunnerOptions,
    StandardOptions,
)

import beam_sketch as bs


def run(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--input", required=True, help="a file, folder or glob")
    parser.add_argument("--output", required=True, help="the sketch folder")
    parser.add_argument("--samples", required=True, help="250000, 1e6, 2M or 5%%")
    parser.add_argument("--method", default="bernstein")
    parser.add_argument("--seed", type=int)
    parser.add_argument("--dead-letters", help="a folder for bad records, which else fail the job")
    parser.add_argument("--overwrite", action="store_true")
    args, beam_flags = parser.parse_known_args(argv)

    options = PipelineOptions(beam_flags)
    standard = options.view_as(StandardOptions)
    has_prism = options.view_as(PrismRunnerOptions).prism_location
    if standard.runner in (None, "DirectRunner") and not has_prism:
        standard.runner = "FnApiRunner"  # DirectRunner would first download Prism

    with beam.Pipeline(options=options) as pipeline:
        read = bs.ReadMatrix(args.input, exclude=args.dead_letters)
        if args.dead_letters:
            entries, bad = pipeline | read.with_exception_handling()
            bad | bs.WriteDeadLetters(args.dead_letters)
        else:
            entries = pipeline | read
        parts = entries | bs.SketchMatrix(args.samples, method=args.method, seed=args.seed)
        parts | bs.WriteSketch(args.output, overwrite=args.overwrite)


if __name__ == "__main__":
    run()
