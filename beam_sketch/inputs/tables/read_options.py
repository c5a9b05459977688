"""What a user can say about the input. The command imports this early, so it stays light."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, get_args

from beam_sketch.core.errors import OptionError

Format = Literal["parquet", "mtx", "csv", "uci", "svmlight", "npz", "npy", "hdf5", "dense"]
Ids = Literal["integer", "text", "integer,text", "text,integer", "integer,integer", "text,text"]
DecimalMark = Literal[".", ","]
Quoting = Literal["double", "backslash", "none"]
Combine = Literal["add", "columns", "rows"]

FORMATS = get_args(Format)
ID_KINDS = ("integer", "text")

_CHOICES = {"format": FORMATS, "quoting": get_args(Quoting), "combine": get_args(Combine)}
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "ctrl-a": "\x01", "^a": "\x01"}


@dataclass(frozen=True)
class ReadOptions:
    """How to read the input. Whatever is None is told from the files.

    Attributes:
        format: one of `FORMATS`.
        columns: the row, column and (optionally) value columns of a table, by name or by
            position from 1. For a dense table, the columns to read, with ranges such as "3-".
        transpose: swap rows and columns. The other options describe the file, before the swap.
            None does not swap, but lets a model read its input as it was fitted.
        skip_invalid: drop and count bad records instead of failing.
        ids: "integer" or "text", or one for rows and one for columns, as in "text,integer".
        header: whether the first line of a delimited file names its columns.
        delimiter: its characters, "tab", "ctrl-a", or "space" for runs of spaces and tabs.
        decimal: the decimal mark of a delimited file, "." or ",".
        encoding: the encoding of a text file that has no byte-order mark.
        quoting: how a quoted cell holds a quote: "double" as in RFC 4180, or "backslash" as from
            Spark. With "none", a quote is a character like any other.
        skip_lines: how many lines to pass over at the top of each text file. 0 says that the
            first line is no line of counts.
        symmetric: whether each record of a delimited file also stands for its mirror image.
        combine: how several matrices make one: "add" them, or number their "columns" (side by
            side) or their "rows" on.
        layer: of an HDF5 file: an AnnData layer, "X" or "raw", or a Cell Ranger genome.
        feature_type: read only the features of this type, such as "Gene Expression". The others
            keep their ids, and are empty.
        all_files: also read what is left out as a copy, an old version or a sketch of the input.
        exclude: what the job itself writes. A folder or a wildcard does not lead into it.
    """

    format: Format | None = None
    columns: tuple[str, ...] | None = None
    transpose: bool | None = None
    skip_invalid: bool = False
    ids: Ids | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: DecimalMark | None = None
    encoding: str | None = None
    quoting: Quoting | None = None
    skip_lines: int | None = None
    symmetric: bool | None = None
    combine: Combine | None = None
    layer: str | None = None
    all_files: bool = False
    exclude: tuple[str, ...] = ()
    feature_type: str | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (given := getattr(self, name)) not in (None, *choices):
                raise OptionError(f"--{name} must be one of {', '.join(choices)}, not {given!r}.")
        if self.decimal not in (None, ".", ","):
            raise OptionError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        for name in ("transpose", "header", "symmetric"):
            if (given := getattr(self, name)) not in (None, True, False):
                raise OptionError(f"{name} must be True, False or None, not {given!r}.")
        if (lines := self.skip_lines) is not None and (type(lines) is not int or lines < 0):
            raise OptionError(f"--skip-lines must be a whole number from 0, not {lines!r}.")
        object.__setattr__(self, "exclude", _normal_paths(self.exclude))
        for name, normalise in (
            ("columns", self._normal_columns),
            ("ids", _normal_ids),
            ("delimiter", _normal_delimiter),
            ("encoding", _normal_encoding),
        ):
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, normalise(given))

    def given(self) -> tuple[tuple[str, Any], ...]:
        """The options that were given and that say what the files mean, with their names."""
        of_the_job = "skip_invalid", "all_files", "exclude"
        pairs = ((field.name, getattr(self, field.name)) for field in fields(self))
        return tuple((k, v) for k, v in pairs if v is not None and k not in of_the_job)

    def text_ids(self, found: tuple[bool, bool]) -> tuple[bool, bool]:
        """Whether row and column ids are text: as `ids` says, or else as `found`."""
        if self.ids is None:
            return found
        kinds = self.ids.split(",")
        return kinds[0] == "text", kinds[-1] == "text"

    def with_columns(self, positions: Iterable[int]) -> ReadOptions:
        return replace(self, columns=tuple(str(at + 1) for at in positions))

    def _normal_columns(self, given: str | tuple[str, ...]) -> tuple[str, ...]:
        listed = given.split(",") if isinstance(given, str) else given
        names = tuple(str(name).strip() for name in listed)
        if not names or not all(names) or len(set(names)) < len(names):
            raise OptionError(f"--columns must name each column once, not {','.join(names)!r}.")
        if self.format != "dense" and len(names) not in (2, 3):
            raise OptionError(
                f"--columns takes ROW,COL,VALUE, or ROW,COL for values of 1, "
                f"not {','.join(names)!r}."
            )
        return names


def _normal_paths(given: Any) -> tuple[str, ...]:
    listed = [given] if isinstance(given, str | os.PathLike) else given or ()
    return tuple(os.fspath(path) for path in listed if path)


def _normal_ids(given: str) -> str:
    kinds = [kind.strip().lower() for kind in str(given).split(",")]
    if len(kinds) > 2 or not set(kinds) <= set(ID_KINDS):
        raise OptionError(
            f"--ids must be integer, text, or one for rows and one for columns "
            f"(text,integer), not {given!r}."
        )
    return ",".join(kinds)


def _normal_delimiter(given: str) -> str:
    mark = _DELIMITER_NAMES.get(given.lower(), given)
    if re.fullmatch(r"\\(x[0-9a-fA-F]{2}|u[0-9a-fA-F]{4}|[0-3][0-7]{2})", mark):
        mark = codecs.decode(mark, "unicode_escape")
    # A word such as "comma" is more likely a mistaken name than a delimiter.
    if 0 < len(mark) <= 8 and not set(mark) & set('"\r\n\0') and not re.fullmatch(r"\w\w+", mark):
        return mark
    raise OptionError(
        f"--delimiter must be the characters between cells, tab, space or ctrl-a, not {given!r}."
    )


def _normal_encoding(given: str) -> str:
    try:
        "a".encode(given)
    except LookupError:
        raise OptionError(
            f"--encoding {given!r} is not a text encoding. Try utf-8, utf-16 or cp1252."
        ) from None
    return codecs.lookup(given).name
