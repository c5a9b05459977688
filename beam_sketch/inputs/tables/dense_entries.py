"""A dense table's entries: which columns are features, and the cells that are not zero."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block
from beam_sketch.core.errors import DataError
from beam_sketch.inputs.tables.column_names import (
    Sample,
    find_columns,
    is_id_name,
    is_index_name,
    listing,
    look_like_times,
    names_things,
    names_times,
    plain,
    whole_numbers,
)
from beam_sketch.inputs.tables.column_roles import Roles
from beam_sketch.inputs.tables.validator import RecordValidator, shown

_FEATURE_COUNTS = ("Geneid", "Chr", "Start", "End", "Strand", "Length")
_PLACE = re.compile("(chrom|tx)?(start|end|stop)|(gene|effective|eff)?length|pos|position|width")
_MARGINS = ("All", "Grand Total")
_OUTCOMES = ("label", "labels", "class", "target")


class Features(NamedTuple):
    """The columns to read, the one that names the observations (if any), and doubts."""

    roles: Roles
    label: int | None
    warnings: tuple[str, ...]


def choose_features(
    names: Sequence[str],
    numeric: Sequence[bool],
    wanted: Sequence[str] | None,
    where: str,
    sample: Sample = lambda _: (),
) -> Features:
    """All the columns but an index, ids, and a first column of text. Asks where in doubt."""
    ids = [
        at for at, name in enumerate(names) if name and (is_index_name(name) or _is_id(name, at))
    ]
    if not numeric[0] or (any(names) and not names[0]):
        ids = sorted({0, *ids})
    warnings: tuple[str, ...] = ()
    if not wanted and tuple(names[:6]) == _FEATURE_COUNTS:
        wanted = ["7-"]
    if wanted:
        positions = find_columns(wanted, names, where, ranges=True)
        ids = [at for at in (*ids, 0) if at not in positions]
    else:
        positions = tuple(at for at in range(len(names)) if at not in ids)
        if not positions:
            raise DataError(f"{where} has no column of numbers. Check --delimiter and --columns.")
        _refuse_annotations(names, numeric, positions, where, sample)
        warnings = _doubts(names, positions, where, sample)
    named = [at for at in ids if not is_index_name(names[at])]
    roles = Roles(positions, tuple(names[at] for at in positions) if any(names) else ())
    return Features(roles, next(iter(named + ids), None), warnings)


def columns_flag(positions: Sequence[int]) -> str:
    """Such as `--columns 2-4,7`, for positions in rising order."""
    return f"--columns {_spans(positions)}"


def describe_features(names: Sequence[str], positions: Sequence[int], label: int | None) -> str:
    """For the line on how the input was read."""
    named = "" if label is None else f", named by {names[label] or f'field {label + 1}'}"
    return f"rows = fields {shown(_spans(positions))[1:-1]}, columns = lines{named}"


def _spans(positions: Sequence[int]) -> str:
    runs = np.split(np.add(positions, 1), np.flatnonzero(np.diff(positions) != 1) + 1)
    spans = (f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return ",".join(spans)


def _is_id(name: str, position: int) -> bool:
    # Further right, these may be words that a table counts.
    return is_id_name(name) and (position == 0 or plain(name) not in ("index", "idx", "key"))


def _refuse_annotations(
    names: Sequence[str],
    numeric: Sequence[bool],
    positions: tuple[int, ...],
    where: str,
    sample: Sample,
) -> None:
    """Text, places in a genome and a column of totals say something about the data."""
    text = [at for at in positions if not numeric[at]]
    places = [at for at in positions[:5] if _PLACE.fullmatch(plain(names[at]))]
    if not any(re.match("chr|gene|transcript|effective|efflen", plain(one)) for one in names[:3]):
        places = []
    *others, last = positions
    is_sum = plain(names[last]) in ("total", "totals", "sum", "rowsum", "rowsums")
    if is_sum and len(others) > 1:
        columns = [whole_numbers([cell or 0 for cell in sample(at)]) for at in others[:1000]]
        is_sum = list(map(sum, zip(*columns, strict=False))) == whole_numbers(sample(last))
    totals = [last] if names[last] in _MARGINS or (is_sum and len(others) > 1) else []
    if not (doubtful := sorted({*text, *places, *totals})):
        return
    spelled = listing([names[at] or str(at + 1) for at in doubtful])
    rest = [at for at in positions if at not in doubtful]
    if not rest:
        raise DataError(f"{where} has no column of numbers. Check --format and --delimiter.")
    keep = "" if text else f", or {columns_flag(positions)} to read every column"
    raise DataError(
        f"{where}: {spelled} {'is not numeric' if text == doubtful else 'may not be data'}. "
        f"Pass {columns_flag(rest)} to read the other columns{keep}."
    )


def _doubts(
    names: Sequence[str], positions: tuple[int, ...], where: str, sample: Sample
) -> tuple[str, ...]:
    """Ids and times stand first or last. With a name to go by we ask, and without one we warn."""
    warnings = []
    for at in dict.fromkeys((positions[0], positions[-1])) if len(positions) > 1 else ():
        name, others = names[at], [other for other in positions if other != at]
        if look_like_times(sample(at)) and not look_like_times(sample(others[len(others) // 2])):
            kind = "times"
        elif at == positions[0] and _identifies(name, [names[at] for at in others], sample(at)):
            kind = "ids"
        elif plain(name) in _OUTCOMES:
            kind = "classes"
        else:
            continue
        doubt = (
            f"column {at + 1}{f' ({name})' if name else ''} may hold {kind}, not data. Pass "
            f"{columns_flag(others)} to leave it out, or {columns_flag(positions)} to read it."
        )
        if name and kind != "classes":
            raise DataError(f"{where}: {doubt}")
        warnings.append(f"The table's {doubt}")
    return tuple(warnings)


def _identifies(name: str, others: Sequence[str], cells: Sequence[object]) -> bool:
    """Distinct whole numbers that count up, or whose name is unlike those of the features."""
    numbers = whole_numbers(cells)
    if len(set(numbers)) < max(len(numbers), 2):
        return False
    if len(numbers) >= 5 and numbers == list(range(numbers[0], numbers[0] + len(numbers))):
        return True
    if len(numbers) >= 20 and numbers == sorted(numbers):
        return True
    stem, *stems = (re.sub(r"\d+", "#", plain(one)) for one in (name, *others[:20]))
    is_odd_one_out = len(stems) > 1 == len(set(stems)) and "#" in stems[0] and "#" not in stem
    return is_odd_one_out or names_things(name) or names_times(name) or plain(name) == "year"


def table_entries(
    values: NDArray[np.float64],
    roles: Roles,
    first_col: int,
    validator: RecordValidator,
    cell: Callable[[int, int], object],
) -> Block:
    """The non-zeros of a table of observations. `validator` speaks of the cells in C order."""
    positions, names = roles
    flat = values.ravel()

    def cause(at: int) -> str:
        observation, feature = divmod(at, len(positions))
        name = repr(names[feature]) if names else positions[feature] + 1
        found = cell(observation, feature)
        problem = (
            "is empty" if found in ("", None) else f"holds {shown(found)}, not a finite number"
        )
        return f"the column {name} {problem}. --columns chooses the columns to read."

    if (bad := ~np.isfinite(flat)).any():
        from beam_sketch.inputs.tables.numerals import is_missing

        # A line of words is a header or a note. To drop its cells would leave an observation.
        lines = np.flatnonzero(bad.reshape(-1, len(positions)).all(axis=1))[:100]
        words = [cell(int(line), 0) for line in lines if len(positions) > 1]
        is_stray = not any(isinstance(one, str) and one and not is_missing(one) for one in words)
        validator.reject(bad, cause, stray=is_stray)
    # Zeros are never rejected, so only the cells that are kept need coordinates.
    filled = np.flatnonzero(flat)
    observation, feature = np.divmod(filled, len(positions))
    return validator.narrowed(filled).passed(Block(feature, first_col + observation, flat[filled]))
