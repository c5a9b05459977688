"""Write the row L1 norms of a matrix, so that later sketches need only one pass.

example:
  beam-sketch norms monday.parquet -o norms.parquet
  beam-sketch sketch tuesday.parquet -o out --samples 1e5 --row-norms norms.parquet
"""

from __future__ import annotations

import argparse
from collections.abc import Iterable

from beam_sketch.api.progress import progress_bars
from beam_sketch.cli.beam_flags import accept_beam_flags
from beam_sketch.cli.commands.sketch import name_inputs
from beam_sketch.cli.input_options import add_input_arguments, read_keywords
from beam_sketch.cli.phrases import warn
from beam_sketch.core.errors import (
    DataError,
    OptionError,
    OutputExistsError,
    check_seed,
    empty_matrix_error,
)
from beam_sketch.files import filesystem
from beam_sketch.sketching.survey import Needs, Survey, add_surveys


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="FILE.parquet",
        help="gets the columns row and norm",
    )
    parser.add_argument(
        "--column-fraction",
        type=float,
        default=1.0,
        metavar="F",
        help="estimate the norms from this share of the columns, chosen by a hash of their ids",
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="picks other columns")
    accept_beam_flags(parser)


def _write(keyed: tuple[int, Iterable[Survey]], path: str, inputs: str, fraction: float) -> None:
    from beam_sketch.inputs.norms_file import write_norms

    survey = add_surveys(list(keyed[1]))
    summary = survey.totals.summary
    if not summary.records:
        raise empty_matrix_error(summary.skipped, inputs)
    if not len(survey.rows):
        raise DataError(
            f"{fraction:g} of the columns of {inputs} is none. Raise --column-fraction."
        )
    write_norms(path, survey.rows, summary.skipped)


def execute(args: argparse.Namespace) -> None:
    if not 0 < args.column_fraction <= 1:
        raise OptionError(
            f"--column-fraction must be above 0 and at most 1, not {args.column_fraction}."
        )
    if not args.output.lower().endswith(".parquet"):
        raise OptionError(f"norms are written as Parquet: end {args.output} in .parquet.")
    import apache_beam as beam

    from beam_sketch import ReadMatrix
    from beam_sketch.engine import launch
    from beam_sketch.engine.gather import Gather
    from beam_sketch.engine.steps.first_pass import SurveyMatrix
    from beam_sketch.inputs.norms_file import describe_norms_file

    read = ReadMatrix(args.inputs, **read_keywords(args))
    seed = check_seed(args.seed) or 0
    needs = Needs(rows=True, labels=True, column_fraction=args.column_fraction, column_seed=seed)
    options = launch.pipeline_options(args.beam_flags)
    runs = not launch.only_builds_graph(options)
    if runs and filesystem.is_file(args.output) and describe_norms_file(args.output) is None:
        raise OutputExistsError(
            f"{args.output} exists and holds no row norms. Choose another name."
        )

    with progress_bars(), launch.running_pipeline(options, alone=True) as pipeline:
        write = beam.Map(_write, args.output, name_inputs(args.inputs), args.column_fraction)
        pipeline | read | SurveyMatrix(needs) | Gather(Survey, large=True) | "Write" >> write

    if runs and (described := describe_norms_file(args.output)):
        rows, skipped = described
        if skipped:
            warn(f"skipped {skipped:,} invalid records.")
        print(f"Wrote {args.output}: the norms of {rows:,} rows.")
