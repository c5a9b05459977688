"""The files of an input that have a shape of their own, each seen as one whole matrix."""

from __future__ import annotations

import functools
import itertools
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pyarrow as pa

from beam_sketch.core.name_lists import GivenNames, NameList
from beam_sketch.inputs.file_sets.label_files import count_lines, fit_labels
from beam_sketch.inputs.file_sets.listing import COMPRESSED, Listing
from beam_sketch.inputs.tables.splits import Split

_DECLARING = ("mtx", "uci", "npz", "npy", "hdf5")


@dataclass(frozen=True)
class FileMatrix:
    """Rows and columns are those of the file.

    Attributes:
        name: its path within the input.
        has_lines: its columns are lines, which have no ids and so are numbered on by default.
        identifiers: loads those of a list of names, once for all the files that share it.
    """

    splits: Sequence[Split]
    name: str
    shape: tuple[int, int]
    names: tuple[NameList | None, NameList | None]
    cell_axis: int | None
    has_lines: bool
    identifiers: Callable[[NameList], pa.Array]

    @property
    def path(self) -> str:
        return self.splits[0].path

    def ids(self, axis: int) -> pa.Array | None:
        names = self.names[axis]
        found = None if names is None else self.identifiers(names)
        return found if found is not None and len(found) == self.shape[axis] else None


def file_matrices(splits: Sequence[Split], listing: Listing) -> list[FileMatrix]:
    """Of ordered splits. Tables of entries and sketches are none of these."""
    lines = functools.cache(count_lines)
    identifiers = functools.cache(lambda names: names.identifiers())
    matrices = []
    for _, group in itertools.groupby(splits, key=lambda split: split.file.index):
        pieces = list(group)
        first, observations = pieces[0], sum(split.observations for split in pieces)
        if not observations and first.format not in _DECLARING:
            continue
        name = listing.name(first.path)
        shape = first.shape[0], observations or first.shape[1]
        names, cell_axis = first.facts.names, first.facts.cell_axis
        if observations and names[0] is None and first.roles and first.roles.names:
            names = GivenNames(first.roles.names), names[1]
        elif names == (None, None) and (labels := listing.labels.get(first.path)):
            names, cell_axis, unfit = fit_labels(labels, shape, lines, "cells_x_" in name)
            if unfit and len(listing.warnings) < 3:
                listing.warnings.append(
                    f"{listing.name(unfit[0].path)} has {lines(unfit[0])[0]:,} lines, so it cannot "
                    f"name the {shape[0]:,} rows or {shape[1]:,} columns of {name}, and is not "
                    "read. If it holds entries, pass --all-files."
                )
        matrices.append(
            FileMatrix(pieces, name, shape, names, cell_axis, bool(observations), identifiers)
        )
    return matrices


def share_ids(matrices: Sequence[FileMatrix], axis: int) -> bool:
    """Whether all that name an axis give it the same ids in the same order."""
    named = list({m.names[axis]: m for m in matrices if m.names[axis] is not None}.values())
    lists = (ids for m in named if (ids := m.ids(axis)) is not None) if len(named) > 1 else ()
    return all(one.equals(other) for one, other in itertools.pairwise(lists))


def sample_names(matrices: Sequence[FileMatrix]) -> list[str]:
    """What is each one's own in its path: GSM1_ctrl of GSM1_ctrl_matrix.mtx.gz."""
    stems = [os.path.splitext(COMPRESSED.sub("", matrix.name))[0] for matrix in matrices]
    parts = [re.split(r"([/\\._-])", stem) for stem in stems]
    while all(len(one) > 2 and one[-1] == parts[0][-1] for one in parts):
        parts = [one[:-2] for one in parts]
    names = ["".join(one) for one in parts]
    return names if len(set(names)) == len(names) else [matrix.name for matrix in matrices]
