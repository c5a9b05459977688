"""Numbers as people and programs write them, a whole array of strings at a time.

`decimal` is the file's decimal mark, and the other mark may then group thousands. With None
the mark is a point, and nothing is taken for a thousands separator that could be a mark.
"""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beam_sketch.core.blocks import MAX_ID
from beam_sketch.core.buffers import from_numpy, nulls, strings, to_numpy

# The patterns in this package suit both Python's `re` and Arrow's RE2.
SIGN = "[-+−]?"
_EXPONENT = "(?:[eEdD][-+]?[0-9]+)?"
_SPACERS = " '’\u00a0\u202f"


def unsigned(mark: str) -> str:
    return f"(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}"


def grouped(separators: str, mark: str) -> str:
    return f"[1-9][0-9]{{0,2}}(?:[{separators}][0-9]{{3}})+(?:[{mark}][0-9]*)?"


def doubtful(mark: str) -> str:
    """A number such as 1,234, whose mark may as well group thousands."""
    return f"{SIGN}[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}"


def decisive(mark: str) -> str:
    """A number that can only be read with this decimal mark."""
    other = "," if mark == "." else "."
    lead = "[1-9][0-9]{0,2}"
    forms = (
        f"[0-9]*[{mark}](?:[0-9]{{1,2}}|[0-9]{{4,}})",
        f"(?:0?|[0-9]{{4,}})[{mark}][0-9]+",
        f"[0-9]+[{mark}][0-9]*[eEdD][-+]?[0-9]+",
        f"{lead}(?:[{other}{_SPACERS}][0-9]{{3}})+[{mark}][0-9]+",
        f"{lead}(?:[{other}][0-9]{{3}}){{2,}}",
    )
    return f"{SIGN}(?:{'|'.join(forms)})"


NUMBER = f"{SIGN}(?:{unsigned('.,')}|{grouped(',' + _SPACERS, '.')}|{grouped('.' + _SPACERS, ',')})"
MISSING = r"(?i:[-+]?(?:nan|inf|infinity)|na|n/a|#n/a|<na>|null|none|\\N|-|\?|\.)"
is_number = re.compile(NUMBER).fullmatch
is_missing = re.compile(MISSING).fullmatch


def matches(cells: pa.Array, pattern: str) -> NDArray[np.bool_]:
    """Which cells match as a whole."""
    return to_numpy(pc.match_substring_regex(cells, f"^(?:{pattern})$")) & ~nulls(cells)


def occurs(data: bytes, pattern: str) -> bool:
    """Searches a whole chunk in linear time, without the GIL."""
    return bool(
        to_numpy(pc.match_substring_regex(strings(data, np.array([0, len(data)])), pattern))[0]
    )


def lengths(cells: pa.Array) -> NDArray[np.int32]:
    return to_numpy(pc.binary_length(cells))


def parse_floats(cells: pa.Array, decimal: str | None = None) -> NDArray[np.float64]:
    """Each cell as `float` reads it, or NaN where it is no number."""
    if decimal != "," and not cells.null_count:
        try:
            return to_numpy(cells.cast(pa.float64()))
        except pa.ArrowInvalid:
            pass
    mark = decimal or "."
    separators = _SPACERS + {".": ",", ",": ".", None: ""}[decimal]
    valid = matches(cells, f"{SIGN}(?:{unsigned(mark)}|{grouped(separators, mark)})")
    numbers = cells.filter(from_numpy(valid))
    present = numbers.buffers()[2].to_pybytes() if len(numbers) else b""
    respellings = [(separator, "") for separator in separators]
    for old, new in (*respellings, (",", "."), ("−", "-"), ("d", "e"), ("D", "e")):
        if old.encode() in present:
            numbers = pc.replace_substring(numbers, old, new)
    values = np.full(len(cells), np.nan)
    values[valid] = to_numpy(numbers.cast(pa.float64()))
    return values


def too_long_for_id(cells: pa.Array) -> NDArray[np.bool_]:
    """Which cells, if they are digits, spell an integer past the largest id."""
    largest = str(MAX_ID)
    if not (lengths(cells) >= len(largest)).any():
        return np.zeros(len(cells), bool)
    digits = pc.ascii_ltrim(cells, "0")
    count = lengths(digits)
    above = to_numpy(pc.greater(digits, largest))
    return (count > len(largest)) | ((count == len(largest)) & above)


def parse_ids(cells: pa.Array, decimal: str | None = None) -> NDArray[np.int64]:
    """Each cell as an integer id, or -1 where it is not exactly one."""
    digits = to_numpy(pc.ascii_is_decimal(cells)) & ~nulls(cells)
    plain = digits & ~too_long_for_id(cells)
    if plain.all():
        return to_numpy(cells.cast(pa.int64()))
    ids = np.full(len(cells), -1)
    ids[plain] = to_numpy(cells.filter(from_numpy(plain)).cast(pa.int64()))
    ids[~digits] = _ids_written_as_floats(cells.filter(from_numpy(~digits)), decimal)
    return ids


def _ids_written_as_floats(cells: pa.Array, decimal: str | None) -> NDArray[np.int64]:
    values = parse_floats(cells, decimal)
    if np.isnan(values).any():
        # 3.0 and 3,0 are both 3, whichever mark the values use.
        values = np.where(
            np.isnan(values), parse_floats(cells, "." if decimal == "," else ","), values
        )
    exact = (values >= 0) & (values < 2.0**53) & (values == np.floor(values))
    if decimal is None:
        exact &= ~matches(cells, doubtful(".,"))
    if (values >= 1e6).any():
        exact &= ~_lost_digits(cells, values)
    return np.where(exact, values, -1).astype(np.int64)


def _lost_digits(cells: pa.Array, values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Finds ids such as a spreadsheet's 1.23457E+11. R's short 1e+05 is exact."""
    rounded = matches(cells, r"\+?[1-9][.,][0-9]{5,14}[eE]\+?[0-9]+")
    if not rounded.any():
        return rounded
    digits = to_numpy(pc.find_substring(cells, "e", ignore_case=True)) - 1
    return rounded & (values >= 10.0 ** np.clip(digits, 0, 20))


def why_no_id(cell: str) -> str:
    """What is wrong with a cell that `parse_ids` refuses."""
    if not is_number(cell):
        return "is not an integer"
    if cell[0] in "-−":
        return "is negative"
    if cell.isdigit():
        return "is past 2^63 - 1"
    if re.fullmatch(doubtful(".,"), cell):
        return "is a fraction, or has a thousands separator (--decimal names the decimal mark)"
    if re.fullmatch(r"[0-9]{16,}[.,]0*|[0-9.,]+[eE]\+?0*(?:[6-9]|[1-9][0-9]+)", cell):
        return "is written as a float too short to hold all its digits"
    return "is not a whole number"
