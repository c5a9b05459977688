"""Measure how close a sketch is to its matrix.

examples:
  beam-sketch evaluate counts.mtx.gz --sketch out
  beam-sketch evaluate 'ratings/*.parquet' --sketch out --rank 10 --shrink auto --json
"""

from __future__ import annotations

import argparse
import json
import time

from beam_sketch.cli.beam_flags import accept_beam_flags
from beam_sketch.cli.commands.export_command import add_shrink_argument
from beam_sketch.cli.commands.stats_command import add_json_argument, input_matrix, print_effort
from beam_sketch.cli.input_options import add_input_arguments
from beam_sketch.cli.phrases import method_name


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
    add_json_argument(parser)
    accept_beam_flags(parser)


def execute(args: argparse.Namespace) -> None:
    started = time.monotonic()
    from beam_sketch import load
    from beam_sketch.api.evaluate import entries_of
    from beam_sketch.engine import launch
    from beam_sketch.files.filesystem import is_remote
    from beam_sketch.quality.evaluation import check_count, evaluation_of, why_no_bound

    rank = check_count("rank", args.rank)
    if is_remote(args.sketch):
        launch.pipeline_options(args.beam_flags)  # they may hold the file system's settings
    sketch = load(args.sketch)
    info, entries = sketch.info, entries_of(sketch, args.shrink)
    with input_matrix(args) as matrix:
        result = evaluation_of(matrix, info, entries, rank)
    if args.json:
        print(json.dumps(result, indent=2))
        return
    if result["error_bound"] is None:
        bound = f"none: {why_no_bound(matrix, info) or 'it is above 1.8e308'}"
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
    print_effort(matrix.passes, started)
