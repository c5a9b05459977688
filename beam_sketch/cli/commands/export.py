"""Write a sketch as one .npz, .mtx, .csv, .parquet or .h5ad file, or a model as .h5ad.

examples:
  beam-sketch export out b.npz
  beam-sketch export out b.parquet --shrink auto
  beam-sketch export out cells.h5ad --model model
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
    parser.add_argument("sketch", metavar="DIR", help="the folder of a sketch, or of a model")
    parser.add_argument("file", metavar="FILE", help="its ending gives the format")
    add_shrink_argument(parser)
    parser.add_argument(
        "--model", metavar="DIR", help="from `beam-sketch pca`: its vectors go into .h5ad as X_pca"
    )


def execute(args: argparse.Namespace) -> None:
    import beam_sketch as bs
    from beam_sketch.files import filesystem
    from beam_sketch.store import exports

    suffix = exports.export_suffix(args.file)
    folder, name = os.path.split(os.path.realpath(args.file))
    if folder == os.path.realpath(args.sketch) and name.startswith(("part-", "_names-")):
        raise OptionError(f"{args.file} would pass for a part of the sketch. Choose another name.")
    is_model = filesystem.is_file(filesystem.join(args.sketch, "_model.json"))
    if is_model and (args.model or args.shrink is not None):
        raise OptionError(f"{args.sketch} is a model. Leave out --model and --shrink.")
    if (is_model or args.model) and suffix != ".h5ad":
        raise OptionError(
            "a model is exported as .h5ad alone. Its rows/ and columns/ are Parquet as they are."
        )
    sketch = None if is_model else bs.load(args.sketch)
    paths = [args.file] if sketch is None else exports.exported_paths(sketch, args.file)
    replaced = list(filter(filesystem.is_file, paths))
    held = []
    if sketch is not None:
        shrunk = "" if args.shrink in (None, 1) else ", shrunk"
        method = method_name(sketch.info["method"])
        held.append(f"{sketch.info['entries']:,} entries by {method}{shrunk}")
    if sketch is not None and not args.model:
        exports.export(sketch, args.file, args.shrink)
    else:
        model = bs.load_model(args.model or args.sketch)
        exports.export_model(model, args.file, sketch, args.shrink)
        held.append(f"{len(model.singular_values)} components as X_pca")
    print(f"Wrote {args.file}: {', and '.join(held)}.")
    if paths[1:]:
        print(f"Wrote its names to {' and '.join(paths[1:])}.")
    for path in replaced:
        print(f"Replaced the {path} that was there.")
