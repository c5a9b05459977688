"""Which columns of a table hold the row, the column and the value."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

from beam_sketch.core.errors import DataError
from beam_sketch.inputs.tables.column_names import (
    COL,
    ENTITY,
    QUANTITY,
    ROW,
    VALUE,
    Sample,
    find_columns,
    is_id_name,
    is_index_name,
    listing,
    look_like_times,
    names_amounts,
    names_things,
    names_times,
    plain,
    whole_numbers,
)

# What R, Spark, Polars and others call columns that have no names: V1, _c0, column_1.
_NAMELESS = re.compile(r"(v|x|c|f|col|column|field|var|attr|feature)?\d+")
_DATE = r"\d{1,4}([-/.])\d{1,2}\1\d{2}"


class Roles(NamedTuple):
    """The positions of the row, column and (if any) value columns, and their names if any."""

    positions: tuple[int, ...]
    names: tuple[str, ...] = ()


def is_axis_name(name: str) -> bool:
    return bool(ROW.fullmatch(plain(name)) or COL.fullmatch(plain(name)))


def are_familiar(names: Sequence[str]) -> bool:
    """Whether these words are far more likely a header than a record."""
    keys = [plain(name) for name in names]
    if None not in _axes(keys):
        return True
    return sum(ENTITY.fullmatch(name) is not None for name in keys) >= 2


def _only(pattern: re.Pattern[str], keys: Sequence[str]) -> int | None:
    found = [position for position, name in enumerate(keys) if pattern.fullmatch(name)]
    return found[0] if len(found) == 1 else None


def _axes(keys: list[str]) -> tuple[int | None, int | None]:
    # Single letters count only in pairs: the c of a,b,c is no column id.
    for row, col in (("row", "col"), ("i", "j"), ("r", "c")):
        if keys.count(row) == keys.count(col) == 1:
            return keys.index(row), keys.index(col)
    return _only(ROW, keys), _only(COL, keys)


def choose_roles(
    names: Sequence[str], wanted: Sequence[str] | None, where: str, sample: Sample = lambda _: ()
) -> Roles:
    """Tells the columns apart, or asks. A table with no header has "" for every name."""
    positions: tuple[int, ...] | None
    if wanted:
        positions = find_columns(wanted, names, where)
    elif any(names):
        positions = _by_name([plain(name) for name in names])
        if positions and (doubt := _doubt(names, positions, sample)):
            raise DataError(f"{where} has the columns {listing(names)}, and {doubt}")
    else:
        positions = tuple(range(len(names))) if len(names) in (2, 3) else None
    if positions is None:
        raise DataError(_question(names, where, sample))
    return Roles(positions, tuple(plain(names[at]) for at in positions) if any(names) else ())


def doubts_without_header(
    width: int, sample: Sample, where: str, ids_told: bool
) -> tuple[str, ...]:
    """Warnings about columns that were taken by position, where no name can confirm them."""
    if width == 3 and look_like_times(sample(2)):
        return (
            "The third column looks like times, and is read as the values. Pass --columns 1,2 "
            "to count each line as 1, or --columns 1,2,3 if it does hold the values.",
        )
    if width == 3 and sample(2) and all(re.match(_DATE, str(cell)) for cell in sample(2)):
        raise DataError(
            f"{where}: the third column holds dates. Pass --columns 1,2 to count each line as 1."
        )
    second = whole_numbers(sample(1))
    fractions = [
        cell for cell in sample(0) if re.fullmatch(r"-?\d*\.(\d\d?|\d{4,})(?<!\.0)", str(cell))
    ]
    is_value_first = 2 * len(fractions) > len(second) > 0 and not whole_numbers(sample(0))
    if width == 3 and is_value_first and whole_numbers(sample(2)) and not ids_told:
        raise DataError(
            f"{where}: the first column holds fractions, which are no row ids. Pass --columns "
            "2,3,1 if they are the values, --format dense if each line is one observation, or "
            "--ids text,integer if they are labels."
        )
    has_own_label = _names_each_line(sample(0)) and not whole_numbers(sample(0))
    if has_own_label and len(set(second)) < len(second) >= 10 and second != sorted(second):
        return (
            "Each of the first lines has a label of its own, as in a dense table, but is read as "
            "one entry. Pass --format dense if it is an observation, or else --columns "
            f"{','.join('123'[:width])}.",
        )
    return ()


def _names_each_line(cells: Sequence[object]) -> bool:
    return len(set(map(str, cells))) == len(cells) > 1


def _doubt(names: Sequence[str], positions: tuple[int, ...], sample: Sample) -> str | None:
    """Why columns that took their roles by position may be something else, with each mend."""
    row, col, *value = (names[at] for at in positions)
    if value and (names_amounts(value[0]) or plain(value[0]) in ("x", "v")):
        return None
    pairs, every = _flag(names, positions[:2]), _flag(names, positions)
    if value and (is_id_name(value[0]) or ENTITY.fullmatch(plain(value[0]))):
        return _which(names)
    if value and (names_times(value[0]) or look_like_times(sample(positions[2]))):
        return (
            f"{value[0]} seems to hold times. Pass {pairs} to count each line as 1, "
            f"or {every} if it does hold the values."
        )
    if names_things(col) or is_axis_name(col) or ENTITY.fullmatch(plain(col)):
        return None
    stems = [re.sub(r"\d+$", "#", plain(name)) for name in (row, col, *value)]
    is_series = value and stems[1] == stems[2] and stems[1].endswith("#")
    # An index of labels, as R and pandas write above genes, is no mere numbering.
    has_row_names = 0 not in positions and any(sample(0)) and not whole_numbers(sample(0))
    if (
        has_row_names
        and not names_things(row)
        and all(re.fullmatch(r"[-+.,\deE]+", str(cell)) for cell in sample(positions[1]))
    ) or (is_series and not (stems[0] == stems[1] and _NAMELESS.fullmatch(plain(row)))):
        dense = True
    elif _NAMELESS.fullmatch(plain(col)) or not _names_each_line(first := sample(positions[0])):
        dense = False
    else:
        is_labelled = names_things(row) or not whole_numbers(first)
        dense = is_labelled and bool(whole_numbers(sample(positions[1])))
    if not dense:
        return None
    return (
        f"may be a dense table. Pass --format dense if each line is one observation, "
        f"or {every} if it is one entry."
    )


def _flag(names: Sequence[str], positions: Sequence[int]) -> str:
    """By name, unless a shell or --columns would take a name apart."""
    chosen = [names[at] for at in positions]
    if not all(re.fullmatch(r"[^\W\d][\w.]*", name) and names.count(name) == 1 for name in chosen):
        chosen = [str(at + 1) for at in positions]
    return f"--columns {','.join(chosen)}"


def _value_by_name(keys: list[str], has_axes: bool) -> int | None:
    if (value := _only(VALUE, keys)) is not None:
        return value
    if (value := _only(QUANTITY, keys)) is None and has_axes:
        return _only(re.compile("x|v"), keys)
    return value


def _by_name(keys: list[str]) -> tuple[int, ...] | None:
    """Known names take their roles, and the other columns take the rest in order."""
    row, col = _axes(keys)
    has_axes = row is not None and col is not None
    value = _value_by_name(keys, has_axes)
    if row is not None and col is not None and value is not None:
        return row, col, value
    if value not in (None, len(keys) - 1) and not (
        are_familiar(keys) or VALUE.fullmatch(keys[value or 0])
    ):
        # It may be a title, such as "Word count matrix".
        return None
    rest = [position for position in range(len(keys)) if position not in (row, col, value)]
    index = [at for at in rest if is_index_name(keys[at]) or (at, keys[at]) == (0, "index")]
    if has_axes or len(keys) - len(index) >= 3:
        rest = [position for position in rest if position not in index]
    elif index and (value is None or len(keys) > 3 or (row is None and col is None and index[0])):
        # Beside two other columns, an index may be the row ids or a mere numbering.
        return None
    chosen = [role if role is not None or not rest else rest.pop(0) for role in (row, col, value)]
    if rest or None in chosen[:2]:
        return None
    return tuple(position for position in chosen if position is not None)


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


def _question(names: Sequence[str], where: str, sample: Sample) -> str:
    if len(names) < 2:
        marks = {tuple(re.findall(r"[^\w\s.'\"+-]+", str(cell))) for cell in sample(0)}
        is_clear = len(marks) == 1 == len(found := {*chain(*marks)})
        mend = f"Pass --delimiter '{min(found)}' if that separates the cells." if is_clear else ""
        return (
            f"{where} has one column, but an entry needs a row and a column id. "
            f"{mend or 'Check --format and --delimiter.'}"
        )
    if any(names):
        return f"{where} has the columns {listing(names)}, and {_which(names)}"
    is_log = len(names) == 4 and look_like_times(sample(3)) and not look_like_times(sample(2))
    return f"{where} has {len(names)} columns and no header, and {_which(names, is_log)}"


def _which(names: Sequence[str], first_three: bool = False) -> str:
    """People paste an example as it stands, so there is none unless the table points to it."""
    amounts = [at for at, name in enumerate(names) if names_amounts(name)]
    rest = [
        at
        for at, name in enumerate(names)
        if at not in amounts and not (is_index_name(name) or names_times(name) or name == "id")
    ]
    ids = [at for at in rest if names_things(names[at]) or is_axis_name(names[at])]
    is_clear = len(ids) == 2 and len(amounts) < 2 and (amounts or ids == rest)
    likely = range(3) if first_three else ids + amounts if is_clear else ()
    example = f" (such as {_flag(names, likely)})" if likely else ""
    return (
        f"it is not clear which hold the entries. Name them with --columns ROW,COL,VALUE{example}"
        ", or pass --format dense if each line is one observation."
    )
