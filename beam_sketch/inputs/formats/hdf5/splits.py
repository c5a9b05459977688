"""AnnData and Cell Ranger matrices, cut into runs of entries or bands of cells."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from beam_sketch.core.blocks import BLOCK_ENTRIES, Block
from beam_sketch.files.identity import InputFile
from beam_sketch.inputs.formats.hdf5.file import Hdf5File, Numbers, open_hdf5
from beam_sketch.inputs.formats.hdf5.layouts import StoredMatrix, find_matrix
from beam_sketch.inputs.formats.npy import as_floats, validated
from beam_sketch.inputs.tables import splits
from beam_sketch.inputs.tables.pointers import checked_ends, major_ids
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.inputs.tables.splits import FileFacts, Split

# A dense cell is cheaper than an entry, being mostly zero.
_CELLS_TO_AN_ENTRY = 4


@dataclass(frozen=True, kw_only=True)
class SparseHdf5(Split):
    """The stored entries from `start` up to `stop`, which lie in the cells or genes of `majors`."""

    member: str
    by_cell: bool
    stop: int
    majors: range

    def read(self, spare_axis: int | None) -> Iterator[Block]:
        with open_hdf5(self.file) as hdf5:
            data, indices, indptr = map(Numbers, _arrays(hdf5, self.member))
            done = self.start
            for first in self.majors[:: splits.BATCH_ENTRIES]:
                last = min(first + splits.BATCH_ENTRIES, self.majors.stop)
                ends = np.minimum(indptr.read(first + 1, last + 1).astype(np.int64), self.stop)
                for major in major_ids(ends, first, done, splits.BATCH_ENTRIES):
                    span, done = (done, done + len(major)), done + len(major)
                    minor, value = indices.read(*span).astype(np.int64), as_floats(data.read(*span))
                    row, col = (minor, major) if self.by_cell else (major, minor)
                    yield validated(Block(row, col, value), self)


@dataclass(frozen=True, kw_only=True)
class DenseHdf5(Split):
    """The cells from `start` up to `stop`, in tiles of whole chunks."""

    member: str
    stop: int
    tile: tuple[int, int]

    def read(self, spare_axis: int | None) -> Iterator[Block]:
        height, width = self.tile
        with open_hdf5(self.file) as hdf5:
            array = hdf5.dataset(self.member, "biuf", 2)
            corners = range(self.start, self.stop, height), range(0, self.shape[0], width)
            for top, left in itertools.product(*corners):
                tile = array[top : min(top + height, self.stop), left : left + width]
                for start in range(0, tile.size, BLOCK_ENTRIES):
                    piece = tile.ravel()[start : start + BLOCK_ENTRIES]
                    filled = np.flatnonzero(piece != 0)
                    cell, gene = np.divmod(filled + start, tile.shape[1])
                    yield validated(Block(gene + left, cell + top, as_floats(piece[filled])), self)


def _arrays(hdf5: Hdf5File, member: str) -> list[Any]:
    kinds = {"data": "biuf", "indices": "iu", "indptr": "iu"}
    return [hdf5.dataset(f"{member}/{name}", kind) for name, kind in kinds.items()]


def _sparse_pieces(hdf5: Hdf5File, matrix: StoredMatrix) -> Iterator[dict[str, Any]]:
    data, indices, indptr = arrays = _arrays(hdf5, matrix.path)
    for array in arrays:
        hdf5.require_written(array)
    by_cell, stored = matrix.storage == "by cell", len(data)
    length, pointers = matrix.shape[by_cell], Numbers(indptr)
    if len(indices) != stored:
        raise hdf5.invalid("indices and data differ in length")
    if len(indptr) != length + 1 or pointers.read(0, 1)[0] != 0:
        raise hdf5.invalid(f"indptr does not match the shape of {matrix.path}")
    starts = np.arange(0, max(stored, 1), splits.SPLIT_RECORDS)
    stops = np.minimum(starts + splits.SPLIT_RECORDS, stored)
    # How many cells (or genes) end at or before the first and the last entry of each piece.
    wanted, found = np.array([starts, stops - 1]), np.zeros((2, len(starts)), np.int64)
    batches = (
        pointers.read(first, min(first + splits.BATCH_ENTRIES, length + 1))
        for first in range(1, length + 1, splits.BATCH_ENTRIES)
    )
    for ends in checked_ends(batches, stored, hdf5.invalid):
        found += np.searchsorted(ends, wanted, side="right")
    for start, stop, first, last in zip(
        *(one.tolist() for one in (starts, stops, *found)), strict=True
    ):
        majors = range(first, last + 1) if stored else range(0)
        yield {"start": start, "stop": stop, "majors": majors, "by_cell": by_cell}


def _dense_pieces(hdf5: Hdf5File, matrix: StoredMatrix) -> Iterator[dict[str, Any]]:
    genes, cells = matrix.shape
    down, across = hdf5.dataset(matrix.path, "biuf", 2).chunks or (1, 1)
    width = max(min(max(BLOCK_ENTRIES // (down * across), 1) * across, genes), 1)
    height = max(BLOCK_ENTRIES // (down * width), 1) * down
    band = max(_CELLS_TO_AN_ENTRY * splits.SPLIT_RECORDS // max(genes * down, 1), 1) * down
    for start in range(0, max(cells, 1), band):
        yield {"start": start, "stop": min(start + band, cells), "tile": (height, width)}


def split_hdf5(file: InputFile, options: ReadOptions) -> list[Split]:
    with open_hdf5(file) as hdf5:
        matrix = find_matrix(hdf5, options.layer)
        is_dense = matrix.storage == "dense"
        pieces = list((_dense_pieces if is_dense else _sparse_pieces)(hdf5, matrix))
    return [
        (DenseHdf5 if is_dense else SparseHdf5)(
            file=file,
            options=options,
            size=file.size // len(pieces),
            shape=matrix.shape,
            member=matrix.path,
            facts=FileFacts(notes=(matrix.note,), names=matrix.names, cell_axis=1),
            **piece,
        )
        for piece in pieces
    ]
