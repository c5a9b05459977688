"""Arrow columns of any type to valid blocks. Parquet, text and a user's own tables all end here."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block
from beam_sketch.core.buffers import (
    TEXT_TYPES,
    decoded_type,
    from_numpy,
    is_text_type,
    nulls,
    to_numpy,
)
from beam_sketch.core.errors import DataError
from beam_sketch.core.labels import Labels
from beam_sketch.inputs.tables.validator import RecordValidator, shown

AXES = ("row", "column")

_LONGEST_NUMERAL = 1000


@contextlib.contextmanager
def advice_for_programs() -> Iterator[None]:
    """Data in memory has keywords where a file has flags."""
    try:
        yield
    except DataError as error:
        advice = re.sub(r"--columns ([\w.,]*\w)", r'columns="\1"', str(error))
        advice = advice.replace("--format dense", "its numbers as a NumPy array")
        raise DataError(advice.replace("--columns", "columns=")) from None


def is_number_type(kind: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    return any(test(decoded_type(kind)) for test in (*tests, pa.types.is_null))


def check_types(fields: Sequence[pa.Field], where: str) -> tuple[bool, bool]:
    """Whether the row and the column ids are text. Refuses types that are neither."""
    for role, field in zip(("row ids", "column ids", "values"), fields, strict=False):
        if not is_text_type(field.type) and not is_number_type(field.type):
            raise DataError(
                f"{where}: the column {field.name!r} holds {field.type}, which cannot be {role}. "
                "Convert it to numbers or strings, or choose others with --columns ROW,COL,VALUE."
            )
    return is_text_type(fields[0].type), is_text_type(fields[1].type)


def to_block(
    columns: Sequence[pa.Array | NDArray],
    text: tuple[bool, bool],
    validator: RecordValidator,
    decimal: str | None = None,
) -> Block:
    """The valid entries of row, column and (optionally) value arrays.

    An id column that is a NumPy array or `Labels` is taken as it is.
    """
    ids: list[Any] = []
    for axis, column in enumerate(columns[:2]):
        if isinstance(column, np.ndarray | Labels):
            ids.append(column)
        elif text[axis] and (is_text_type(column.type) or pa.types.is_integer(column.type)):
            ids.append(read_labels(column, AXES[axis], validator))
        else:
            has_options = validator.skip_invalid is not None
            hint = " If the ids are labels, pass --ids text." if has_options else ""
            ids.append(read_ids(column, AXES[axis], validator, decimal, hint))
    value = (
        read_values(columns[2], validator, decimal) if len(columns) > 2 else np.ones(len(ids[0]))
    )
    return validator.passed(Block(ids[0], ids[1], value))


def _without_long_text(cells: pa.Array) -> pa.Array:
    """Long text is no number, and repeated over a block it would overflow Arrow's offsets."""
    if cells.type != pa.string():
        return cells
    import pyarrow.compute as pc

    return pc.if_else(pc.greater(pc.binary_length(cells), _LONGEST_NUMERAL), "(long text)", cells)


def _decoded(array: pa.Array) -> pa.Array:
    """The array as plain numbers, booleans or strings."""
    if pa.types.is_dictionary(array.type):
        array = _without_long_text(_decoded(array.dictionary)).take(array.indices)
    if pa.types.is_null(array.type):
        return array.cast(pa.int64())
    # Arrow's own cast of a decimal to a float is not always the nearest float.
    if array.type in TEXT_TYPES[1:] or pa.types.is_decimal(array.type):
        return array.cast(pa.binary() if array.type in TEXT_TYPES[3:] else pa.string()).view(
            pa.string()
        )
    return array


def to_floats(array: pa.Array, decimal: str | None = None) -> NDArray[np.float64]:
    """Any column of numbers or numerals, with NaN for a null and for what is no number."""
    array = _decoded(array)
    if array.type == pa.string():
        from beam_sketch.inputs.tables.numerals import parse_floats

        return parse_floats(array, decimal)
    values = to_numpy(array).astype(np.float64, copy=False)
    return np.where(nulls(array), np.nan, values) if array.null_count else values


def read_values(
    array: pa.Array, validator: RecordValidator, decimal: str | None = None
) -> NDArray[np.float64]:
    values = to_floats(array, decimal)

    def cause(at: int) -> str:
        cell = array[at].as_py()
        if cell in ("", None):
            return f"the value is missing{' (null)' * (cell is None)}."
        return f"the value {shown(cell)} is not a finite number."

    if not (finite := np.isfinite(values)).all():
        validator.reject(~finite, cause)
    return values


