"""Describe a matrix, and find how many samples an error calls for.

examples:
  beam-sketch stats counts.mtx.gz
  beam-sketch stats 'ratings/*.parquet' --error 0.2 --json
"""

from __future__ import annotations

import argparse
import json
import textwrap
import time
from typing import TYPE_CHECKING

from beam_sketch.api.progress import progress_bars
from beam_sketch.cli.beam_flags import accept_beam_flags
from beam_sketch.cli.input_options import add_input_arguments, read_keywords
from beam_sketch.cli.phrases import warn
from beam_sketch.cli.reading_line import tell_reading
from beam_sketch.sketching.finish import IDENTICAL_RECORDS_ADVICE
from beam_sketch.sketching.options import DEFAULT_DELTA, MAX_SAMPLES

if TYPE_CHECKING:
    from beam_sketch.measures.statistics import Statistics


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    parser.add_argument(
        "--error",
        type=float,
        metavar="E",
        help="also find bernstein's budget for this share of the spectral norm, such as 0.2",
    )
    parser.add_argument(
        "--delta",
        type=float,
        default=DEFAULT_DELTA,
        metavar="D",
        help="the chance that the guaranteed budget may fail (default %(default)s)",
    )
    add_normalize_argument(parser)
    add_json_argument(parser)
    accept_optional_beam(parser)


def accept_optional_beam(parser: argparse.ArgumentParser) -> None:
    """For a command that needs no Beam unless one of its options is given."""
    accept_beam_flags(parser)
    parser.set_defaults(beam_is_optional=True)


def add_normalize_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--normalize",
        metavar="KIND",
        help="first take log1p; lognorm, which scales each column to a sum of 10,000 before that; "
        "or tfidf",
    )


def add_json_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")


def print_effort(passes: int, started: float) -> None:
    print(f"\nTook {passes} passes and {time.monotonic() - started:.1f} s.")


def execute(args: argparse.Namespace) -> None:
    started = time.monotonic()
    from beam_sketch.api.report import figure_wording
    from beam_sketch.api.stats import describe_input

    error, keywords = args.error, read_keywords(args)
    with progress_bars():
        stats, passes, identical, reading = describe_input(
            args.inputs, error, args.delta, args.normalize, args.beam_flags, keywords
        )
    tell_reading(reading)
    if error is not None and identical:
        warn(IDENTICAL_RECORDS_ADVICE)
    if args.json:
        print(json.dumps(stats, indent=2))
        return
    for name, value in figure_wording.statistics_table(stats).items():
        print(f"{name:<21}{value}")
    print('\nThe conditions of the paper\'s "Data matrix":')
    for number, sentence in enumerate(figure_wording.conditions(stats), 1):
        print(textwrap.fill(f"  {number}. {sentence}", 100, subsequent_indent=" " * 12))
    print(textwrap.fill(figure_wording.conclusion(stats), 100))
    if error is not None:
        _print_budgets(stats)
    print_effort(passes, started)


def _print_budgets(stats: Statistics) -> None:
    guaranteed, expected = stats["guaranteed_samples"], stats["expected_samples"]
    measured = stats["measured_error"]
    trial = "too large to try here" if measured is None else f"a trial measured {measured:.3g}"
    width = len(f"{guaranteed:,}")
    print(f"\nSamples by bernstein for an error of {stats['error']:g}:")
    print(f"  expected    {expected:>{width},}  ({trial})")
    print(f"  guaranteed  {guaranteed:,}  (but for a chance of {stats['delta']:g})")
    if expected > MAX_SAMPLES:
        print(f"A sketch takes at most {MAX_SAMPLES:,} samples.")
    if expected > stats["entries"]:
        print("That is more draws than entries. `beam-sketch compare` may find a better method.")
