"""SciPy's `.npz`, streamed from the archive so that no array is ever whole in memory."""

from __future__ import annotations

import contextlib
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import BLOCK_ENTRIES, Block
from beam_sketch.core.errors import DataError
from beam_sketch.files.identity import InputFile
from beam_sketch.files.streams import is_io_failure, open_raw
from beam_sketch.inputs.formats.npy import ArrayStream, as_floats, validated
from beam_sketch.inputs.tables import splits
from beam_sketch.inputs.tables.pointers import checked_ends, major_ids
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.inputs.tables.splits import Split


class _Archive:
    def __init__(self, members: zipfile.ZipFile, path: str) -> None:
        self.members, self.path = members, path

    def array(self, name: str) -> ArrayStream:
        if f"{name}.npy" not in self.members.namelist():
            raise self.inconsistent(f"it has no array {name!r}")
        return ArrayStream(self.members.open(f"{name}.npy"), f"{self.path} ({name}.npy)")

    def inconsistent(self, problem: str) -> DataError:
        return DataError(
            f"{self.path} is no valid sparse matrix: {problem}. "
            "Save it again with scipy.sparse.save_npz(path, matrix.tocsr())."
        )


@contextlib.contextmanager
def _opened(file: InputFile) -> Iterator[_Archive]:
    try:
        with open_raw(file) as raw, zipfile.ZipFile(raw) as members:
            yield _Archive(members, file.path)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, UnicodeError, OSError) as error:
        if is_io_failure(error):
            raise
        raise DataError(
            f"{file.path}: the archive is truncated or damaged ({error}). Copy or save it again."
        ) from None


def _integers(array: ArrayStream, count: int) -> NDArray[np.int64]:
    return array.take(count).astype(np.int64, copy=False)


def _coordinates(archive: _Archive, split: NpzSplit) -> Iterator[Block]:
    data = archive.array("data").require("biuf", 1)
    if "coords.npy" in archive.members.namelist():
        row, col = (archive.array("coords").require("iu", 2) for _ in range(2))
        if row.shape != (2, data.size) or row.fortran:
            raise archive.inconsistent("its coordinates do not match its values")
        col.stream.seek(data.size * col.dtype.itemsize, 1)
    else:
        row, col = (archive.array(name).require("iu", 1) for name in ("row", "col"))
        if not row.size == col.size == data.size:
            raise archive.inconsistent("row, col and data differ in length")
    for start in range(0, data.size, splits.BATCH_ENTRIES):
        count = min(splits.BATCH_ENTRIES, data.size - start)
        yield Block(_integers(row, count), _integers(col, count), as_floats(data.take(count)))


def _major_ids(archive: _Archive, length: int, stored: int, batch: int) -> Iterator[NDArray]:
    """Expands `indptr`: the row (in CSC, the column) of each stored element, in batches."""
    indptr = archive.array("indptr").require("iu", 1)
    if indptr.size != length + 1 or indptr.take(1)[0] != 0:
        raise archive.inconsistent("indptr does not match its shape")
    firsts, done = range(0, length, splits.BATCH_ENTRIES), 0
    batches = (indptr.take(min(splits.BATCH_ENTRIES, length - first)) for first in firsts)
    for number, ends in enumerate(checked_ends(batches, stored, archive.inconsistent)):
        yield from major_ids(ends, firsts[number], done, batch)
        done = int(ends[-1])


def _compressed(archive: _Archive, split: NpzSplit) -> Iterator[Block]:
    data = archive.array("data").require("biuf", 3 if split.layout == "bsr" else 1)
    indices = archive.array("indices").require("iu", 1)
    height, width = data.shape[1:] or (1, 1)
    if indices.size != data.shape[0]:
        raise archive.inconsistent("indices and data differ in length")
    if data.fortran or not 0 < height * width <= BLOCK_ENTRIES:
        raise archive.inconsistent("its blocks are too large, or stored by column")
    length = split.shape[split.layout == "csc"] // height
    batch = max(splits.BATCH_ENTRIES // (height * width), 1)
    for major in _major_ids(archive, length, indices.size, batch):
        minor = _integers(indices, len(major))
        value = as_floats(data.take(len(major) * height * width))
        if height * width > 1:
            down, across = np.divmod(np.arange(height * width), width)
            major = (major[:, None] * height + down).ravel()
            minor = (minor[:, None] * width + across).ravel()
        yield Block(minor, major, value) if split.layout == "csc" else Block(major, minor, value)


def _diagonals(archive: _Archive, split: NpzSplit) -> Iterator[Block]:
    data = archive.array("data").require("biuf", 2)
    stored = archive.array("offsets").require("iu", 1)
    if stored.size != data.shape[0] or stored.size > BLOCK_ENTRIES:
        raise archive.inconsistent("it has too many diagonals, or not an offset for each")
    offsets = _integers(stored, stored.size)
    for block in data.nonzeros(0, data.size):
        row = block.col - offsets[block.row]
        # Each diagonal is padded to one length with values that mean nothing.
        inside = (row >= 0) & (row < split.shape[0]) & (block.col < split.shape[1])
        yield Block(row, block.col, block.value).take(inside)


def _dense(archive: _Archive, split: NpzSplit) -> Iterator[Block]:
    array = archive.array(archive.members.namelist()[0].removesuffix(".npy"))
    return array.nonzeros(0, array.size)


_LAYOUTS = {
    "coo": _coordinates,
    "csr": _compressed,
    "csc": _compressed,
    "bsr": _compressed,
    "dia": _diagonals,
    "dense": _dense,
}


@dataclass(frozen=True, kw_only=True)
class NpzSplit(Split):
    layout: str

    def read(self, spare_axis: int | None) -> Iterator[Block]:
        with _opened(self.file) as archive:
            for block in _LAYOUTS[self.layout](archive, self):
                yield validated(block, self)


def _layout_and_shape(archive: _Archive) -> tuple[str, tuple[int, ...]]:
    names = archive.members.namelist()
    if len(names) == 1 and names[0].endswith(".npy"):
        return "dense", archive.array(names[0].removesuffix(".npy")).require("biuf", 2).shape
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise DataError(f"{archive.path} is a spreadsheet. Save the sheet as CSV.")
    if not any(name.endswith(".npy") for name in names):
        raise DataError(f"{archive.path} is a zip archive. Unpack it first.")
    layout, shape = archive.array("format"), archive.array("shape").require("iu", 1)
    if layout.dtype.kind not in "SU" or layout.dtype.itemsize > 64:
        raise archive.inconsistent("it does not name its format")
    name = layout.take(1)[0]
    name = name.decode("latin-1") if isinstance(name, bytes) else str(name)
    if name not in _LAYOUTS or name == "dense":
        raise archive.inconsistent(f"its format {name!r} is unknown")
    if shape.size != 2 or (lengths := _integers(shape, 2)).min() < 0:
        raise archive.inconsistent("its shape is not two lengths")
    return name, tuple(lengths.tolist())


def split_npz(file: InputFile, options: ReadOptions) -> list[Split]:
    with _opened(file) as archive:
        layout, (rows, cols) = _layout_and_shape(archive)
    return [NpzSplit(file=file, options=options, size=file.size, shape=(rows, cols), layout=layout)]
