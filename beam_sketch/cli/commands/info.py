"""Check a stored sketch or model, and describe it."""

from __future__ import annotations

import argparse
import json

from beam_sketch.cli.phrases import describe_shape, describe_size, method_name
from beam_sketch.core.errors import counted
from beam_sketch.core.sketch_part import Info


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sketch", metavar="DIR", help="the folder of a sketch or a model")
    parser.add_argument("--json", action="store_true", help="the manifest and estimated_error")


def _method(info: Info) -> str:
    tuning = f"tuned (biased) to {info['fitted_to']:,} entries" if "fitted_to" in info else None
    if merged := info.get("merged"):
        methods = ", ".join(map(method_name, merged["methods"]))
        lineage = f"merged from {counted(merged['sketches'], 'sketch', 'sketches')}: {methods}"
        return f"{tuning}, {lineage}" if tuning else lineage
    replacement = "with replacement" if info["replace"] else "without replacement"
    return tuning or f"{method_name(info['method'])}, {replacement}"


def _describe_model(folder: str, as_json: bool) -> None:
    from beam_sketch.cli.commands.pca import model_lines
    from beam_sketch.components.model import open_model

    info = open_model(folder, check_columns=True).info
    lines = (f"{name:<17}{value}" for name, value in model_lines(info).items() if value is not None)
    print(json.dumps(info, indent=2) if as_json else "\n".join(lines))


def execute(args: argparse.Namespace) -> None:
    from beam_sketch.cli.sketch_summary import describe_error
    from beam_sketch.inputs.reading import reading_line
    from beam_sketch.sketching.derived.estimate import estimated_error
    from beam_sketch.store.manifest import MODEL, read_manifest, read_part_bytes
    from beam_sketch.store.sketch_folder import read_parts

    if MODEL.is_in(args.sketch):
        _describe_model(args.sketch, args.json)
        return
    info = read_manifest(args.sketch)
    parts = read_parts(args.sketch, info)
    error = estimated_error(parts, info)
    for _ in parts:  # checks those that the estimate had no use for
        pass
    for listing in info.get("names", {}).values():
        read_part_bytes(args.sketch, listing)
    if args.json:
        print(json.dumps({**info, "estimated_error": error}, indent=2))
        return
    merged = info.get("merged", {})
    lines = {
        "method": _method(info),
        "normalised": info.get("normalize"),
        "target error": info.get("target_error"),
        "values": "compact: rounded at random" if info.get("compact") else None,
        "row norms": "given in advance" if info["given_row_norms"] else None,
        "samples": f"{info['samples']:,}",
        "seed": "none" if info["seed"] is None else info["seed"],
        "delta": info["delta"] if info["method"] == "bernstein" else None,
        "trim": info["trim"],
        "window": info["window"] and info["window"]["name"],
        "span": merged.get("start") and f"{merged['start']} to {merged['end']}",
        "key": repr(info["key"]) if "key" in info else None,
        "read as": reading_line(info["input"]) if "input" in info else None,
        "names": " and ".join(
            {"row": "rows", "col": "columns"}[axis] for axis in info.get("names", ())
        )
        or None,
        "shape": describe_shape(info),
        "entries": f"{info['entries']:,} of {info['input_entries']:,}",
        "skipped": f"{info['skipped_records']:,} invalid records"
        if info["skipped_records"]
        else None,
        "size": describe_size(info),
        "estimated error": describe_error(error, info),
        "format version": info["format_version"],
    }
    for name, value in lines.items():
        if value is not None:
            print(f"{name:<17}{value}")
