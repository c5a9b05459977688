"""New input is read as a model's own was, unless the user says otherwise.

`project` and `Model.transform` read their input themselves, and so choose its options here.
`Project` gets what was read already, and so can only refuse what they would have read otherwise.
"""

from __future__ import annotations

import re
import shlex
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from beam_sketch.components.matching import ModelRows, declared_rows, match_rows
from beam_sketch.core.errors import DataError, OptionError
from beam_sketch.inputs import memory
from beam_sketch.inputs.file_sets.listing import Listing
from beam_sketch.inputs.file_sets.selection import list_input
from beam_sketch.inputs.formats.detect import detect_format
from beam_sketch.inputs.preview import glance
from beam_sketch.inputs.reading import Reading
from beam_sketch.inputs.tables.column_roles import are_familiar
from beam_sketch.inputs.tables.read_options import ReadOptions

Options = dict[str, Any]

# Formats that lay a matrix out alike, so that what one needs to be transposed, another does.
_TABLES = {"csv", "parquet", "table", "frame"}
_DENSE = {"dense csv", "dense parquet"}
_LINES = {*_DENSE, "parquet vectors", "svmlight"}
_ARRAYS = {"mtx", "npz", "npy", "array"}
_CELLS = {"hdf5", "AnnData"}
_IN_MEMORY = {"table", "frame", "array", "AnnData", "entries"}
_OWN_COLUMNS = "row", "col", "value"
_DENSE_NOTE = re.compile(r"rows = fields ([\d,-]+), columns = lines(, named by field \d+)?")


@dataclass(frozen=True)
class Fitted:
    """How a model's input was read.

    Attributes:
        options: those that the user gave.
        columns: of a table: those that gave the rows, the columns and the values.
    """

    formats: frozenset[str]
    options: Mapping[str, Any]
    columns: tuple[str, ...]

    @classmethod
    def of(cls, stored: Mapping[str, Any] | None) -> Fitted:
        """From `Reading.as_dict`, or None if the model's entries came from no input."""
        if not stored:
            return cls(frozenset(), {}, ())
        options = dict(stored["options"]) if "options" in stored else _options_in_notes(stored)
        if options.get("format") == "dense" and options.get("transpose"):
            # These chose observations, and other input has others. Only "from here on" still holds.
            is_open = "".join(options.get("columns", "")).endswith("-")
            options = {
                name: given for name, given in options.items() if name != "columns" or is_open
            }
        columns = tuple(
            stored["columns"][role] for role in _OWN_COLUMNS if role in stored["columns"]
        )
        return cls(frozenset(stored["formats"]), options, columns)

    @property
    def transposed(self) -> bool:
        return bool(self.options.get("transpose"))

    def lies_like(self, kind: str) -> bool:
        families = _TABLES, _LINES, _ARRAYS, _CELLS, {kind}
        return any(kind in family and family & self.formats for family in families)

    def options_of(self, kind: str) -> Options:
        """Those that mean the same for an input of this format, but for the orientation."""
        names: set[str] = set()
        if kind in self.formats:
            names = set(self.options) - {"transpose", "feature_type"}
        elif kind in _TABLES and self.lies_like(kind):
            names = {"columns", "ids"}
        elif kind in _DENSE and self.formats & _DENSE:
            names = {"columns", "format"}
        elif kind in _CELLS:
            names = {"layer"}
        if kind in _IN_MEMORY:
            names &= set(memory.OPTIONS)
        return {name: given for name, given in self.options.items() if name in names}


def _options_in_notes(stored: Mapping[str, Any]) -> Options:
    """A model of the first release has only the line that told how its input was read."""
    options: Options = {"transpose": True} if stored["transposed"] else {}
    if any(name.startswith("dense") for name in stored["formats"]):
        options["format"] = "dense"
    for note in stored["notes"]:
        if layer := re.match(r"AnnData's (.+?)(?:, not |$)", note):
            options |= {} if layer[1] == "X" else {"layer": layer[1]}
        elif fields := _DENSE_NOTE.fullmatch(note):
            options |= {} if re.fullmatch(r"1(-\d+)?", fields[1]) else {"columns": fields[1]}
    return options


