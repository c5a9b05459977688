"""Find the principal components of a matrix, and a vector for every row and column.

Rows are features and columns are observations: add --transpose if it is the other way round.

examples:
  beam-sketch pca counts.mtx.gz -o model --normalize lognorm
  beam-sketch pca cells.h5ad -o model --rank 50 --normalize lognorm --min-columns 3 \\
      --top-rows 2000 --scale --clip 10
  beam-sketch pca 'plays/*.parquet' -o model --rank 50 --normalize tfidf --sketch out
"""

from __future__ import annotations

import argparse
import importlib.util
import time
from typing import TYPE_CHECKING, Any

from beam_sketch.api.progress import progress_bars
from beam_sketch.cli.commands.stats import (
    accept_optional_beam,
    add_normalize_argument,
)
from beam_sketch.cli.input_options import add_input_arguments, read_keywords
from beam_sketch.cli.phrases import describe_bytes, stored_bytes, warn
from beam_sketch.cli.reading_line import tell_reading
from beam_sketch.core.errors import counted
from beam_sketch.core.sketch_part import Info
from beam_sketch.files import filesystem

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    from beam_sketch.components.model import Model

_SHOWN_VALUES = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    parser.add_argument("-o", "--output", required=True, metavar="DIR", help="the model's folder")
    parser.add_argument(
        "--rank", type=int, default=20, metavar="K", help="how many components (default 20)"
    )
    parser.add_argument(
        "--no-center",
        dest="center",
        action="store_false",
        help="do not subtract the mean column, which gives a truncated SVD",
    )
    add_normalize_argument(parser)
    _add_preparation(parser)
    parser.add_argument(
        "--sketch", metavar="DIR", help="start from a sketch of the input, which saves about a pass"
    )
    parser.add_argument(
        "--passes",
        type=int,
        metavar="N",
        help="the most Krylov passes (default 50); they end once the components have settled",
    )
    parser.add_argument("--seed", type=int, metavar="N", help="of the random start (default 0)")
    parser.add_argument(
        "--overwrite", action="store_true", help="replace a model in DIR, once the new is whole"
    )
    parser.add_argument(
        "--no-plot",
        dest="plot",
        action="store_false",
        help="do not draw DIR/components.png, which takes the extra `plot`",
    )
    accept_optional_beam(parser)


def _add_preparation(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("preparation, in this order and after --normalize")
    group.add_argument(
        "--keep-empty", action="store_true", help="count columns with no entry as observations"
    )
    group.add_argument(
        "--min-columns", type=int, metavar="N", help="keep rows with an entry in N columns or more"
    )
    group.add_argument("--top-rows", type=int, metavar="N", help="keep the N most variable rows")
    group.add_argument(
        "--keep-rows", metavar="FILE", help="keep the rows that it lists, an id or name a line"
    )
    group.add_argument("--scale", action="store_true", help="give each row unit variance")
    group.add_argument("--clip", type=float, metavar="C", help="bound scaled values to -C and C")


def execute(args: argparse.Namespace) -> None:
    started = time.monotonic()
    from beam_sketch.api.pca import fit
    from beam_sketch.components.doubts import explained_quantity
    from beam_sketch.components.options import FitOptions
    from beam_sketch.components.preparation import Preparation
    from beam_sketch.store.manifest import PICTURE

    options = FitOptions.checked(args.rank, args.center, args.normalize, args.passes, args.seed)
    picks = args.min_columns, args.top_rows, args.keep_rows
    preparation = Preparation.checked(args.keep_empty, *picks, args.scale, args.clip)
    keywords = read_keywords(args)
    with progress_bars():
        model, said = fit(
            args.inputs,
            options,
            preparation,
            args.sketch,
            args.output,
            args.overwrite,
            args.beam_flags,
            keywords,
        )
    if model is None:
        print("Built the job's graph. Nothing was run.")
        return
    info = model.info
    tell_reading(info["input"])
    for message in said:
        warn(message)
    print(
        f"Read {info['input_entries']:,} entries in {info['input_rows']:,} rows and "
        f"{info['columns']:,} columns."
    )
    if info["rows"] < info["input_rows"]:
        print(f"Kept {info['rows']:,} of the rows.")
    if info["skipped_records"]:
        print(f"Skipped {info['skipped_records']:,} invalid records.")
    print(
        f"{info['rank']} component(s) explain {sum(info['explained_variance_ratio']):.1%} of the "
        f"{explained_quantity(info['center'])}, after {_passes(info)} and "
        f"{time.monotonic() - started:.1f} s."
    )
    print(f"Wrote {args.output}: {describe_bytes(stored_bytes(info))}.")
    if args.plot:
        draw(model, filesystem.join(args.output, PICTURE))


def draw(model: Model, path: str, groups: NDArray[np.integer] | None = None) -> None:
    if importlib.util.find_spec("matplotlib") is None:
        print("For a picture, install the extra `plot`: pip install 'beam-sketch[plot]'")
        return
    from beam_sketch.api.report.component_plot import component_picture

    picture = component_picture(model, groups)
    with filesystem.replacing(path) as file:
        file.write(picture)
    print(f"Drew {path}.")


def _passes(info: Info) -> str:
    start = " from the sketch" if info["start"] == "sketch" else ""
    return counted(info["passes"], "Krylov pass", "Krylov passes") + start


def _first(numbers: list[float], form: str) -> str:
    shown = [format(number, form) for number in numbers[:_SHOWN_VALUES]]
    return ", ".join([*shown, "..."] if len(numbers) > _SHOWN_VALUES else shown)


def _preparation(given: dict[str, Any]) -> str:
    flags = {f"--{name.replace('_', '-')}": value for name, value in given.items()}
    if "--keep-rows" in flags:
        flags["--keep-rows"] = f"({flags['--keep-rows']:,} listed)"
    return " ".join(flag if value is True else f"{flag} {value}" for flag, value in flags.items())


def model_lines(info: Info) -> dict[str, object]:
    """What `info` prints of a model."""
    from beam_sketch.components.doubts import explained_quantity

    ratio = info["explained_variance_ratio"]
    settled = "settled" if info["converged"] else f"NOT settled (residual {info['residual']:.2g})"
    return {
        "model": f"{info['rank']} principal components{'' if info['center'] else ', not centred'}",
        "fitted on": "a sketch alone" if info["sketch_only"] else None,
        "normalize": info["normalize"] or "none",
        "preparation": _preparation(info.get("preparation", {})) or None,
        "vectors": f"{info['rows']:,} rows and {info['columns']:,} columns",
        "entries": f"{info['input_entries']:,}",
        "skipped": f"{skipped:,} invalid records" if (skipped := info["skipped_records"]) else None,
        "singular values": _first(info["singular_values"], ".4g"),
        explained_quantity(info["center"]): f"{sum(ratio):.1%} explained: {_first(ratio, '.1%')}",
        "passes": f"{_passes(info)}, {settled}",
        "seed": "none" if info["seed"] is None else info["seed"],
        "size": describe_bytes(stored_bytes(info)),
        "format version": info["format_version"],
    }
