"""Elements whose fields take their roles by their order must all be named alike.

Otherwise `{"user": 1, "item": 2, ...}` and `{"item": 2, "user": 1, ...}` would be two cells.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from beam_sketch.core.errors import DataError
from beam_sketch.inputs.tables.column_names import ENTITY, names_amounts, names_things, plain
from beam_sketch.inputs.tables.column_roles import is_axis_name

OBSERVATION_ADVICE = "For an observation's features, give (id, features) to FromObservations."
_MEND = 'Name the row, column and value with columns=, as in columns="{}".'

Kind = Literal["record", "table", "counts", "vector"]


class Naming(NamedTuple):
    """The fields that gave the row, the column and the value; none if order played no part.

    Attributes:
        kind: "counts" is a mapping that may as well hold three counted words. The one name of a
            "vector" is its length.
    """

    names: tuple[str, ...] = ()
    kind: Kind = "record"


def naming_of(chosen: Sequence[str], columns: Sequence[str] | None, kind: Kind) -> Naming:
    """`chosen` are the names of the fields that were taken, in the order of their roles."""
    if columns and [*map(str.casefold, columns)] == [name.strip().casefold() for name in chosen]:
        return Naming()
    if not any(chosen) or (not columns and all(map(_tells_its_axis, chosen[:2], "ij"))):
        return Naming()
    if kind == "counts" and (columns or any(map(_is_known, chosen))):
        kind = "record"
    return Naming(tuple(chosen), kind)


def _tells_its_axis(name: str, letter: str) -> bool:
    return is_axis_name(name) or plain(name) == letter


def _is_known(name: str) -> bool:
    return names_things(name) or names_amounts(name) or bool(ENTITY.fullmatch(plain(name)))


def _ids(naming: Naming) -> list[str]:
    """user_id and userId are user."""
    return [plain(name).removesuffix("id") for name in naming.names[:2]]


def conflict(usual: Naming, other: Naming) -> str | None:
    """Why elements of the two namings cannot be of one matrix, if they cannot."""
    kinds = {usual.kind, other.kind}
    if usual == other:
        return None
    if kinds == {"vector"}:
        return (
            f"a vector has the length {other.names[0]}, and another {usual.names[0]}. If they "
            "list ids, give (id, indices, values), or count them with collections.Counter."
        )
    if "counts" in kinds:
        return _may_be_counts(other if other.kind == "counts" else usual)
    if "vector" in kinds or not usual.names or not other.names:
        return None
    (row, col), (other_row, other_col) = _ids(usual), _ids(other)
    is_crossed = row == other_col or col == other_row
    # As among files, tables may have other words for their ids.
    if (row, col) == (other_row, other_col) or ("table" in kinds and not is_crossed):
        return None
    return (
        f"some records have the fields {', '.join(usual.names)} and others "
        f"{', '.join(other.names)}, so their order does not tell which is the row. "
        + _MEND.format(",".join(usual.names))
    )


def _may_be_counts(naming: Naming) -> str:
    return (
        f"a mapping with the keys {', '.join(naming.names)} may be one entry, or three counts. "
        f"{OBSERVATION_ADVICE} {_MEND.format(','.join(naming.names))}"
    )


def require_agreement(records: Mapping[Naming, int], *, is_whole: bool = True) -> None:
    """Takes the number of records of each naming, in the whole input or in a part of it."""
    for usual, other in itertools.combinations(sorted(records), 2):
        if reason := conflict(usual, other):
            raise DataError(reason)
    for naming, count in records.items():
        # Only keys that recur are the names of fields.
        if is_whole and naming.kind == "counts" and count == 1:
            raise DataError(_may_be_counts(naming))
