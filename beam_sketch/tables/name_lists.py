"""The names of a file's rows or columns, which are loaded only when someone asks for them."""

from __future__ import annotations

from dataclasses import dataclass

import pyarrow as pa


class NameList:
    """Small and picklable. A format subclasses it."""

    def load(self) -> pa.Array:
        """A string for each id of one file, in order."""
        raise NotImplementedError

    def identifiers(self) -> pa.Array:
        """What tells two files' rows or columns apart, where names may repeat: a gene's id."""
        return self.load()


@dataclass(frozen=True)
class GivenNames(NameList):
    names: tuple[str, ...]

    def load(self) -> pa.Array:
        return pa.array(self.names, pa.string())
