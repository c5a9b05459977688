"""Columns that are spelled in a file's path, as `key=value` folders, and not stored in it."""

from __future__ import annotations

import itertools
import os
import re
import urllib.parse
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketch.core.blocks import MAX_ID
from beam_sketch.core.buffers import from_numpy, strings
from beam_sketch.core.errors import DataError
from beam_sketch.inputs.tables.column_names import Sample, listing, names_amounts, names_times
from beam_sketch.inputs.tables.column_roles import Roles, choose_roles, is_axis_name
from beam_sketch.inputs.tables.read_options import ReadOptions

_NULL = "__HIVE_DEFAULT_PARTITION__"
# Keys that cut a table into pieces, and are seldom one of its ids.
_PIECE = re.compile(
    r"(.*[_-])?(d[st]|date|day|week|month|quarter|year|hour|hr|minute|time|timestamp|ts"
    r"|part|partition|shard|bucket|batch|chunk|split|run|version)([_-]?(id|no|num))?",
    re.I,
)


class Chosen(NamedTuple):
    """The columns that hold the entries.

    Attributes:
        roles: positions among the stored columns, followed by the folders' keys.
        names: as they are spelled, or the position from 1 where there is no header.
        constants: for each role, the cell that a folder gives, or None if it is stored.
    """

    roles: Roles
    names: tuple[str, ...]
    constants: tuple[str | None, ...]
    warnings: tuple[str, ...] = ()


def partition_of(path: str) -> dict[str, str]:
    """The `key=value` folders that a file lies in, as Hive, Spark and Arrow write them."""
    if "=" not in path:
        return {}
    folders = path.replace(os.sep, "/").split("/")[-2::-1]
    pairs = [name.split("=", 1) for name in itertools.takewhile(lambda name: "=" in name, folders)]
    return {key: urllib.parse.unquote(cell) for key, cell in reversed(pairs)}


def repeated(cell: str, count: int) -> pa.Array:
    """As whole numbers, or as codes for one label."""
    if cell == _NULL:
        return pa.nulls(count, pa.int64())
    if not is_label(cell):
        return from_numpy(np.full(count, int(cell)))
    data = cell.encode(errors="surrogateescape")
    words = strings(data, np.array([0, len(data)]))
    return pa.DictionaryArray.from_arrays(from_numpy(np.zeros(count, np.int32)), words, safe=False)


def is_label(cell: str) -> bool:
    """Whether a folder's cell makes its axis text."""
    if cell == _NULL:
        return False
    digits = cell.removeprefix("-")
    if not (digits.isascii() and digits.isdigit()):
        return True
    return int(digits) > MAX_ID or digits != str(int(digits))


def _is_piece(key: str) -> bool:
    return bool(_PIECE.fullmatch(key)) or names_times(key)


def choose_with_partition(
    stored: Sequence[str],
    path: str,
    options: ReadOptions,
    sample: Sample = lambda _: (),
    leading: Sequence[int] = (),
) -> Chosen:
    """As `choose_roles`. A key counts when it is asked for, or holds what the file lacks.

    The columns at `leading` are taken to stand before the others, as an index does.
    """
    cells = {key: cell for key, cell in partition_of(path).items() if key not in stored}
    names = [*stored, *cells]
    order = list(range(len(names)))
    if not options.columns:
        order = [*leading, *(at for at in order if at not in leading)]
    if cells and not options.columns:
        ordered = [names[at] for at in order[: len(stored)]]
        order = [order[at] for at in _candidates(ordered, list(cells), path)]
    try:
        roles = choose_roles(
            [names[at] for at in order],
            options.columns,
            path,
            lambda at: sample(order[at]) if order[at] < len(stored) else (),
        )
    except DataError as error:
        if options.columns:
            raise
        raise DataError(_renumbered(str(error), order)) from None
    roles = roles._replace(positions=tuple(order[at] for at in roles.positions))
    if not any(stored):
        roles = roles._replace(names=())
    chosen = tuple(names[at] or str(at + 1) for at in roles.positions)
    constants = tuple(None if at < len(stored) else cells[names[at]] for at in roles.positions)
    if None not in constants:
        raise DataError(f"{path}: --columns must name a column that the file itself holds.")
    unread = [key for key in cells if key not in chosen and not _is_piece(key)]
    warning = (
        f"its folders give {listing(unread)}, which is not read, so the folders add up. "
        "If it is an id, name it in --columns."
    )
    return Chosen(roles, chosen, constants, (warning,) if unread and not options.columns else ())


def _renumbered(message: str, order: Sequence[int]) -> str:
    """Advice by position must count the columns as they are stored."""

    def flag(found: re.Match[str]) -> str:
        return "--columns " + ",".join(str(order[int(at) - 1] + 1) for at in found[1].split(","))

    return re.sub(r"--columns (\d+(?:,\d+)+)", flag, message)


def _candidates(stored: list[str], keys: list[str], path: str) -> list[int]:
    """The positions, among the stored columns and the keys, from which the roles are told."""
    own = list(range(len(stored)))
    place = {key: len(stored) + at for at, key in enumerate(keys)}
    axes = [place[key] for key in keys if is_axis_name(key)]
    ids = [place[key] for key in keys if not _is_piece(key)]
    if len(stored) >= 3 and not any(stored):
        return own
    if len(stored) >= 3 or sum(map(is_axis_name, stored)) == 2:
        values = [place[key] for key in keys if len(stored) == 2 and names_amounts(key)]
        return own + axes + values
    if axes and any(stored):
        return own + axes
    has_measure = len(stored[-1]) > 1 and names_amounts(stored[-1])
    if has_measure and len(stored) + len(ids) == 3:
        return ids + own
    if len(stored) == 2 and not ids and not has_measure:
        return own
    spelled = [name or str(at + 1) for at, name in enumerate(stored)]
    given = [key for key in keys if place[key] in ids] or keys
    measures = [key for key in given if names_amounts(key)]
    whole = spelled + measures[:1] if measures else given[: 3 - len(stored)] + spelled
    alone = f", or --columns {','.join(spelled)} if the file holds pairs of ids"
    raise DataError(
        f"{path} has the columns {listing(spelled)}, and its folders give {listing(keys)}. Say "
        f"which hold the row, the column and the value: --columns {','.join(whole)} takes the "
        f"folders too{alone if len(stored) > 1 else ''}."
    )
