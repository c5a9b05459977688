"""Which columns of a table hold the row, the column and the value."""

from __future__ import annotations

import itertools
import os
import re
import urllib.parse
from collections.abc import Sequence
from typing import NamedTuple

from beam_sketch.core.errors import DataError

_ID_SUFFIX = "(s|id|ids|idx|ind|index|indices|key|label|name|no|num|number)?"
_ROW = re.compile("row" + _ID_SUFFIX)
_COL = re.compile("col(umn)?" + _ID_SUFFIX)
_VALUE = re.compile("val|vals|value|values")
_QUANTITY = re.compile(
    "data|entry|(count|weight|rating|score|amount)s?|cnt|freq|frequency|quantity|qty|tf|tfidf"
)
_TIME = re.compile("timestamp|time|date|datetime|ts")
_INDEX = re.compile(r"|unnamed\d+|indexlevel\d+")
_ENTITY = re.compile(
    "(user|item|movie|product|customer|sku|word|term|token|doc|document|gene|cell|feature|node"
    f"|source|target|src|dst|from|to|fromnode|tonode){_ID_SUFFIX}[12]?"
)


class Roles(NamedTuple):
    """The positions of the row, column and (if any) value columns, and their names if any."""

    positions: tuple[int, ...]
    names: tuple[str, ...] = ()


