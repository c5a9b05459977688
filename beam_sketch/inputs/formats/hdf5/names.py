"""The names of genes and cells in an HDF5 file."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketch.core.name_lists import NameList
from beam_sketch.files.identity import InputFile
from beam_sketch.inputs.formats.hdf5.file import Hdf5File, open_hdf5

_CELL_KINDS = "SOTiuV"
_NAMES_AT_ONCE = 1 << 16


@dataclass(frozen=True)
class Hdf5Names(NameList):
    """`path` leads to the names; the others to stable ids and feature types, if there are any."""

    file: InputFile
    path: str
    id_path: str | None = None
    type_path: str | None = None

    def load(self) -> pa.Array:
        return self._load(self.path)

    def identifiers(self) -> pa.Array:
        return self._load(self.id_path or self.path)

    def feature_types(self) -> pa.Array | None:
        return None if self.type_path is None else self._load(self.type_path)

    def _load(self, path: str) -> pa.Array:
        self.file.check_unchanged()
        with open_hdf5(self.file) as hdf5:
            cells = _cells_of(hdf5, path)
            if categories := _categories_of(hdf5, path):
                words, codes = _text(_cells_of(hdf5, categories)), cells[:]
                return words.take(pa.array(codes, mask=codes < 0))
            if not hdf5.is_group(path):
                return _text(cells)
            missing = hdf5.dataset(f"{path}/mask", "b")[:]
            return _text(cells).take(pa.array(np.arange(len(missing)), mask=missing))


def _cells_of(hdf5: Hdf5File, path: str) -> Any:
    """AnnData keeps a column as an array, as codes into categories, or as values with a mask."""
    if hdf5.is_group(path):
        path += "/codes" if "codes" in hdf5.names_in(path) else "/values"
    return hdf5.dataset(path, _CELL_KINDS)


def _categories_of(hdf5: Hdf5File, path: str) -> str | None:
    """Where the words of a column of codes are. AnnData 0.7 kept them beside the column."""
    table, _, column = path.rpartition("/")
    places = f"{path}/categories", f"{table}/__categories/{column}"
    return next((place for place in places if hdf5.find(place) is not None), None)


def count_names(hdf5: Hdf5File, path: str) -> int:
    return len(_cells_of(hdf5, path))


def _text(dataset: Any) -> pa.Array:
    pieces = [pa.nulls(0, pa.string())]
    for start in range(0, len(dataset), _NAMES_AT_ONCE):
        cells = dataset[start : start + _NAMES_AT_ONCE]
        # Before version 0.7, AnnData kept a whole table as records, with the index first.
        cells = cells[cells.dtype.names[0]] if cells.dtype.names else cells
        words = pa.array(cells.tolist())
        try:
            pieces.append(words.cast(pa.string()))
        except pa.ArrowInvalid:
            pieces.append(pa.array([word.decode("cp1252", "replace") for word in cells]))
    return pa.concat_arrays(pieces)
