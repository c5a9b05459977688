"""Try methods and budgets on a matrix, and write a report with a recommendation.

It runs in this process, on up to 10 million entries.

examples:
  beam-sketch compare counts.mtx.gz -o report.html
  beam-sketch compare counts.mtx.gz -o report.html --samples 1e4,1e5 --methods bernstein,balanced
"""

from __future__ import annotations

import argparse
import json
import textwrap

from beam_sketch.cli.commands.evaluate import add_rank_argument
from beam_sketch.cli.commands.stats import add_json_argument, add_normalize_argument
from beam_sketch.cli.input_options import add_input_arguments, read_keywords
from beam_sketch.core.errors import OptionError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    parser.add_argument("-o", "--output", metavar="FILE.html", help="the report")
    parser.add_argument(
        "--samples", metavar="N,...", help="the budgets (default 1%%,2%%,5%%,10%%,20%%,50%%)"
    )
    parser.add_argument("--methods", metavar="M,...", help="default all; top is always shown")
    parser.add_argument(
        "--seeds", type=int, metavar="N", help="sketches for each method and budget (default 3)"
    )
    parser.add_argument(
        "--error", type=float, metavar="E", help="what the recommendation aims for (default 0.2)"
    )
    parser.add_argument("--compact", action="store_true", help="measure compact sketches")
    add_normalize_argument(parser)
    add_rank_argument(parser)
    add_json_argument(parser)


def execute(args: argparse.Namespace) -> None:
    if args.output is None and not args.json:
        raise OptionError("say where the report goes, with -o report.html, or ask for --json.")
    from beam_sketch import compare
    from beam_sketch.api.report.figure_wording import advice

    names = ("samples", "methods", "seeds", "error", "rank", "compact", "normalize")
    given = {name: value for name in names if (value := getattr(args, name)) is not None}
    comparison = compare(args.inputs, args.output, progress=True, **given, **read_keywords(args))
    if args.json:
        print(json.dumps(comparison, indent=2))
        return
    first, *others = (
        textwrap.fill(text, 100, break_on_hyphens=False) for text in advice(comparison)
    )
    command = f"  {comparison['recommendation']['command']}"
    print(first, command, *others, f"Wrote {args.output}.", sep="\n\n")
