"""pandas and Polars frames: a table of entries, or a dense matrix."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketch.core.errors import DataError
from beam_sketch.inputs.tables.column_names import listing, names_amounts, names_things
from beam_sketch.inputs.tables.column_roles import are_familiar, is_axis_name

# Past this, columns named like `user` and `item` are more likely words that were counted.
_WIDEST_LOG = 12


def is_frame(element: object) -> bool:
    """A library that is not loaded has made no frame."""
    pandas, polars = sys.modules.get("pandas"), sys.modules.get("polars")
    return bool(
        (pandas and isinstance(element, pandas.DataFrame | pandas.Series))
        or (polars and isinstance(element, polars.DataFrame | polars.LazyFrame))
    )


def read_frame(frame: Any, columns: Sequence[str] | None, may_be_dense: bool) -> Any:
    """An Arrow table of its entries or, where it is a dense matrix, a NumPy array."""
    if hasattr(type(frame), "collect"):
        frame = frame.collect()
    is_pandas = hasattr(type(frame), "iloc")
    if is_pandas and frame.ndim == 1:
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    if is_pandas and _index_holds_ids(frame, columns):
        levels = [
            f"level_{at}" if name is None else name for at, name in enumerate(frame.index.names)
        ]
        frame = frame.reset_index(names=levels, allow_duplicates=True)
    elif may_be_dense and not columns and _is_dense(frame):
        return frame.to_numpy(np.float64, na_value=np.nan) if is_pandas else frame.to_numpy()
    if not is_pandas:
        return frame.to_arrow()
    arrays = [_to_arrow(frame.iloc[:, at]) for at in range(frame.shape[1])]
    return pa.table(arrays, names=_names(frame))


def _names(frame: Any) -> list[str]:
    """pandas numbers the columns that were given no name."""
    names = list(frame.columns)
    return [""] * len(names) if names == list(range(len(names))) else list(map(str, names))


def _to_arrow(column: Any) -> pa.Array:
    try:
        return pa.Array.from_pandas(column)
    except (pa.ArrowException, OverflowError, TypeError):
        # It may be of no interest. If it is chosen, its type is refused by its name.
        return pa.nulls(len(column), pa.struct([("mixed Python objects", pa.null())]))


def _index_holds_ids(frame: Any, columns: Sequence[str] | None) -> bool:
    """As after `groupby` or `set_index`. The index of a pivot table only names its lines."""
    levels, names = frame.index.names, _names(frame)
    named = [str(name) for name in levels if name is not None and str(name) not in names]
    if columns:
        return bool({*map(str.casefold, named)} & {*map(str.casefold, columns)})
    if len(levels) == 2 and len(names) == 1:
        return True
    if not named or frame.columns.name is not None or are_familiar(names):
        return False
    if len(names) == 2 and len(levels) == 1 and names_amounts(names[1]):
        return not names_amounts(names[0])
    return len(names) <= _WIDEST_LOG and are_familiar([*named, *names])


def _kind(frame: Any, at: int) -> str:
    """NumPy's letter for a column's type; "O" unless it holds numbers."""
    if hasattr(type(frame), "iloc"):
        return str(getattr(frame.dtypes.iloc[at], "kind", "O"))
    kind = frame.dtypes[at]
    return "f" if kind.is_float() else "i" if kind.is_integer() else "b" if kind == bool else "O"  # noqa: E721


def _could_be_ids(frame: Any, at: int) -> bool:
    column = frame.iloc[:, at] if hasattr(type(frame), "iloc") else frame.to_series(at)
    cells = np.asarray(column.to_numpy(), np.float64)
    return _kind(frame, at) != "b" and bool(((cells >= 0) & (cells == np.floor(cells))).all())


def _is_dense(frame: Any) -> bool:
    names, width = _names(frame), frame.shape[1]
    kinds = [_kind(frame, at) for at in range(width)]
    if any(kind not in "biuf" for kind in kinds):
        return False
    ids = [at for at, name in enumerate(names) if names_things(name) or is_axis_name(name)]
    if 2 <= width <= _WIDEST_LOG and (are_familiar(names) or len(ids) >= 2):
        # gene1, gene2 and gene3 are no ids, but user1 and user2 beside a weight are.
        is_series = width > 2 and len({name.rstrip("0123456789_ ") for name in names}) == 1
        if not is_series and all(_could_be_ids(frame, at) for at in ids if kinds[at] == "f"):
            return False
    is_labelled = getattr(getattr(frame, "index", None), "dtype", np.dtype(int)).kind == "O"
    is_pivot = is_labelled or getattr(frame.columns, "name", None) is not None
    has_ids = width in (2, 3) and "f" not in kinds[:2] and not is_pivot
    if has_ids and _could_be_ids(frame, 0) and _could_be_ids(frame, 1):
        raise DataError(
            f"a frame with the columns {listing(names)} may hold an entry a line, or be a dense "
            f"matrix. For entries pass columns={tuple(range(1, width + 1))}; for a matrix pass "
            "frame.to_numpy()."
        )
    if width > 1 and ids[:1] == [0] and names[0].casefold().endswith("id") and kinds[0] != "f":
        raise DataError(
            f"the frame's column {names[0]!r} seems to hold ids. Drop it or make it the index; "
            "or, if it is part of the matrix, pass frame.to_numpy()."
        )
    return True
