"""Gives each file its place in the whole matrix, and the whole its shape and its names."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketch.core.buffers import to_numpy
from beam_sketch.core.errors import DataError
from beam_sketch.core.name_lists import NameList
from beam_sketch.inputs.file_sets.combination import infer_combination, warn_of_samples_in_tables
from beam_sketch.inputs.file_sets.listing import Listing
from beam_sketch.inputs.file_sets.matrices import (
    FileMatrix,
    file_matrices,
    sample_names,
    share_ids,
)
from beam_sketch.inputs.names import AxisNames, NamedRange
from beam_sketch.inputs.tables.splits import Placement, Split
from beam_sketch.store.names_file import common_names

_AXES = ("rows", "columns")


class Arranged(NamedTuple):
    """Axes are those of the files. A length is None where the largest id gives it."""

    splits: list[Split]
    combined: str
    shape: tuple[int | None, ...]
    names: tuple[AxisNames | None, ...]


def arrange(splits: Sequence[Split], listing: Listing) -> Arranged:
    """Of ordered splits."""
    options = splits[0].options
    matrices = file_matrices(splits, listing)
    shaped = {matrix.path for matrix in matrices}
    tables = [split for split in splits if split.path not in shaped]
    is_told = options.combine or options.all_files
    how = (options.combine or "add") if is_told else infer_combination(matrices, listing)
    if not is_told:
        warn_of_samples_in_tables([file.path for t in tables for file in t.files], listing)
        _refuse_labels_among_numbers(matrices, tables)
    if how == "add" or len({file.index for split in splits for file in split.files}) == 1:
        return _added(splits, matrices, tables)
    if tables and not options.combine:
        raise DataError(
            f"{tables[0].path} is no sample like those beside it, which have labels and a shape. "
            "Give only the samples' files, or pass --combine add to add everything up."
        )
    if tables or (how == "rows" and any(m.splits[0].format == "svmlight" for m in matrices)):
        raise DataError(
            f"--combine {how} needs each file's shape, and {(tables or matrices)[0].path} declares "
            "none. Its ids say where its entries go: leave out --combine, or save it as a matrix."
        )
    return _joined(matrices, _AXES.index(how))


def _refuse_labels_among_numbers(matrices: Sequence[FileMatrix], tables: Sequence[Split]) -> None:
    labelled = [matrix for matrix in matrices if not matrix.has_lines and any(matrix.names)]
    worded = [table for table in tables if any(table.text)]
    if labelled and worded and not worded[0].options.ids:
        raise DataError(
            f"{worded[0].path} has text ids, unlike the matrix {labelled[0].name} beside it, and "
            "may only describe it. Give the matrix alone, or pass --combine add to add both up."
        )


def _added(
    splits: Sequence[Split], matrices: Sequence[FileMatrix], tables: Sequence[Split]
) -> Arranged:
    first_cols = itertools.accumulate((split.observations for split in splits), initial=0)
    numbered = [
        replace(split, first_col=first) if split.observations else split
        for split, first in zip(splits, first_cols, strict=False)
    ]
    lined = [matrix for matrix in matrices if matrix.has_lines]
    lengths = [max(split.shape[axis] for split in splits) for axis in (0, 1)]
    lengths[1] = max(lengths[1], sum(matrix.shape[1] for matrix in lined))
    is_open = any(not table.file.part for table in tables)
    shape = tuple(None if is_open else length or None for length in lengths)
    only_lines = len(lined) == len(matrices) and not tables
    columns = _chained_names(lined, 1) if only_lines else None
    names: tuple[AxisNames | None, ...]
    names = _common_names(matrices, 0), columns if lined else _common_names(matrices, 1)
    if not matrices and not is_open:
        names = _stored_names(tables, lengths)
    return Arranged(numbered, "columns" if only_lines else "add", shape, names)


def _stored_names(parts: Sequence[Split], lengths: Sequence[int]) -> tuple[AxisNames | None, ...]:
    common = common_names([part.facts.names for part in parts])
    ranges = map(NamedRange, common, lengths)
    return tuple(None if named.names is None else AxisNames((named,)) for named in ranges)


def _common_names(matrices: Sequence[FileMatrix], axis: int) -> AxisNames | None:
    named = [matrix for matrix in matrices if matrix.names[axis] is not None]
    if not named or not share_ids(named, axis):
        return None
    return AxisNames((NamedRange(named[0].names[axis], named[0].shape[axis]),))


def _chained_names(matrices: Sequence[FileMatrix], axis: int) -> AxisNames | None:
    if all(matrix.names[axis] is None for matrix in matrices):
        return None
    samples = zip(matrices, sample_names(matrices), strict=True)
    return AxisNames(tuple(NamedRange(m.names[axis], m.shape[axis], name) for m, name in samples))


def _in_order(common: Any, numbered_on: Any, along: int) -> tuple[Any, Any]:
    return (common, numbered_on) if along else (numbered_on, common)


def _joined(matrices: Sequence[FileMatrix], along: int) -> Arranged:
    """The ids of one axis are numbered on. Those of the other are common to all."""
    across = 1 - along
    *offsets, length = itertools.accumulate((m.shape[along] for m in matrices), initial=0)
    moves: Sequence[int | bytes] = [0] * len(matrices)
    if share_ids(matrices, across):
        width, common = _common_length(matrices, across), _common_names(matrices, across)
    else:
        moves, united = _matched(matrices, across)
        width, common = united.length, AxisNames((united,))
    shape = _in_order(width, length, along)
    placed = []
    for matrix, move, offset in zip(matrices, moves, offsets, strict=True):
        placement = Placement(_in_order(move, offset, along), shape)
        firsts = itertools.accumulate((split.observations for split in matrix.splits), initial=0)
        for split, first in zip(matrix.splits, firsts, strict=False):
            placed.append(replace(split, first_col=first, placement=placement))
    names = _in_order(common, _chained_names(matrices, along), along)
    return Arranged(placed, _AXES[along], tuple(size or None for size in shape), names)


def _common_length(matrices: Sequence[FileMatrix], axis: int) -> int:
    first, *others = [matrix for matrix in matrices if matrix.shape[axis]] or matrices
    for other in others:
        if other.shape[axis] != first.shape[axis]:
            what = ("columns", "lines")[axis] if other.has_lines else _AXES[axis]
            raise DataError(
                f"{first.path} has {first.shape[axis]:,} {what} and {other.path} has "
                f"{other.shape[axis]:,}, and no labels say which of them are the same. Put their "
                "label files beside them, or save them with the same ones."
            )
    return first.shape[axis]


@dataclass(frozen=True)
class _UnitedNames(NameList):
    """Those of several lists, each where it first occurs."""

    lists: tuple[NameList, ...]

    def load(self) -> pa.Array:
        return self._united([names.load() for names in self.lists])

    def identifiers(self) -> pa.Array:
        return self._united([names.identifiers() for names in self.lists])

    def feature_types(self) -> pa.Array | None:
        types = [names.feature_types() for names in self.lists]
        return None if any(one is None for one in types) else self._united(types)

    def subject(self) -> str | None:
        return self.lists[0].subject()

    def _united(self, pieces: Sequence[pa.Array]) -> pa.Array:
        codes = pa.concat_arrays(names.identifiers() for names in self.lists).dictionary_encode()
        firsts = np.unique(to_numpy(codes.indices), return_index=True)[1]
        return pa.concat_arrays(pieces).take(firsts)


def _matched(matrices: Sequence[FileMatrix], axis: int) -> tuple[list[bytes], NamedRange]:
    """Each file's ids among those of all the files, which are numbered as they first occur."""
    lists = []
    for matrix in matrices:
        ids = matrix.ids(axis)
        if ids is None or ids.null_count or len(ids.unique()) < len(ids):
            raise DataError(
                f"the files' {_AXES[axis]} differ, and those of {matrix.path} cannot be matched "
                "to the others': their labels are missing, or repeat. Give each its own label."
            )
        lists.append(ids)
    codes = pa.concat_arrays(lists).dictionary_encode()
    places = np.split(to_numpy(codes.indices).astype(np.int64), np.cumsum(list(map(len, lists))))
    united = _UnitedNames(tuple(dict.fromkeys(filter(None, (m.names[axis] for m in matrices)))))
    return [ids.tobytes() for ids in places[:-1]], NamedRange(united, len(codes.dictionary))