def options_for_files(
    fitted: Fitted, rows: ModelRows, paths: list[str], said: ReadOptions
) -> ReadOptions:
    """Looks at the top of the first file."""
    if not fitted.formats:
        return said
    listing = list_input(paths, said)
    first = listing.files[0]
    told = replace(said, encoding=said.encoding or fitted.options.get("encoding"))
    kind = "sketch" if first.part else detect_format(first, told)
    # Text and Parquet look like tables of entries until they are said to be something else.
    if said.format is None and kind in ("csv", "parquet"):
        if fitted.options.get("format") == "dense":
            kind = kind if _holds_entries(listing, told, rows) else f"dense {kind}"
        elif kind == "csv" and fitted.options.get("format") in ("uci", "svmlight"):
            kind = fitted.options["format"]
        elif kind == "parquet" and "parquet vectors" in fitted.formats:
            kind = "parquet vectors"
    return _chosen(fitted, rows, kind, said, lambda options: glance(listing, options))


def _holds_entries(listing: Listing, options: ReadOptions, rows: ModelRows) -> bool:
    """Whether a table is plainly one of entries, though the model's was dense."""
    try:
        reading = glance(listing, options)
    except DataError:
        return False
    return reading is not None and _are_entries(reading, rows)


def _are_entries(reading: Reading, rows: ModelRows) -> bool:
    if rows.labels:  # then a dense table has the model's names in its header, and not in a column
        are_features = not set(reading.columns).isdisjoint(rows.labels[-1].to_pylist())
        return are_familiar(reading.columns) and not are_features
    return reading.columns == _OWN_COLUMNS


def options_for_memory(fitted: Fitted, rows: ModelRows, A: Any, said: ReadOptions) -> ReadOptions:
    if not fitted.formats:
        return said
    kind = memory.memory_format(A)
    return _chosen(fitted, rows, kind, said, lambda one: memory.MemoryInput.of(A, one).reading)


def _chosen(
    fitted: Fitted,
    rows: ModelRows,
    kind: str,
    said: ReadOptions,
    read: Callable[[ReadOptions], Reading | None],
) -> ReadOptions:
    given, refusal = dict(said.given()), None
    for inherited, is_fallback in _candidates(fitted, kind, said):
        inherited = {name: value for name, value in inherited.items() if name not in given}
        try:
            options = replace(said, **inherited)
            reading = read(options)
        except (DataError, OptionError) as error:
            if not is_fallback:
                note = f" (It is read as the model's input was, with {_flags(inherited)}.)"
                refusal = DataError(f"{error}{note}") if inherited else error
            continue
        if reading is None:
            return options
        if "layer" in fitted.options and is_fallback and not _has_one_layer(reading):
            continue
        if said.transpose is None and _is_swapped(fitted, rows, reading):
            options = replace(options, transpose=True)
        if _lacks_feature_type(fitted, reading):
            options = replace(options, feature_type=fitted.options["feature_type"])
        return options
    assert refusal is not None
    raise refusal


def _candidates(fitted: Fitted, kind: str, said: ReadOptions) -> Iterator[tuple[Options, bool]]:
    """Options to try in turn, and whether each is a mere fallback, whose refusal says nothing."""
    inherited = fitted.options_of(kind)
    if said.transpose not in (None, fitted.transposed):
        inherited.pop("columns", None)  # they would choose for the other orientation
    elif kind in _TABLES and fitted.columns and not "".join(fitted.columns).isdecimal():
        # By name, in whatever order they stand now.
        row, col, *value = fitted.columns
        axes = (col, row) if fitted.transposed else (row, col)
        yield inherited | {"columns": (*axes, *value)}, True
    yield inherited, False
    if "layer" in inherited:
        yield {}, True
    if "columns" in inherited and kind in _TABLES and not fitted.transposed:
        yield inherited | {"columns": _OWN_COLUMNS}, True


def _has_one_layer(reading: Reading) -> bool:
    return reading.notes == ("Cell Ranger",)


def _lacks_feature_type(fitted: Fitted, reading: Reading) -> bool:
    if "feature_type" not in fitted.options or "feature_type" in dict(reading.options):
        return False
    return any(names and names.feature_types() is not None for names in reading.axis_names)


