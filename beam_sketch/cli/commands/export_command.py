"""Write a sketch as one .npz, .mtx, .csv or .parquet file.

examples:
  beam-sketch export out b.npz
  beam-sketch export out b.parquet --shrink auto
"""

from __future__ import annotations

import argparse
import os

from beam_sketch.cli.phrases import method_name
from beam_sketch.core.errors import OptionError


def shrink_argument(text: str) -> str | float:
    try:
        if text == "auto":
            return text
        if 0 <= float(text) <= 1:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"give auto or a number from 0 to 1, not {text!r}")


def add_shrink_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--shrink",
        type=shrink_argument,
        metavar="auto|NUMBER",
        help="for a sketch without replacement, trade noise for bias: 1 is unbiased, 0 gives the "
        "raw entries, and auto the least estimated error",
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sketch", metavar="DIR", help="the sketch folder")
    parser.add_argument("file", metavar="FILE", help="its ending gives the format")
    add_shrink_argument(parser)


def execute(args: argparse.Namespace) -> None:
    from beam_sketch import load
    from beam_sketch.store.exports import export, export_suffix

    export_suffix(args.file)
    folder, name = os.path.split(os.path.realpath(args.file))
    if folder == os.path.realpath(args.sketch) and name.startswith("part-"):
        raise OptionError(f"{args.file} would pass for a part of the sketch. Choose another name.")
    sketch = load(args.sketch)
    export(sketch, args.file, args.shrink)
    shrunk = "" if args.shrink in (None, 1) else ", shrunk"
    method = method_name(sketch.info["method"])
    print(f"Wrote {args.file}: {sketch.info['entries']:,} entries by {method}{shrunk}.")
