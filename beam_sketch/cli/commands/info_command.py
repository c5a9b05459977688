"""Check a stored sketch, and describe it."""

from __future__ import annotations

import argparse
import json

from beam_sketch.cli.phrases import describe_shape, describe_size, method_name


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sketch", metavar="DIR", help="the sketch folder")
    parser.add_argument("--json", action="store_true", help="the manifest and estimated_error")


def execute(args: argparse.Namespace) -> None:
    from beam_sketch import load

    sketch = load(args.sketch)
    info, error = sketch.info, sketch.estimated_error
    if args.json:
        print(json.dumps({**info, "estimated_error": error}, indent=2))
        return
    if error is not None:
        estimate = f"{error:.3g} of the spectral norm (an estimate, not a bound)"
    else:
        estimate = "none: the method is biased" if info["biased"] else "none: too few entries"
    replacement = "with replacement" if info["replace"] else "without replacement"
    lines = {
        "method": f"{method_name(info['method'])}, {replacement}",
        "row norms": "given in advance" if info["given_row_norms"] else None,
        "samples": f"{info['samples']:,}",
        "seed": "none" if info["seed"] is None else info["seed"],
        "delta": info["delta"] if info["method"] == "bernstein" else None,
        "trim": info["trim"],
        "window": info["window"] and info["window"]["name"],
        "shape": describe_shape(info),
        "entries": f"{info['entries']:,} of {info['input_entries']:,}",
        "skipped": f"{info['skipped_records']:,} invalid records"
        if info["skipped_records"]
        else None,
        "size": describe_size(info),
        "estimated error": estimate,
        "format version": info["format_version"],
    }
    for name, value in lines.items():
        if value is not None:
            print(f"{name:<17}{value}")