def read_ids(
    array: pa.Array,
    axis: str,
    validator: RecordValidator,
    decimal: str | None = None,
    hint: str = "",
) -> NDArray[np.int64]:
    """Integer ids from 0. `hint` ends the message about any that is present but wrong."""
    exact = pa.types.is_decimal(array.type)
    array = _decoded(array)
    if array.null_count:
        validator.reject(nulls(array), lambda _: f"the {axis} id is missing (null).")
    if array.type == pa.string():
        import pyarrow.compute as pc

        from beam_sketch.inputs.tables.numerals import parse_ids

        cells = pc.replace_substring_regex(array, r"\.0*$", "") if exact else array
        ids = parse_ids(cells, decimal)
    elif (numbers := to_numpy(array)).dtype.kind == "f":
        # From here on, neighbouring integers share a float.
        limit = 2.0 ** (np.finfo(numbers.dtype).nmant + 1)
        whole = (numbers >= 0) & (numbers < limit) & (numbers == np.floor(numbers))
        ids = np.where(whole, numbers, -1).astype(np.int64)
    else:
        # An unsigned id past 2^63 - 1 turns negative here.
        ids = numbers.astype(np.int64, copy=False)
    if len(ids) and ids.min() < 0:
        validator.reject(ids < 0, lambda at: _why_no_id(array[at].as_py(), axis, hint))
    return ids


def _why_no_id(cell: str | float, axis: str, hint: str) -> str:
    from beam_sketch.inputs.tables.numerals import why_no_id

    if cell == "":
        return f"the {axis} id is missing."
    if isinstance(cell, str | int):
        cause = why_no_id(str(cell))
    elif cell < 0:
        cause = "is negative"
    elif float(cell).is_integer():
        cause = "is stored as a float too short to hold all its digits"
    else:
        cause = "is not a whole number"
    if hint and cause == "is not a whole number":
        hint = " If each line is one observation, pass --format dense." + hint
    elif "too short" in cause:  # as labels, distinct ids would be one
        hint = " Export the ids in full."
    return f"the {axis} id {shown(cell)} {cause}.{hint}"


def read_labels(array: pa.Array, axis: str, validator: RecordValidator) -> Labels:
    """Text ids, in the array's own buffers. A dictionary's are never spelled out in full."""
    words, codes = array, None
    if pa.types.is_dictionary(array.type):
        words, codes = array.dictionary, to_numpy(array.indices)
    if array.null_count or words.null_count:
        missing = nulls(array)
        if codes is not None:
            codes = np.where(missing, 0, codes)
            missing = missing | nulls(words)[codes] if len(words) else missing
        validator.reject(missing, lambda _: f"the {axis} id is missing (null).")
    if words.type not in (pa.string(), pa.large_string()):
        words = _decoded(words).cast(pa.string())
    if words.null_count or not len(words):  # a word stands in until the validator drops the record
        words = words.fill_null("") if codes is None or len(words) else pa.array([""])
    labels = Labels(words, codes)
    if not is_utf8(labels):
        used, codes = (None, None) if codes is None else np.unique(codes, return_inverse=True)
        if used is None or not is_utf8(labels := Labels(words.take(used), codes)):
            raise DataError(
                f"{validator.place(0)} or later: a {axis} id is not UTF-8 text. "
                "Store binary ids as strings, for example in hexadecimal."
            )
    if codes is not None and len(codes) and not 0 <= codes.min() <= codes.max() < len(labels.words):
        raise DataError(
            f"{validator.place(0)} or later: the dictionary of {axis} ids is damaged. "
            "Copy or write the data again."
        )
    return labels


def is_utf8(labels: Labels) -> bool:
    offsets, data = labels.buffers()
    if data[offsets[0] : offsets[-1]].max(initial=0) < 128:
        return True
    try:
        labels.words.validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def labels_of_integers(ids: NDArray[np.int64]) -> tuple[Labels, NDArray[np.int64]]:
    """Integer ids as text, with its keys, for an axis that another file or --ids makes text."""
    labels = Labels(from_numpy(ids).cast(pa.large_string()))
    return labels, labels.keys()