def _is_swapped(fitted: Fitted, rows: ModelRows, reading: Reading) -> bool:
    """Whether an input that was read untransposed has the model's rows as its columns."""
    kind = reading.formats[0]
    if fitted.columns and reading.columns:
        mine, theirs = ([name.casefold() for name in one.columns[:2]] for one in (fitted, reading))
        for is_swapped, order in ((False, theirs), (True, theirs[::-1])):
            if any(a == b and not a.isdecimal() for a, b in zip(mine, order, strict=True)):
                return is_swapped
    as_rows = _has_rows(rows, reading, 0)
    if not fitted.transposed:
        return not as_rows and _has_rows(rows, reading, 1)
    # A square matrix, such as a graph's, may have the same names on both axes.
    if as_rows != _has_rows(rows, reading, 1) and reading.shape[0] != reading.shape[1]:
        return not as_rows
    said = dict(reading.options).get("columns")
    as_fitted = tuple(fitted.options.get("columns", ()))
    has_own_columns = kind in _TABLES and said not in (None, as_fitted)
    if kind in fitted.formats and not has_own_columns:
        return True
    if kind == "entries":  # (row, col, value), as `Project` takes them
        return False
    fits = [length == rows.extent for length in (declared_rows(reading), reading.shape[1])]
    if rows.extent is not None and fits[0] != fits[1]:
        return fits[1]
    if fitted.lies_like(kind) and kind not in _IN_MEMORY and not has_own_columns:
        return True
    raise DataError(
        f"the model was fitted on {' and '.join(sorted(fitted.formats))} with --transpose, and "
        f"nothing in this input ({kind}) says which way round it lies. Pass --transpose or "
        "--no-transpose (transpose=True or False)."
    )


def _has_rows(rows: ModelRows, reading: Reading, axis: int) -> bool:
    """Whether the names on an axis are mostly the model's. Numbers may label either, and fail."""
    if not rows.labels or (names := reading.axis_names[axis]) is None:
        return False
    try:
        lines = match_rows(rows, False, replace(reading, axis_names=(names, None))).lines
    except DataError:
        return False
    is_number = str(rows.labels[-1][int(lines[-1])].as_py()).isdecimal()
    return not is_number and 2 * len(lines) > min(len(rows), reading.shape[axis] or 0)


def require_read_as_fitted(fitted: Fitted, rows: ModelRows, origin: Reading) -> None:
    """Refuses an input that lacks an option which would change its entries."""
    if not fitted.formats:
        return
    kind, given = origin.formats[0], dict(origin.options)
    was_dense = fitted.options.get("format") == "dense" and kind in _TABLES
    if was_dense and "format" not in given and not _are_entries(origin, rows):
        kind = f"dense {kind}"
    inherited = fitted.options_of(kind)
    lacking: Options = {
        name: inherited[name]
        for name in ("format", "columns", "layer", "symmetric", "skip_lines")
        if name in inherited and name not in given
    }
    names = {name.casefold() for name in origin.columns}
    if names and names in ({name.casefold() for name in fitted.columns}, set(_OWN_COLUMNS)):
        lacking.pop("columns", None)
    if lacking.get("format") == origin.formats[0]:
        del lacking["format"]
    if _has_one_layer(origin) or lacking.get("layer") == "X":
        lacking.pop("layer", None)
    if _lacks_feature_type(fitted, origin):
        lacking["feature_type"] = fitted.options["feature_type"]
    if "transpose" not in given and _is_swapped(fitted, rows, origin):
        lacking["transpose"] = True
    if lacking:
        keywords = ", ".join(f"{name}={value!r}" for name, value in lacking.items())
        raise DataError(
            f"this input was not read as the model's was. Read it with {keywords}, or give those "
            "options the values that are right for it. Model.read_options has all of the model's."
        )


def _flags(options: Options) -> str:
    def flag(name: str, value: Any) -> str:
        name = name.replace("_", "-")
        if isinstance(value, bool):
            return f"--{name}" if value else f"--no-{name}"
        text = ",".join(value) if isinstance(value, list | tuple) else str(value)
        return f"--{name} {shlex.quote(text)}"

    return " ".join(flag(name, value) for name, value in options.items())
