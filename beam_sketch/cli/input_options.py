"""The arguments of every command that reads a matrix."""

from __future__ import annotations

import argparse
import dataclasses
from typing import Any

from beam_sketch.inputs.tables.read_options import FORMATS, ReadOptions


def add_input_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="files, folders or globs that make up one matrix"
    )
    add_input_options(parser)


def add_input_options(parser: argparse.ArgumentParser) -> None:
    """Gives your program the command's input options, such as `--format`, `--ids` and `--layer`.

    Args:
        parser: gets them as a group. `read_keywords` then takes what it has parsed.

    Examples:
        >>> import argparse
        >>> import beam_sketch as bs
        >>> parser = argparse.ArgumentParser()
        >>> bs.add_input_options(parser)
        >>> parser.parse_args(["--ids", "text"]).ids
        'text'
    """
    group = parser.add_argument_group("input options")
    group.add_argument(
        "--format", metavar="F", help=f"where content and name do not tell: {', '.join(FORMATS)}"
    )
    group.add_argument(
        "--columns", metavar="ROW,COL,VALUE", help="which columns of a table hold the entries"
    )
    group.add_argument(
        "--transpose",
        action=argparse.BooleanOptionalAction,
        help="swap rows and columns; rows should be attributes, and columns observations",
    )
    group.add_argument(
        "--skip-invalid", action="store_true", help="drop and count bad records instead of failing"
    )
    group.add_argument(
        "--ids",
        metavar="KIND",
        help="integer or text, or one for rows and one for columns (text,integer)",
    )
    group.add_argument(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether the first line of a delimited file names its columns",
    )
    group.add_argument("--delimiter", metavar="D", help="its characters, tab, space or ctrl-a")
    group.add_argument(
        "--quoting", metavar="HOW", help='of a quote in a cell: double (""), backslash or none'
    )
    group.add_argument(
        "--skip-lines", metavar="N", type=int, help="pass over the first N lines of each text file"
    )
    group.add_argument(
        "--symmetric",
        action=argparse.BooleanOptionalAction,
        help="whether each line of an edge list stands for both directions",
    )
    group.add_argument("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument("--encoding", metavar="E", help="of text without a byte-order mark")
    group.add_argument(
        "--layer", metavar="NAME", help="of HDF5: an AnnData layer, X, raw, or a Cell Ranger genome"
    )
    group.add_argument(
        "--feature-type", metavar="TYPE", help="read only these features: 'Gene Expression'"
    )
    group.add_argument(
        "--combine",
        metavar="HOW",
        help="how several matrices make one: add, columns (side by side) or rows",
    )
    group.add_argument(
        "--all-files",
        action="store_true",
        help="also read what is left out as a copy, an old version or a sketch of the input",
    )


def read_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The input options that were given, checked, as keywords for `ReadMatrix` or `WatchMatrix`.

    Args:
        args: from a parser with `add_input_options`. If it has an `output`, that is no input.

    Examples:
        >>> import argparse
        >>> import beam_sketch as bs
        >>> parser = argparse.ArgumentParser()
        >>> bs.add_input_options(parser)
        >>> bs.read_keywords(parser.parse_args(["--ids", "text", "--transpose"]))
        {'transpose': True, 'ids': 'text'}
    """
    names = (field.name for field in dataclasses.fields(ReadOptions) if field.name != "exclude")
    keywords = {name: getattr(args, name) for name in names}
    keywords["exclude"] = (args.output,) if getattr(args, "output", None) else ()
    ReadOptions(**keywords)
    return {name: given for name, given in keywords.items() if given != getattr(ReadOptions, name)}
