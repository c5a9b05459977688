"""Give new columns their vectors under a stored model.

They are read, normalised and scaled as the model's own were, and written to DIR/columns. Give
input options only where they differ from those of the fit.

example:
  beam-sketch project tuesday.parquet --model model -o tuesday-vectors
"""

from __future__ import annotations

import argparse
import time

from beam_sketch.api.progress import progress_bars
from beam_sketch.cli.commands.stats import accept_optional_beam
from beam_sketch.cli.input_options import add_input_arguments, read_keywords
from beam_sketch.cli.phrases import describe_bytes, stored_bytes, warn
from beam_sketch.cli.reading_line import tell_reading
from beam_sketch.files import filesystem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    parser.add_argument("--model", required=True, metavar="DIR", help="from `beam-sketch pca`")
    parser.add_argument("-o", "--output", required=True, metavar="DIR", help="gets columns/")
    parser.add_argument(
        "--overwrite", action="store_true", help="replace vectors in DIR, once the new are whole"
    )
    parser.add_argument(
        "--keep-empty",
        action=argparse.BooleanOptionalAction,
        help="give columns with no entry a vector too (default: if the fit did)",
    )
    accept_optional_beam(parser)


def execute(args: argparse.Namespace) -> None:
    started = time.monotonic()
    from beam_sketch.api.matrix_input import (
        asks_for_beam,
        checked_flags,
        only_builds_graph,
        run_program,
    )
    from beam_sketch.api.pca import writing
    from beam_sketch.components.model import basis_of, keeps_empty, open_model, options_for
    from beam_sketch.components.projection import Projecting
    from beam_sketch.files.scratch import Held, Scratch
    from beam_sketch.inputs.tables.read_options import ReadOptions
    from beam_sketch.store.manifest import PROJECTION

    keywords, flags = read_keywords(args), checked_flags(args.beam_flags)
    model = open_model(args.model, check_columns=True)
    if only_builds_graph(flags):  # the input need not be there yet
        keywords = model.read_options | keywords
    else:
        keywords |= options_for(model, args.inputs, ReadOptions(**keywords)).given()
    checksum, keep_empty = model.info["checksum"], keeps_empty(model, args.keep_empty)

    def new_program(scratch: Scratch) -> Projecting:
        # Workers fetch the model from scratch. This process has it already.
        basis = basis_of(model)
        handle = scratch.put([basis])[0] if asks_for_beam(flags) else Held(basis)
        return Projecting(handle, checksum, to, keep_empty)

    with progress_bars(), writing(args.output, PROJECTION, args.overwrite, flags) as to:
        result = run_program(new_program, args.inputs, flags, keywords)
    if result is None:
        print("Built the job's graph. Nothing was run.")
        return
    info = result[0]
    tell_reading(info["input"])
    for message in info["warnings"]:
        warn(message)
    print(
        f"Projected {info['columns']:,} columns ({info['input_entries']:,} entries) on "
        f"{info['rank']} component(s) in {time.monotonic() - started:.1f} s."
    )
    if info["absent_rows"]:
        print(f"The input lacks {info['absent_rows']:,} of the model's {len(model.rows):,} rows.")
    if info["skipped_records"]:
        print(f"Skipped {info['skipped_records']:,} invalid records.")
    print(f"Wrote {filesystem.join(args.output, 'columns')}: {describe_bytes(stored_bytes(info))}.")
