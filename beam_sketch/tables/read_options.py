"""What a user can say about the input. The command imports this early, so it stays light."""

from __future__ import annotations

import codecs
from dataclasses import dataclass

from beam_sketch.core.errors import OptionError

FORMATS = ("parquet", "mtx", "csv", "uci", "svmlight", "npz", "npy", "dense")
ID_KINDS = ("integer", "text")

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True)
class ReadOptions:
    """How to read the input. Whatever is None is told from the files.

    Attributes:
        format: one of `FORMATS`.
        columns: the row, column and (optionally) value columns of a table, by name or by
            position from 1. For a dense table, the columns to read.
        transpose: swap rows and columns. The other options describe the file, before the swap.
        skip_invalid: drop and count bad records instead of failing.
        ids: "integer" or "text", or one for rows and one for columns, as in "text,integer".
        header: whether the first line of a delimited file names its columns.
        delimiter: one character, "::", "tab", or "space" for runs of spaces and tabs.
        decimal: the decimal mark of a delimited file, "." or ",".
        encoding: the encoding of a text file that has no byte-order mark.
    """

    format: str | None = None
    columns: tuple[str, ...] | None = None
    transpose: bool = False
    skip_invalid: bool = False
    ids: str | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.format is not None and self.format not in FORMATS:
            raise OptionError(f"--format must be one of {', '.join(FORMATS)}, not {self.format!r}.")
        if self.decimal not in (None, ".", ","):
            raise OptionError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        if self.header not in (None, True, False):
            raise OptionError(f"header must be True, False or None, not {self.header!r}.")
        for name, normalise in (
            ("columns", self._normal_columns),
            ("ids", _normal_ids),
            ("delimiter", _normal_delimiter),
            ("encoding", _normal_encoding),
        ):
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, normalise(given))

    def text_ids(self, found: tuple[bool, bool]) -> tuple[bool, bool]:
        """Whether row and column ids are text: as `ids` says, or else as `found`."""
        if self.ids is None:
            return found
        kinds = self.ids.split(",")
        return kinds[0] == "text", kinds[-1] == "text"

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


def _normal_ids(given: str) -> str:
    kinds = [kind.strip().lower() for kind in str(given).split(",")]
    if len(kinds) > 2 or not set(kinds) <= set(ID_KINDS):
        raise OptionError(
            f"--ids must be integer, text, or one for rows and one for columns "
            f"(text,integer), not {given!r}."
        )
    return ",".join(kinds)


def _normal_delimiter(given: str) -> str:
    mark = _DELIMITER_NAMES.get(given, given)
    if mark == "::" or (len(mark) == 1 and mark.isascii() and mark not in '"\r\n\0'):
        return mark
    raise OptionError(f"--delimiter must be one ASCII character, ::, tab or space, not {given!r}.")


def _normal_encoding(given: str) -> str:
    try:
        "a".encode(given)
    except LookupError:
        raise OptionError(
            f"--encoding {given!r} is not a text encoding. Try utf-8, utf-16 or cp1252."
        ) from None
    return codecs.lookup(given).name
