"""How an input was read: one line for a person, a dict for a manifest, and the ids' names."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict

from beam_sketch.core.errors import counted

if TYPE_CHECKING:
    import pyarrow as pa

    from beam_sketch.inputs.names import AxisNames

# A manifest and the line list this many files, and count the rest.
LISTED_FILES = 20
_SHOWN_FILES = 3
_COMBINED = {"add": "added up", "columns": "side by side", "rows": "one below the other"}

# Each is called, from any thread, with the reading of an input that this process has planned.
listeners: list[Callable[[Reading], None]] = []


class StoredReading(TypedDict):
    """A `Reading` as a manifest holds it, under `input`."""

    formats: list[str]
    files: int
    taken: list[str]
    files_left: int
    left: list[dict[str, str]]
    columns: dict[str, str]
    shape: list[int | None]
    ids: list[str]
    transposed: bool
    combined: str | None
    sketches: int
    notes: list[str]
    warnings: list[str]
    options: NotRequired[dict[str, Any]]
    other_names: NotRequired[list[str]]
    sizes: NotRequired[list[int]]


@dataclass(frozen=True, kw_only=True)
class Reading:
    """Rows and columns here are those of the matrix, after any transposing.

    Attributes:
        formats: of the files that were taken.
        files, taken: how many were taken, and the names of the first.
        files_left, left: how many were left out, and the first with the reason for each.
        columns: which of a table's columns gave the row, the column and (if any) the value.
        shape: as far as the files declare it.
        text: whether the row ids and the column ids are text.
        combined: how several files made one matrix: "add", "columns" or "rows".
        sketches: how many stored sketches are in the input. A sketch of such an input says
            nothing of its distance from the data that they came from.
        options: the input options that the user gave, as `ReadOptions.given` has them.
        other_names: of the files that links led to, and of label files. An export spares them.
        sizes: in bytes, of the first files and their label files. An export knows them by that too.
        own_output: what was left out because the job writes it. It is not stored, so that a
            second run stores what the first did.
    """

    formats: tuple[str, ...]
    files: int
    taken: tuple[str, ...] = ()
    files_left: int = 0
    left: tuple[tuple[str, str], ...] = ()
    columns: tuple[str, ...] = ()
    shape: tuple[int | None, int | None] = (None, None)
    text: tuple[bool, bool] = (False, False)
    transposed: bool = False
    combined: str | None = None
    sketches: int = 0
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    options: tuple[tuple[str, Any], ...] = ()
    other_names: tuple[str, ...] = ()
    sizes: tuple[int, ...] = ()
    own_output: tuple[str, ...] = ()
    axis_names: tuple[AxisNames | None, AxisNames | None] = field(default=(None, None), repr=False)

    def as_dict(self) -> StoredReading:
        """Plain JSON, with no path above the input."""
        stored: StoredReading = {
            "formats": list(self.formats),
            "files": self.files,
            "taken": list(self.taken),
            "files_left": self.files_left,
            "left": [{"name": name, "reason": reason} for name, reason in self.left],
            "columns": dict(zip(("row", "col", "value"), self.columns, strict=False)),
            "shape": list(self.shape),
            "ids": ["text" if text else "integer" for text in self.text],
            "transposed": self.transposed,
            "combined": self.combined,
            "sketches": self.sketches,
            "notes": list(self.notes),
            "warnings": list(self.warnings),
            "options": {
                name: list(given) if isinstance(given, tuple) else given
                for name, given in self.options
            },
        }
        if self.other_names:
            stored["other_names"] = list(self.other_names)
        if self.sizes:
            stored["sizes"] = list(self.sizes)
        return stored

    def as_origin(self) -> Reading:
        """What every split carries: nothing that grows with the number of files."""
        rows, columns = self.axis_names
        if columns and ("feature_type" not in dict(self.options) or not columns.feature_types()):
            columns = None
        names = rows, columns
        return replace(
            self,
            taken=self.taken[:1],
            left=(),
            warnings=(),
            other_names=(),
            sizes=(),
            own_output=(),
            axis_names=names,
        )

    def line(self) -> str:
        own = "".join(f"; left out {name} (this job's own)" for name in self.own_output)
        return reading_line(self.as_dict()) + printable(own)

    def has_names(self, axis: int) -> bool:
        return self.axis_names[axis] is not None

    def names(self, axis: int, ids: Any = None) -> pa.Array | None:
        """The names of integer ids on an axis (0 for rows), or of every id in order.

        None if the input has none; a null for an id that it does not name. Each call reads the
        names from the input's files.
        """
        names = self.axis_names[axis]
        return None if names is None else names.of(ids)


def reading_of(sources: Iterable[Any]) -> Reading | None:
    """The reading that one of the splits of an input carries."""
    return next(filter(None, (getattr(source, "reading", None) for source in sources)), None)


def origin_of(source: object) -> Reading | None:
    """How the input that this source is a piece of was read, if it came from files."""
    return getattr(source, "origin", None)


def announce(reading: Reading) -> None:
    """Tells the listeners. Where there is none, as in a library call, warnings are Python's."""
    for listener in listeners:
        listener(reading)
    for message in () if listeners else reading.warnings:
        warnings.warn(message, stacklevel=2)


def reading_line(stored: StoredReading) -> str:
    """The line for what `Reading.as_dict` gave."""
    notes = [*stored["notes"], "transposed"] if stored["transposed"] else [*stored["notes"]]
    if feature_type := stored.get("options", {}).get("feature_type"):
        notes.append(f"only {feature_type}")
    clauses = [" and ".join(stored["formats"]) + (f" ({', '.join(notes)})" if notes else "")]
    if columns := stored["columns"]:
        roles = {"row": columns["row"], "column": columns["col"], "value": columns.get("value")}
        clauses.append(", ".join(_role(role, name) for role, name in roles.items()))
    clauses.append(_shape(stored["shape"], stored["ids"]))
    if stored["files"]:
        files = counted(stored["files"], "file")
        combined = f" {_COMBINED[stored['combined']]}" if stored["combined"] else ""
        clauses.append(f"{files}{combined}: {_first(stored['taken'], stored['files'])}")
    if stored["left"]:
        left = [f"{file['name']} ({file['reason']})" for file in stored["left"]]
        clauses.append(f"left out {_first(left, stored['files_left'])}")
    return printable("; ".join(clauses))


def _role(role: str, name: str | None) -> str:
    if name is None:
        return "every value is 1"
    return f"{role} = field {name}" if name.isdecimal() else f"{role} = {name}"


def _shape(shape: list[int | None], ids: list[str]) -> str:
    if shape == [None, None] and ids[0] == ids[1]:
        return f"{ids[0]} ids, which give the shape"
    return " x ".join(
        f"{kind} ids" if size is None else f"{size:,}"
        for size, kind in zip(shape, ids, strict=True)
    )


def _first(names: list[str], total: int) -> str:
    shown = names[:_SHOWN_FILES]
    return ", ".join(shown) + (f" and {total - len(shown):,} more" if total > len(shown) else "")


def printable(text: str) -> str:
    """A name may hold a line break, or a terminal's escape."""
    return "".join(mark if mark.isprintable() else repr(mark)[1:-1] for mark in text)
