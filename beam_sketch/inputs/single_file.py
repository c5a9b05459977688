"""One file on its own, as a stream meets it.

A batch sees all its files, so it can number one sample's cells on from the last, and check that
they list the same genes. A stream cannot. There a position in a file becomes a text id that means
the same in every file: a gene's own id, or the file's path and a cell's name or number.
"""

from __future__ import annotations

import os
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketch.core.blocks import Block
from beam_sketch.core.buffers import from_numpy
from beam_sketch.core.errors import DataError
from beam_sketch.core.labels import Labels
from beam_sketch.core.name_lists import NameList
from beam_sketch.files.identity import InputFile
from beam_sketch.inputs.file_sets.combination import is_named_as_shard
from beam_sketch.inputs.file_sets.label_files import set_labels_aside
from beam_sketch.inputs.file_sets.listing import Listing
from beam_sketch.inputs.file_sets.matrices import FileMatrix, file_matrices
from beam_sketch.inputs.reading import Reading
from beam_sketch.inputs.split_planning import settle, split_file, survey
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.inputs.tables.splits import Split

UNLABELLED = "is a matrix without labels, and a stream cannot compare it with its other files"


@dataclass(frozen=True)
class _TextIds:
    """Text ids for the positions on an axis: each one's name or else its number, after a prefix."""

    names: pa.Array | None
    prefix: str

    def of(self, positions: Any) -> Labels:
        import pyarrow.compute as pc

        used, codes = np.unique(positions, return_inverse=True)
        words = from_numpy(used) if self.names is None else self.names.take(from_numpy(used))
        return Labels(pc.binary_join_element_wise(self.prefix, words.cast(pa.string()), ""), codes)


@dataclass(frozen=True)
class SingleFile:
    """Its splits, which drop bad records, and what is to be done to the ids that they give."""

    splits: list[Split]
    origin: Reading | None
    text_ids: tuple[_TextIds | None, ...] = (None, None)

    def with_own_ids(self, block: Block) -> Block:
        if not len(block) or self.text_ids == (None, None):
            return block
        ids, shape = [block.row, block.col], list(block.shape)
        for axis, text_ids in enumerate(self.text_ids):
            if text_ids is not None:
                ids[axis], shape[axis] = text_ids.of(ids[axis]), 0
        return Block(ids[0], ids[1], block.value, shape=(shape[0], shape[1]), skipped=block.skipped)


def plan_single_file(file: InputFile, options: ReadOptions, *, for_model: bool) -> SingleFile:
    """Raises DataError where the file's ids could mean something else in another file.

    Args:
        for_model: rows may stay positions, since `Project` matches them by the origin's names.
    """
    options, listing = replace(options, skip_invalid=True), Listing([file])
    set_labels_aside(listing, only_tenx=options.all_files)
    splits = [survey(split) for split in split_file(file, options)]
    if not file_matrices(splits, Listing()):  # a table of entries, whose ids are its own
        splits = settle(splits, listing, quiet=True)
        return SingleFile(splits, splits[0].origin if splits else None)

    numbered = replace(options, ids=None)
    splits = settle((replace(split, options=numbered) for split in splits), listing, quiet=True)
    (matrix,) = file_matrices(splits, listing)
    own_axis, is_text = _own_axis(matrix, options), options.text_ids((False, False))
    # `--combine add` says that a position means the same in every file.
    names = (None, None) if options.combine == "add" else matrix.names
    order = slice(None, None, -1 if options.transpose else 1)
    row_axis = 1 if options.transpose else 0
    needs_text = [
        axis == own_axis or (names[axis] is not None and not (for_model and axis == row_axis))
        for axis in (0, 1)
    ]
    if any(needed and not text for needed, text in zip(needs_text, is_text, strict=True)):
        raise _needs_text_error(matrix, [a or b for a, b in zip(needs_text, is_text, strict=True)])

    def text_ids(axis: int) -> _TextIds:
        is_numbered = axis == own_axis and matrix.has_lines
        given = None if is_numbered else _distinct(names[axis], matrix.shape[axis])
        return _TextIds(given, f"{file.path}:" if axis == own_axis else "")

    by_axis = tuple(text_ids(axis) if is_text[axis] else None for axis in (0, 1))[order]
    origin = splits[0].origin
    assert origin is not None
    row_names = None if is_text[row_axis] else origin.axis_names[0]
    origin = replace(origin, text=is_text[order], axis_names=(row_names, None))  # type: ignore[arg-type]
    return SingleFile(splits, origin, by_axis)


def _own_axis(matrix: FileMatrix, options: ReadOptions) -> int | None:
    """The axis along which this file has observations that no other file has, if there is one."""
    if options.combine in ("rows", "columns"):
        return ("rows", "columns").index(options.combine)
    if matrix.has_lines:
        return 1
    is_shard = matrix.splits[0].format == "mtx" and is_named_as_shard(os.path.basename(matrix.path))
    if options.combine == "add" or (is_shard and None in matrix.names):
        return None
    if matrix.cell_axis is None and None in matrix.names:
        raise DataError(
            f"{matrix.path} {UNLABELLED}. Give --combine add to add them up cell by cell, or "
            "--combine columns and --ids integer,text to set them side by side."
        )
    return matrix.cell_axis


def _needs_text_error(matrix: FileMatrix, is_text: list[bool]) -> DataError:
    kinds = dict.fromkeys("text" if text else "integer" for text in is_text)
    return DataError(
        f"{matrix.path}: its ids are positions, which mean something else in another file. Give "
        f"--ids {','.join(kinds)}, which calls features by their names, and observations "
        "FILE:NAME or FILE:NUMBER."
    )


def _distinct(names: NameList | None, length: int) -> pa.Array | None:
    """A name that comes again gets -1, -2 and so on, as from AnnData's `var_names_make_unique`."""
    if names is None:
        return None
    words = names.identifiers().fill_null("")
    if len(words) != length:
        raise DataError(f"a list of {len(words):,} names is given for {length:,} ids. Mend it.")
    if len(words.unique()) == length:
        return words
    taken, repeats, spelled = set(words.to_pylist()), Counter[str](), []
    for word in words.to_pylist():
        name = word
        while repeats[word] and name in taken:
            name = f"{word}-{repeats[word]}"
            repeats[word] += name in taken
        repeats[word] += 1
        taken.add(name)
        spelled.append(name)
    return pa.array(spelled, pa.string())
