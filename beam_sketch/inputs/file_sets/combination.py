"""Tells how several matrices make one: shards add up, samples stand side by side. Or asks."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketch.core.errors import DataError
from beam_sketch.inputs.file_sets.listing import Listing
from beam_sketch.inputs.file_sets.matrices import FileMatrix, share_ids
from beam_sketch.inputs.tables.read_options import Combine

_SAMPLE = re.compile(
    r"(?<![a-z])(?:(?:gsm|srr|srx|err|s|rep)\d+"
    r"|(?:sample|donor|patient|subject|replicate|mouse|lane|library|condition)[ _=-]?[a-z\d]+"
    r"|(?:ctrl|control|treated|untreated|stim|wt|ko|tumou?r|healthy)\d*(?![a-z]))"
)
_SHARD = re.compile(
    r"(?<![a-z])(part|shard|chunk|piece|split|day|date|dt|week|month|hour)(?![a-z])"
    r"|\d{4}-?\d\d-?\d\d|^[a-z]?[_-]?\d*\.mtx"
)
_ACCESSION = re.compile(r"gsm\d+", re.I)
_AXES = ("rows", "columns")
# Larger files are not read through for a doubt about their lines.
_LABELS_READ_BYTES = 64 << 20


def infer_combination(matrices: Sequence[FileMatrix], listing: Listing) -> Combine:
    """Where it is "add", the lines of dense and svmlight files are still numbered on."""
    _check_dense_tables([matrix for matrix in matrices if matrix.has_lines], listing)
    declared = [matrix for matrix in matrices if not matrix.has_lines]
    if len(declared) < 2:
        return "add"
    if all(None not in matrix.names for matrix in declared):
        return _by_labels(declared)
    for axis in (0, 1):
        if not share_ids(declared, axis):
            raise _question(declared, f"have different labels for their {_AXES[axis]}")
    return _by_shapes(declared, listing)


def is_named_as_shard(name: str) -> bool:
    return _SHARD.search(name.lower()) is not None


def warn_of_samples_in_tables(paths: Sequence[str], listing: Listing) -> None:
    """Tables of entries have no shape to set side by side."""
    if len({found[0] for path in paths if (found := _ACCESSION.search(listing.name(path)))}) > 1:
        listing.warnings.append(
            "the files are named as different samples, but tables of entries add up wherever their "
            "ids are the same. Give each sample's cells ids of their own, or pass --combine add."
        )


def _by_labels(matrices: Sequence[FileMatrix]) -> Combine:
    same = [share_ids(matrices, axis) for axis in (0, 1)]
    told = {matrix.cell_axis for matrix in matrices} - {None}
    if len(told) > 1:
        raise DataError(
            f"{_two(matrices, lambda m: m.cell_axis)} do not lie the same way: one has cells as "
            "rows, and the other as columns. Save them alike, or sketch them apart."
        )
    cell_axis = told.pop() if told else int(same[0] or not same[1])
    assert cell_axis is not None
    along: Combine = "columns" if cell_axis else "rows"
    if not same[1 - cell_axis]:
        across = _AXES[1 - cell_axis]
        raise DataError(
            f"{_two(matrices, lambda m: m.ids(1 - cell_axis))} have different features. If they "
            f"are samples, pass --combine {along}, which matches features by their ids; if they "
            f"are other measurements of the same cells, --combine {across}. Or give only one."
        )
    has_own_cells = len({matrix.names[cell_axis] for matrix in matrices}) == len(matrices)
    if has_own_cells and (_are_samples(matrices) or not _share_cells(matrices, cell_axis)):
        return along
    if same[cell_axis] and not _are_samples(matrices):
        are_parts = all(is_named_as_shard(matrix.name) for matrix in matrices)
        if (are_parts or not has_own_cells) and not _overlap(matrices):
            return "add"
    raise _question(matrices, "label many of the same cells, as copies or layers would", along)


def _by_shapes(matrices: Sequence[FileMatrix], listing: Listing) -> Combine:
    same = [len({matrix.shape[axis] for matrix in matrices}) == 1 for axis in (0, 1)]
    if same[0] != same[1]:
        kept, other = _AXES[::-1] if same[1] else _AXES
        raise _question(matrices, f"have as many {kept}, but not as many {other}")
    in_own_folders = all(re.search(r"^[^=]*/matrix\.mtx", matrix.name) for matrix in matrices)
    are_parts = all(is_named_as_shard(matrix.name) for matrix in matrices)
    if _are_samples(matrices) or (in_own_folders and not are_parts):
        raise _question(matrices, "are named as different samples")
    overlap = _overlap(matrices)
    if overlap and not (are_parts and any(m.splits[0].format == "mtx" for m in matrices)):
        raise _question(matrices, "have entries in the same places, unlike shards of one matrix")
    if overlap or not same[0]:
        doubt = "have entries in the same places" if overlap else "differ in shape"
        listing.warnings.append(
            f"{matrices[0].name} and {matrices[1].name} {doubt}, and are added up as shards. "
            "--combine add says that this is right; --combine columns sets them side by side."
        )
    return "add"


def _check_dense_tables(tables: Sequence[FileMatrix], listing: Listing) -> None:
    vectors = [table for table in tables if table.splits[0].format == "parquet vectors"]
    if len({table.shape[0] for table in vectors}) > 1:
        raise DataError(
            f"{_two(vectors, lambda table: table.shape[0])} hold vectors of different lengths, "
            "and so are no parts of one matrix. Give only the files of one."
        )
    headed = [table for table in tables if table.splits[0].roles and table.names[0] is not None]
    if len(headed) < 2:
        return
    spelled: Any = {table.names[0]: table.ids(0) for table in headed}.values()
    if len({tuple(name.strip().casefold() for name in ids.to_pylist()) for ids in spelled}) > 1:
        problem = f"{_two(headed, lambda table: table.ids(0))} name their columns differently"
    elif not _repeat_their_lines(*headed[:2]):
        return
    elif headed[0].shape[0] == 1:  # as a counting tool writes one file for each sample
        problem = f"{_two(headed)} have the same labels on their lines"
    else:
        listing.warnings.append(
            f"{headed[0].name} and {headed[1].name} have the same labels on their lines, and each "
            "line is read as an observation of its own. If they are the same, pass --combine rows."
        )
        return
    raise DataError(
        f"{problem}. If the lines are the same things in each file, and the files hold different "
        "samples of them, pass --combine rows. If each line is an observation of its own, pass "
        "--combine columns, which matches the columns by name."
    )


def _repeat_their_lines(one: FileMatrix, other: FileMatrix) -> bool:
    is_cheap = max(one.splits[0].file.size, other.splits[0].file.size) <= _LABELS_READ_BYTES
    if one.shape != other.shape or not is_cheap or (labels := one.ids(1)) is None:
        return False
    # Shards that pandas wrote may each count their lines from 0.
    return not str(labels[0].as_py()).isdecimal() and labels == other.ids(1)


def _are_samples(matrices: Sequence[FileMatrix]) -> bool:
    marks = {tuple(_SAMPLE.findall(matrix.name.lower())) for matrix in matrices}
    return () not in marks and len(marks) == len(matrices)


def _share_cells(matrices: Sequence[FileMatrix], axis: int) -> bool:
    """Samples share a few barcodes by chance; two views of one sample share most."""
    import pyarrow.compute as pc

    lists = [ids for matrix in matrices if (ids := matrix.ids(axis)) is not None]
    if len(lists) < len(matrices):
        return True
    codes = pa.concat_arrays(lists).dictionary_encode()
    if len(codes.dictionary) == len(codes):
        return False
    holder = np.full(len(codes.dictionary), -1)
    bounds = itertools.accumulate(map(len, lists), initial=0)
    for number, (start, stop) in enumerate(itertools.pairwise(bounds)):
        own = pc.fill_null(codes.indices[start:stop], 0).to_numpy()
        earlier = holder[own]
        shared = np.bincount(earlier[earlier >= 0], minlength=number)
        if (2 * shared > np.minimum([len(ids) for ids in lists[:number]], len(own))).any():
            return True
        holder[own] = number
    return False


def _overlap(matrices: Sequence[FileMatrix]) -> bool:
    """Whether the first entries of the first two files meet in a cell."""
    places = []
    for matrix in matrices[:2]:
        split = replace(matrix.splits[0], text=(False, False))
        block = next(split.read(None), None)
        if block is None:
            return False
        filled = block.value != 0
        places.append(block.row[filled] + 1j * block.col[filled])
    return bool(np.isin(*places).any())


def _two(
    matrices: Sequence[FileMatrix], trait: Callable[[FileMatrix], object] = lambda _: None
) -> str:
    """The first file, and the first other that differs from it in a trait."""
    first, *others = matrices
    unlike = (m for m in others if trait(m) != trait(first))
    return f"{first.path} and {next(unlike, others[0]).path}"


def _question(matrices: Sequence[FileMatrix], finding: str, along: str | None = None) -> DataError:
    fits = [len({matrix.shape[axis] for matrix in matrices}) == 1 for axis in (0, 1)]
    ways = [along] if along else [way for way, fit in zip(_AXES[::-1], fits, strict=True) if fit]
    offers = {
        "columns": "--combine columns to set them side by side",
        "rows": "--combine rows to set one below the other",
    }
    flags = [*(offers[way] for way in ways), "--combine add to add them up cell by cell"]
    return DataError(
        f"{_two(matrices, lambda matrix: matrix.shape)} {finding}. Pass {', or '.join(flags)}. "
        "Or give only the one that you mean."
    )
