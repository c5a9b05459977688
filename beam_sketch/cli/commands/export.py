"""Write a sketch as one .npz, .mtx, .csv, .parquet or .h5ad file, or vectors as .h5ad.

examples:
  beam-sketch export out b.npz
  beam-sketch export out b.parquet --shrink auto
  beam-sketch export model with-pca.h5ad --copy-of cells.h5ad
  beam-sketch export tuesday-vectors with-pca.h5ad --copy-of tuesday.h5ad --model model
"""

from __future__ import annotations

import argparse

from beam_sketch.cli.phrases import method_name, warn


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
    parser.add_argument(
        "sketch", metavar="DIR", help="the folder of a sketch, a model or a projection"
    )
    parser.add_argument("file", metavar="FILE", help="its ending gives the format")
    add_shrink_argument(parser)
    parser.add_argument(
        "--model",
        metavar="DIR",
        help="adds its vectors to a sketch's .h5ad, or its loadings to a projection's",
    )
    parser.add_argument(
        "--copy-of", metavar="FILE", help="write a copy of this .h5ad, with the vectors added"
    )
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="replace the input, or an .h5ad that no export wrote; vectors alone are added to "
        "their input",
    )


def execute(args: argparse.Namespace) -> None:
    from beam_sketch.api.exports.export import plan_export
    from beam_sketch.files import filesystem

    keywords = {name: getattr(args, name) for name in ("model", "shrink", "copy_of", "overwrite")}
    export = plan_export(args.sketch, args.file, **keywords)
    replaced = list(filter(filesystem.is_file, export.paths))
    for message in export.write():
        warn(message)
    held = [] if export.copy_of is None else [f"all that {export.copy_of} held"]
    if export.sketch is not None:
        shrunk = "" if args.shrink in (None, 1) else ", shrunk"
        info = export.sketch.info
        held.append(f"{info['entries']:,} entries by {method_name(info['method'])}{shrunk}")
    if export.embedding is not None:
        held.append(f"{export.embedding.info['rank']} components as X_pca")
    print(f"Wrote {export.path}: {', and '.join(held)}.")
    if export.paths[1:]:
        print(f"Wrote its names to {' and '.join(export.paths[1:])}.")
    if export.sketch is None and export.copy_of is None:
        print("It has no counts. For your own .h5ad with the vectors added, give --copy-of FILE.")
    for path in replaced:
        if path != export.copy_of:
            print(f"Replaced the {path} that was there.")
