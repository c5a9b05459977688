"""Sketch a matrix from files into a folder of Parquet.

examples:
  beam-sketch sketch counts.mtx.gz -o out --samples 100000 --seed 7
  beam-sketch sketch 'ratings/*.parquet' -o out --samples 5% --method balanced
  beam-sketch sketch 'ratings/*.parquet' -o out --error 0.2 --compact
  beam-sketch sketch 'ratings/*.parquet' -o out --samples 2% --method tuned
"""

from __future__ import annotations

import argparse
import contextlib
import time

from beam_sketch.api.progress import progress_bars
from beam_sketch.cli.beam_flags import accept_beam_flags
from beam_sketch.cli.commands.stats import add_normalize_argument
from beam_sketch.cli.input_options import add_input_arguments, read_keywords
from beam_sketch.cli.phrases import describe_shape, method_name, warn
from beam_sketch.cli.reading_line import tell_reading
from beam_sketch.core.errors import empty_matrix_error
from beam_sketch.core.sketch_part import Info, SketchPart
from beam_sketch.sketching.methods import METHODS
from beam_sketch.sketching.options import (
    DEFAULT_CAP,
    DEFAULT_DELTA,
    DEFAULT_TRIM,
    DEFAULT_TUNED_CAP,
)
from beam_sketch.store.manifest import SKETCH, read_manifest


def add_refining_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--error",
        type=float,
        metavar="E",
        help="keep as few entries as give this share of the spectral norm as error, such as 0.2",
    )
    parser.add_argument(
        "--compact",
        action="store_true",
        help="round values at random to a few bits: smaller, unbiased, and about as accurate",
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    parser.add_argument("-o", "--output", required=True, metavar="DIR", help="the sketch folder")
    parser.add_argument(
        "--samples",
        metavar="N",
        help="the budget: 250000, 1e6, 2M or, for a method with a first pass, 5%% of the entries. "
        f"With --error it is the cap (default {DEFAULT_CAP:,}; {DEFAULT_TUNED_CAP:,} for tuned)",
    )
    add_refining_arguments(parser)
    methods = ", ".join(method_name(name) for name in METHODS)
    parser.add_argument(
        "--method",
        metavar="M",
        help=f"how entries are weighed: {methods}. The default is the first; "
        "balanced, the default with --error, is usually more accurate, and tuned the most",
    )
    parser.add_argument(
        "--seed", type=int, metavar="N", help="gives one sketch for one matrix, in any order"
    )
    parser.add_argument(
        "--delta",
        type=float,
        default=DEFAULT_DELTA,
        metavar="D",
        help="the failure probability in bernstein's weights (default %(default)s)",
    )
    replacement = parser.add_mutually_exclusive_group()
    replacement.add_argument(
        "--without-replacement",
        dest="replace",
        action="store_const",
        const=False,
        help="keep exactly N entries, heavy ones exactly (the default for balanced and top)",
    )
    replacement.add_argument(
        "--with-replacement",
        dest="replace",
        action="store_const",
        const=True,
        help="make N independent draws, as the paper does (the default otherwise)",
    )
    parser.add_argument(
        "--trim",
        type=float,
        metavar="T",
        help=f"l2-trim drops squares up to T times their mean (default {DEFAULT_TRIM})",
    )
    parser.add_argument(
        "--row-norms", metavar="FILE", help="from `beam-sketch norms`; saves the first pass"
    )
    parser.add_argument(
        "--sum-duplicates",
        action="store_true",
        help="first add up records of the same cell; this shuffles the whole matrix",
    )
    parser.add_argument(
        "--keep-symmetry",
        action="store_true",
        help="of a symmetric matrix, make an exactly symmetric sketch with the whole diagonal",
    )
    add_normalize_argument(parser)
    parser.add_argument(
        "--overwrite", action="store_true", help="replace a sketch in DIR, once the new is whole"
    )
    accept_beam_flags(parser)


def name_inputs(inputs: list[str]) -> str:
    return inputs[0] + (f" (with {len(inputs) - 1} more)" if len(inputs) > 1 else "")


def _require_entries(part: SketchPart, inputs: str) -> SketchPart:
    if not part.info["input_entries"]:
        raise empty_matrix_error(part.info["skipped_records"], inputs)
    return part


def execute(args: argparse.Namespace) -> None:
    started = time.monotonic()
    import apache_beam as beam

    from beam_sketch import ReadMatrix, SketchMatrix, WriteSketch
    from beam_sketch.engine import launch
    from beam_sketch.store.commit import writing

    read = ReadMatrix(args.inputs, **read_keywords(args))
    names = (
        "method",
        "delta",
        "seed",
        "replace",
        "trim",
        "row_norms",
        "sum_duplicates",
        "normalize",
        "error",
        "compact",
        "keep_symmetry",
    )
    sample = SketchMatrix(args.samples, **{name: getattr(args, name) for name in names})
    write = WriteSketch(args.output, overwrite=args.overwrite)
    options = launch.pipeline_options(args.beam_flags)
    runs = not launch.only_builds_graph(options)
    claim = writing(args.output, SKETCH, args.overwrite) if runs else contextlib.nullcontext()
    with claim, progress_bars(), launch.running_pipeline(options, alone=True) as pipeline:
        pipeline | read | sample | beam.Map(_require_entries, name_inputs(args.inputs)) | write

    if not runs:
        print("Built the job's graph. Nothing was run.")
    else:
        info = read_manifest(args.output)
        tell_reading(info.get("input"))
        if args.row_norms is not None:
            _check_norms(args.row_norms, args.output, info)
        _summarise(args.output, info, time.monotonic() - started)


def _check_norms(path: str, folder: str, info: Info) -> None:
    """Parts are random shares of the sketch, so the first speaks for all."""
    from beam_sketch.core.blocks import concatenate
    from beam_sketch.inputs.norms_file import mismatch_advice, read_norms
    from beam_sketch.store.sketch_folder import read_part

    sampled = concatenate(list(read_part(folder, info["parts"][0], info).blocks()))
    if advice := mismatch_advice(read_norms(path), sampled):
        warn(advice)


def _summarise(folder: str, info: Info, seconds: float) -> None:
    from beam_sketch.cli.sketch_summary import print_outcome

    print(f"Read {info['input_entries']:,} entries ({describe_shape(info)}) in {seconds:.1f} s.")
    if info["skipped_records"]:
        print(f"Skipped {info['skipped_records']:,} invalid records.")
    target = info.get("target_error")
    drawn = info.get("fitted_to", info["samples"])
    budget = f"for an error of {target:g}" if target else f"from {drawn:,} samples"
    print(
        f"Kept {info['entries']:,} ({info['entries'] / info['input_entries']:.1%}) {budget} "
        f"by {method_name(info['method'])}."
    )
    print_outcome(folder, info)
