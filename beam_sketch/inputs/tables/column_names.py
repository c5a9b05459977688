"""What a column's name, and its first cells, say about what it holds."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

from beam_sketch.core.errors import DataError

# Gives the first cells of the column at a position. It is called only where names leave a doubt.
Sample = Callable[[int], Sequence[object]]

_ID_SUFFIX = "(s|id|ids|idx|ind|index|indices|key|label|name|no|num|number)?"
_THINGS = (
    "user|item|movie|product|customer|sku|word|term|token|doc|document|gene|cell|feature|node"
    "|source|target|src|dst|from|to|fromnode|tonode"
)
_MORE_THINGS = (
    "sample|barcode|symbol|entrez|entrezgene|ensembl|probe|transcript|protein|otu|taxon|subject"
    "|patient|person|member|client|account|session|visitor|order|basket|transaction|record|obs"
    "|song|track|artist|album|book|game|video|article|page|store|shop|author|paper|tag|isbn|asin"
)
ROW = re.compile("row" + _ID_SUFFIX)
COL = re.compile("col(umn)?" + _ID_SUFFIX)
VALUE = re.compile("val|vals|value|values")
QUANTITY = re.compile(
    "data|entry|(count|weight|rating|score|amount)s?|cnt|freq|frequency|quantity|qty|tf|tfidf"
)
ENTITY = re.compile(f"({_THINGS}){_ID_SUFFIX}[12]?")

_THING = re.compile(f"({_THINGS}|{_MORE_THINGS}){_ID_SUFFIX}")
_ID = re.compile(f"({_THINGS}|{_MORE_THINGS}|row|col|u|uu|gu|i|p)id|index|idx|key")
_INDEX = re.compile(r"|unnamed\d+|indexlevel\d+")
_MEASURES = {"n", "plays", "clicks", "views", "visits", "sales", "units", "price", "stars", "total"}
_MOMENTS = {"timestamp", "tstamp", "date", "datetime", "ts", "dt", "epoch", "unixtime", "when"}
_EVENTS = {"created", "updated", "modified", "event", "unix", "start", "end", "review", "order"}


def plain(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def _words(name: str) -> list[str]:
    """Those of user_id, userId or UserID."""
    return [word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[0-9]+", name)]


def is_index_name(name: str) -> bool:
    """Whether pandas or R would give this name to the numbering of a table's lines."""
    return _INDEX.fullmatch(plain(name)) is not None


def is_id_name(name: str) -> bool:
    """GeneID and user_id, but not lipid."""
    return _words(name)[-1:] == ["id"] or _ID.fullmatch(plain(name)) is not None


def names_things(name: str) -> bool:
    """Whether cells under this name most likely identify something."""
    return is_id_name(name) or _THING.fullmatch(plain(name)) is not None


def names_amounts(name: str) -> bool:
    words = _words(name) or [""]
    known = any(word in _MEASURES or QUANTITY.fullmatch(word) for word in (words[0], words[-1]))
    return (known or bool(VALUE.fullmatch(plain(name)))) and not names_times(name)


def names_times(name: str) -> bool:
    """created_at and event_time, but not a duration such as play_time."""
    *first, last = _words(name) or [""]
    if last == "time":
        return not first or bool({*first} & (_EVENTS | _MOMENTS))
    return (
        bool({last, plain(name), *first[:1]} & _MOMENTS)
        or last in ("created", "updated", "modified")
        or (last in ("at", "on") and bool(first) and first[-1].endswith("ed"))
    )


def whole_numbers(cells: Sequence[object]) -> list[int]:
    """The cells as integers from 0, or nothing unless they all are."""
    found = [re.fullmatch(r"([0-9]{1,30})(\.0*)?", str(cell)) for cell in cells]
    return [int(number[1]) for number in found if number] if all(found) else []


def look_like_times(cells: Sequence[object]) -> bool:
    """Unix times from 1990 to 2039, in seconds or a finer unit, or dates such as 20240131."""
    date = "(19|20)[0-9]{2}(0[1-9]|1[0-2])[0-3][0-9]([0-9]{6})?"
    unix = "(6[3-9]|[7-9][0-9]|1[0-9]{2}|2[01][0-9])[0-9]{7}([0-9]{3}){0,3}"
    pattern = re.compile(rf"({date}|{unix})(\.[0-9]*)?")
    return bool(cells) and all(pattern.fullmatch(str(cell)) for cell in cells)


def listing(names: Sequence[str]) -> str:
    shown = [name or "(unnamed)" for name in names[:12]]
    return ", ".join(shown) + (f" and {len(names) - 12} more" if len(names) > 12 else "")


def find_columns(
    wanted: Sequence[str], names: Sequence[str], where: str, *, ranges: bool = False
) -> tuple[int, ...]:
    """The positions of the columns that a user lists: by name, from 1, or as 2-5 or 2-."""
    folded = [name.strip().casefold() for name in names]
    positions: list[int] = []
    for name in wanted:
        found = [at for at, other in enumerate(names) if other == name]
        found = found or [at for at, other in enumerate(folded) if other == name.casefold()]
        if not found and (span := re.fullmatch(r"(\d{1,9})(-\d{0,9})?", name)):
            first, last = int(span[1]), int(name.rpartition("-")[2] or len(names))
            if 1 <= first <= last <= len(names) and (ranges or not span[2]):
                positions += range(first - 1, last)
                continue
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
