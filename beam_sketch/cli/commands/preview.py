"""Show how an input would be read, and its first entries, without running a job.

examples:
  beam-sketch preview ratings.csv
  beam-sketch preview counts.h5ad --layer counts --entries 20
"""

from __future__ import annotations

import argparse
import json
from typing import Any

from beam_sketch.cli.beam_flags import accept_beam_flags
from beam_sketch.cli.input_options import add_input_arguments, read_keywords
from beam_sketch.core.errors import OptionError, empty_matrix_error
from beam_sketch.inputs.reading import StoredReading, printable
from beam_sketch.inputs.tables.read_options import ReadOptions

_LONGEST_CELL = 60


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    parser.add_argument(
        "-n", "--entries", type=int, default=10, metavar="N", help="how many to show (default 10)"
    )
    parser.add_argument(
        "--scan", action="store_true", help="go through all of a large text input, as a job does"
    )
    parser.add_argument("--json", action="store_true", help="print JSON")
    accept_beam_flags(parser)  # for a store's options


def execute(args: argparse.Namespace) -> None:
    from beam_sketch.cli.commands.sketch import name_inputs
    from beam_sketch.inputs.preview import preview

    if args.entries < 1:
        raise OptionError(f"--entries must be a whole number from 1, not {args.entries}.")
    if args.beam_flags:
        from beam_sketch.engine.launch import pipeline_options
        from beam_sketch.files.stores.remote_store import beam_filesystems

        beam_filesystems().set_options(pipeline_options(args.beam_flags))
    options = ReadOptions(**read_keywords(args))
    reading, block, is_whole = preview(args.inputs, options, args.entries, args.scan)
    if reading is None:
        raise empty_matrix_error(0, name_inputs(args.inputs))
    columns: dict[str, list[Any]] = {"row": block.row.tolist(), "col": block.col.tolist()}
    columns["value"] = block.value.tolist()
    for axis, name in enumerate(("row", "col")):
        # The names of a dense table's lines are spread over all of it.
        is_cheap = is_whole or reading.shape[axis] is not None
        if is_cheap and (names := reading.names(axis, columns[name])) is not None:
            columns[f"{name}_name"] = names.to_pylist()
    if args.json:
        entries = [dict(zip(columns, cells, strict=True)) for cells in _lines(columns)]
        print(json.dumps({**reading.as_dict(), "scanned": is_whole, "entries": entries}, indent=2))
        return
    _print_files(reading.as_dict())
    _print_entries(columns)
    if not is_whole:
        print(
            "\nOnly the top of each text file was read. Later lines may make the ids text, or be "
            "refused; --scan reads them."
        )


def _lines(columns: dict[str, list[Any]]) -> list[tuple[Any, ...]]:
    return list(zip(*columns.values(), strict=True))


def _print_files(stored: StoredReading) -> None:
    left = [f"{file['name']} ({file['reason']})" for file in stored["left"]]
    for title, names, total in (
        ("Taken", stored["taken"], stored["files"]),
        ("Left out", left, stored["files_left"]),
    ):
        more = [f"and {total - len(names):,} more"] if total > len(names) else []
        if names:
            print(f"{title}:", *map(printable, names + more), sep="\n  ", end="\n\n")


def _print_entries(columns: dict[str, list[Any]]) -> None:
    if not columns["value"]:
        print("There is no non-zero entry.")
        return
    table = [list(columns), *([_cell(cell) for cell in cells] for cells in _lines(columns))]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for cells in table:
        print("  ".join(map(str.ljust, cells, widths)).rstrip())


def _cell(cell: object) -> str:
    """Text is in quotes, so that stray spaces show, and the label 7 differs from the id."""
    if isinstance(cell, str):
        return repr(cell if len(cell) <= _LONGEST_CELL else cell[: _LONGEST_CELL - 3] + "...")
    return "" if cell is None else repr(cell).removesuffix(".0")
