"""Measure how close a sketch is to its matrix.

examples:
  beam-sketch evaluate counts.mtx.gz --sketch out
  beam-sketch evaluate 'ratings/*.parquet' --sketch out --rank 10 --shrink auto --json
"""

from __future__ import annotations

import argparse
import json
import time

from beam_sketch.api.progress import progress_bars
from beam_sketch.cli.commands.export import add_shrink_argument
from beam_sketch.cli.commands.stats import (
    accept_optional_beam,
    add_json_argument,
    add_normalize_argument,
    print_effort,
)
from beam_sketch.cli.input_options import add_input_arguments, read_keywords
from beam_sketch.cli.phrases import method_name
from beam_sketch.cli.reading_line import tell_reading


def add_rank_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--rank",
        type=int,
        default=20,
        metavar="K",
        help="how many singular vectors the captures use (default %(default)s)",
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    parser.add_argument("--sketch", required=True, metavar="DIR", help="a sketch of that input")
    add_rank_argument(parser)
    add_shrink_argument(parser)
    add_normalize_argument(parser)
    add_json_argument(parser)
    accept_optional_beam(parser)


def execute(args: argparse.Namespace) -> None:
    started = time.monotonic()
    from beam_sketch import load
    from beam_sketch.api.evaluate import evaluate_input
    from beam_sketch.api.matrix_input import refuse_dry_run
    from beam_sketch.core.errors import check_count

    rank, keywords = check_count("rank", args.rank), read_keywords(args)
    refuse_dry_run(args.beam_flags)
    sketch = load(args.sketch)
    with progress_bars():
        result, passes, why_no_bound, reading = evaluate_input(
            args.inputs, sketch, rank, args.shrink, args.normalize, args.beam_flags, keywords
        )
    tell_reading(reading)
    info = sketch.info
    if args.json:
        print(json.dumps(result, indent=2))
        return
    if result["error_bound"] is None:
        bound = f"none: {why_no_bound or 'it is above 1.8e308'}"
    else:
        bound = f"{result['error_bound']:<8.3g}holds but for a chance of {result['delta']:g}"
    shrunk = "" if args.shrink in (None, 1) else ", shrunk"
    vectors = f"the sketch's top {result['rank']} {{}} singular vectors; 1 is as good as A's own"
    lines = {
        "sketch": f"{info['entries']:,} entries by {method_name(info['method'])}{shrunk}",
        "spectral error": f"{result['spectral_error']:<8.3g}|A - B| / |A|; a zero matrix scores 1",
        "error bound": bound,
        "left capture": f"{result['left_capture']:<8.3f}{vectors.format('left')}",
        "right capture": f"{result['right_capture']:<8.3f}{vectors.format('right')}",
    }
    for name, value in lines.items():
        print(f"{name:<16}{value}")
    if result["rank"] < rank:
        print(f"The rank is {result['rank']}, since the matrix has no more rows or columns in use.")
    print_effort(passes, started)
