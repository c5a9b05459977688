"""Give new columns their vectors under a stored model.

They are normalised as the model's own were, and written to DIR/columns.

example:
  beam-sketch project tuesday.parquet --model model -o tuesday-vectors
"""

from __future__ import annotations

import argparse
import time

from beam_sketch.cli.commands.stats import accept_optional_beam
from beam_sketch.cli.input_options import add_input_arguments, read_keywords
from beam_sketch.cli.phrases import describe_bytes, stored_bytes, warn
from beam_sketch.cli.progress import progress_bars
from beam_sketch.cli.reading_line import tell_reading
from beam_sketch.files import filesystem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    parser.add_argument("--model", required=True, metavar="DIR", help="from `beam-sketch pca`")
    parser.add_argument("-o", "--output", required=True, metavar="DIR", help="gets columns/")
    parser.add_argument(
        "--overwrite", action="store_true", help="replace vectors in DIR, once the new are whole"
    )
    accept_optional_beam(parser)


def execute(args: argparse.Namespace) -> None:
    started = time.monotonic()
    from beam_sketch.api.matrix_input import checked_flags, run_program
    from beam_sketch.api.pca import writing
    from beam_sketch.components.basis import Basis
    from beam_sketch.components.model import open_model, unknown_rows_advice
    from beam_sketch.components.projection import Projecting
    from beam_sketch.store.manifest import PROJECTION

    keywords, flags = read_keywords(args), checked_flags(args.beam_flags)
    model = open_model(args.model, check_columns=True)
    basis, checksum = Basis.of(model.rows, model.info), model.info["checksum"]
    with progress_bars(), writing(args.output, PROJECTION, args.overwrite, flags) as to:
        result = run_program(
            lambda scratch: Projecting(scratch.put([basis])[0], checksum, to),
            args.inputs,
            flags,
            keywords,
        )
    if result is None:
        print("Built the job's graph. Nothing was run.")
        return
    info = result[0]
    tell_reading(info["input"])
    if info["unknown_row_entries"]:
        warn(unknown_rows_advice(info))
    print(
        f"Projected {info['columns']:,} columns ({info['input_entries']:,} entries) on "
        f"{info['rank']} component(s) in {time.monotonic() - started:.1f} s."
    )
    if info["skipped_records"]:
        print(f"Skipped {info['skipped_records']:,} invalid records.")
    print(f"Wrote {filesystem.join(args.output, 'columns')}: {describe_bytes(stored_bytes(info))}.")