def _plain(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def is_index_name(name: str) -> bool:
    """Whether pandas or R would give this name to the numbering of a table's lines."""
    return _INDEX.fullmatch(_plain(name)) is not None


def is_axis_name(name: str) -> bool:
    return bool(_ROW.fullmatch(_plain(name)) or _COL.fullmatch(_plain(name)))


def are_familiar(names: Sequence[str]) -> bool:
    """Whether these words are far more likely a header than a record."""
    plain = [_plain(name) for name in names]
    if None not in _axes(plain):
        return True
    return sum(_ENTITY.fullmatch(name) is not None for name in plain) >= 2


def _only(pattern: re.Pattern[str], plain: Sequence[str]) -> int | None:
    found = [position for position, name in enumerate(plain) if pattern.fullmatch(name)]
    return found[0] if len(found) == 1 else None


def _axes(plain: list[str]) -> tuple[int | None, int | None]:
    # Single letters count only in pairs: the c of a,b,c is no column id.
    for row, col in (("row", "col"), ("i", "j"), ("r", "c")):
        if plain.count(row) == plain.count(col) == 1:
            return plain.index(row), plain.index(col)
    return _only(_ROW, plain), _only(_COL, plain)


def listing(names: Sequence[str]) -> str:
    shown = [name or "(unnamed)" for name in names[:12]]
    return ", ".join(shown) + (f" and {len(names) - 12} more" if len(names) > 12 else "")


def find_columns(wanted: Sequence[str], names: Sequence[str], where: str) -> tuple[int, ...]:
    """The positions of the columns that a user lists, by name or by number from 1."""
    folded = [name.strip().casefold() for name in names]
    positions = []
    for name in wanted:
        found = [at for at, other in enumerate(names) if other == name]
        found = found or [at for at, other in enumerate(folded) if other == name.casefold()]
        if not found and name.isdecimal() and 1 <= int(name) <= len(names):
            found = [int(name) - 1]
        if len(found) != 1:
            has = f"Its columns are {listing(names)}" if any(names) else "It has no header"
            raise DataError(
                f"{where} has {'more than one' if found else 'no'} column {name!r}. {has}. "
                f"--columns takes names, or positions from 1 to {len(names)}."
            )
        positions.append(found[0])
    if len(set(positions)) < len(positions):
        raise DataError(f"{where}: --columns {','.join(wanted)} names one column twice.")
    return tuple(positions)


def choose_roles(names: Sequence[str], wanted: Sequence[str] | None, where: str) -> Roles:
    """Tells the columns apart, or asks. A table with no header has "" for every name."""
    positions: tuple[int, ...] | None
    if wanted:
        positions = find_columns(wanted, names, where)
    elif any(names):
        positions = _by_name([_plain(name) for name in names])
    else:
        positions = tuple(range(len(names))) if len(names) in (2, 3) else None
    if positions is None:
        raise DataError(_question(names, where))
    return Roles(positions, tuple(_plain(names[at]) for at in positions) if any(names) else ())


def _value_by_name(plain: list[str], has_axes: bool) -> int | None:
    if (value := _only(_VALUE, plain)) is not None:
        return value
    if (value := _only(_QUANTITY, plain)) is None and has_axes:
        return _only(re.compile("x|v"), plain)
    return value


def _by_name(plain: list[str]) -> tuple[int, ...] | None:
    """Known names take their roles, and the other columns take the rest in order."""
    row, col = _axes(plain)
    has_axes = row is not None and col is not None
    value = _value_by_name(plain, has_axes)
    if row is not None and col is not None and value is not None:
        return row, col, value
    if value not in (None, len(plain) - 1) and not (
        are_familiar(plain) or _VALUE.fullmatch(plain[value or 0])
    ):
        # It may be a title, such as "Word count matrix".
        return None
    rest = [position for position in range(len(plain)) if position not in (row, col, value)]
    index = [at for at in rest if _INDEX.fullmatch(plain[at]) or (at, plain[at]) == (0, "index")]
    if has_axes or len(plain) - len(index) >= 3:
        rest = [position for position in rest if position not in index]
    elif index and (value is None or len(plain) > 3 or (row is None and col is None and index[0])):
        # Beside two other columns, an index may be the row ids or a mere numbering.
        return None
    chosen = [role if role is not None or not rest else rest.pop(0) for role in (row, col, value)]
    if rest or None in chosen[:2]:
        return None
    positions = tuple(position for position in chosen if position is not None)
    guessed = value is None and len(positions) == 3
    return None if guessed and not _could_be_triplet([plain[at] for at in positions]) else positions


def _could_be_triplet(plain: list[str]) -> bool:
    """Rules out user,item,timestamp and n,user,item, and a dense gene,sample1,sample2."""
    row, col, value = (re.sub(r"\d+$", "#", name) for name in plain)
    is_no_quantity = _TIME.fullmatch(plain[2]) or _ENTITY.fullmatch(plain[2])
    return not is_no_quantity and not (col == value != row and col.endswith("#"))


def disagreement(one: Roles, other: Roles) -> str | None:
    """Why two files cannot be parts of one table, if they cannot."""
    if len(one.positions) != len(other.positions):
        return f"one gives {len(one.positions)} columns and the other {len(other.positions)}"
    if one.names != other.names and sorted(one.names) == sorted(other.names):
        return "they have the same columns in different orders"
    reordered = any(sorted(roles.positions) != list(roles.positions) for roles in (one, other))
    if bool(one.names) != bool(other.names) and reordered and one.positions != other.positions:
        return "one has no header, and the other's is not in the order row, column, value"
    return None


def _question(names: Sequence[str], where: str) -> str:
    if len(names) < 2:
        return (
            f"{where} has one column, but an entry needs a row and a column id. "
            "Check --format and --delimiter."
        )
    if any(names):
        named = [name for name in names if not is_index_name(name)]
        has, example = f"the columns {listing(names)}", ",".join(named[:3])
    else:
        has, example = f"{len(names)} columns and no header", "1,2,3"
    return (
        f"{where} has {has}, and it is not clear which hold the entries. Name them with "
        f"--columns ROW,COL,VALUE (such as --columns {example}), or pass --format dense "
        "if each line is one observation."
    )


def partition_of(path: str) -> dict[str, str]:
    """The `key=value` folders that a file lies in, as Hive, Spark and Arrow write them."""
    folders = path.replace(os.sep, "/").split("/")[-2::-1]
    pairs = (name.split("=", 1) for name in itertools.takewhile(lambda name: "=" in name, folders))
    return {key: urllib.parse.unquote(cell) for key, cell in pairs}
