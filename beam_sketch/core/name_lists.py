"""The names of a file's rows or columns, which are loaded only when someone asks for them."""

from __future__ import annotations

from dataclasses import dataclass

import pyarrow as pa
from numpy.typing import NDArray


class NameList:
    """Small and picklable. A format subclasses it."""

    def load(self) -> pa.Array:
        """A string for each id of one file, in order."""
        raise NotImplementedError

    def identifiers(self) -> pa.Array:
        """What tells two files' rows or columns apart, where names may repeat: a gene's id."""
        return self.load()

    def feature_types(self) -> pa.Array | None:
        """What each one measures, such as "Antibody Capture"; None if the file does not say."""
        return None

    def subject(self) -> str | None:
        """What a label file's name says that it lists, such as "cells" or "features"."""
        return None


@dataclass(frozen=True)
class GivenNames(NameList):
    names: tuple[str, ...]

    def load(self) -> pa.Array:
        return pa.array(self.names, pa.string())


@dataclass(frozen=True)
class LoadedNames(NameList):
    names: pa.Array
    ids: pa.Array | None = None
    types: pa.Array | None = None

    __hash__ = object.__hash__

    def load(self) -> pa.Array:
        return self.names

    def identifiers(self) -> pa.Array:
        return self.names if self.ids is None else self.ids

    def feature_types(self) -> pa.Array | None:
        return self.types


# Those of the rows, and those of the columns.
NamePair = tuple[NameList | None, NameList | None]


def held_names(names: NamePair) -> NamePair:
    """In memory, so that they outlive the files that they came from."""
    row, col = (None if one is None else LoadedNames(one.load()) for one in names)
    return row, col


def name_array(names: NameList | None) -> NDArray | None:
    return None if names is None else names.load().to_numpy(zero_copy_only=False)
