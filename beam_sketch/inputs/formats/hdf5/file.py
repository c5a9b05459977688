"""An HDF5 file, read so that it can lead to no other file and declare no more than it holds."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from beam_sketch.core.errors import DataError, OptionError
from beam_sketch.files import filesystem
from beam_sketch.files.identity import InputFile
from beam_sketch.files.streams import is_io_failure, open_raw

# A chunk is inflated whole.
_MOST_CHUNK_BYTES = 256 << 20
_CACHE_BYTES = 32 << 20
# Deflate packs at most 1,032 bytes into one.
_MOST_PACKING = 1100
_DEFLATE, _SHUFFLE = 1, 2
_FAULTS: Any = (
    OSError,
    KeyError,
    RuntimeError,
    ValueError,
    TypeError,
    IndexError,
    OverflowError,
    isal_zlib.error,
)


def load_h5py() -> Any:
    """It is an extra."""
    try:
        import h5py
    except ImportError:
        raise OptionError(
            "HDF5 files need h5py, on the workers too. Run: pip install 'beam-sketch[hdf5]'"
        ) from None
    return h5py


@contextlib.contextmanager
def open_hdf5(file: InputFile) -> Iterator[Hdf5File]:
    h5py = load_h5py()
    with open_raw(file) as raw:
        try:
            # By its name, it is read without a call into Python for each piece.
            source = raw if filesystem.is_remote(file.path) else file.path
            with h5py.File(source, "r", rdcc_nbytes=_CACHE_BYTES) as root:
                yield Hdf5File(root, file)
        except _FAULTS as error:
            if isinstance(error, DataError | OptionError):
                raise
            if isinstance(error, BlockingIOError) or "already open" in str(error):
                raise DataError(f"{file.path} is open for writing. Close it first.") from None
            if is_io_failure(error):
                raise
            raise DataError(
                f"{file.path}: the HDF5 data is truncated or damaged ({str(error).strip()}). "
                "Copy or write the file again."
            ) from None


class Hdf5File:
    """Members go by their paths from the root, such as "X/data"."""

    def __init__(self, root: Any, file: InputFile) -> None:
        self._root, self._h5py, self.file = root, load_h5py(), file

    def invalid(self, problem: str) -> DataError:
        return DataError(f"{self.file.path} is damaged: {problem}. Copy or write the file again.")

    def _foreign(self, path: str, what: str) -> DataError:
        return DataError(
            f"{self.file.path}: {path} {what}, which is not followed. Save the matrix in one "
            "file of its own, as anndata's write_h5ad does."
        )

    def find(self, path: str) -> Any:
        """The group or dataset, or None. Even a link within the file may end at one that leaves."""
        member = self._root
        for name in filter(None, path.split("/")):
            link = member.get(name, getlink=True) if self._is_group(member) else None
            if link is None:
                return None
            if not isinstance(link, self._h5py.HardLink):
                kind = "a soft" if isinstance(link, self._h5py.SoftLink) else "an external"
                raise self._foreign(path, f"is {kind} link")
            member = member[name]
        return member

    def _is_group(self, member: Any) -> bool:
        return isinstance(member, self._h5py.Group)

    def is_group(self, path: str) -> bool:
        return self._is_group(self.find(path))

    def names_in(self, path: str) -> list[str]:
        return [str(name) for name in group] if self._is_group(group := self.find(path)) else []

    def attribute(self, path: str, *names: str) -> Any:
        """The first of these that the member has, with text as `str`; or None."""
        attributes = getattr(self.find(path), "attrs", {})
        found = next((attributes[name] for name in names if name in attributes), None)
        return found.decode(errors="replace") if isinstance(found, bytes) else found

    def dataset(self, path: str, kinds: str, dimensions: int = 1) -> Any:
        """`kinds` are NumPy's letters for the types that it may have."""
        member = self.find(path)
        if not isinstance(member, self._h5py.Dataset):
            raise self.invalid(f"it has no array {path}")
        # Before its shape is asked for, which may open the other files.
        if member.is_virtual or member.external:
            raise self._foreign(path, "keeps its data in other files")
        if member.dtype.kind not in kinds or len(member.shape or ()) != dimensions:
            raise DataError(
                f"{self.file.path}: {path} holds {member.dtype} in the shape {member.shape}, "
                "which cannot be read there. Write the file again, with real numbers as values."
            )
        if (size := math.prod(member.shape) * member.dtype.itemsize) > max(
            self.file.size * _MOST_PACKING, 1 << 20
        ):
            raise self.invalid(
                f"{path} declares the shape {member.shape}, or {size:,} bytes, in a file of "
                f"{self.file.size:,}"
            )
        if member.chunks and math.prod(member.chunks) * member.dtype.itemsize > _MOST_CHUNK_BYTES:
            raise DataError(
                f"{self.file.path}: {path} is stored in chunks of {member.chunks}, too large to "
                "read in pieces. Write it again with smaller ones, as h5repack can."
            )
        for number in _filters(member):
            if not self._h5py.h5z.filter_avail(number):
                raise DataError(
                    f"{self.file.path}: {path} is compressed with the HDF5 filter {number}, which "
                    'h5py lacks. Write it again with compression="gzip" or "lzf".'
                )
        return member

    def require_written(self, dataset: Any) -> None:
        """HDF5 reads what was never written as zeros."""
        if dataset.chunks:
            is_whole = dataset.id.get_num_chunks() >= -(-len(dataset) // dataset.chunks[0])
        else:
            is_whole = dataset.id.get_storage_size() >= dataset.nbytes
        if not is_whole:
            raise self.invalid(f"a part of {dataset.name[1:]} was never written")


def _filters(dataset: Any) -> list[int]:
    settings = dataset.id.get_create_plist()
    return [settings.get_filter(at)[0] for at in range(settings.get_nfilters())]


class Numbers:
    """A dataset of one dimension.

    h5py inflates under one lock for all threads, and at half ISA-L's speed. So chunks that are
    only deflated, or shuffled and deflated, are taken from it as they are stored.
    """

    def __init__(self, dataset: Any) -> None:
        self._dataset, self._dtype, filters = dataset, dataset.dtype, _filters(dataset)
        self._is_shuffled = filters == [_SHUFFLE, _DEFLATE]
        is_usual = dataset.id.get_type() == load_h5py().h5t.py_create(self._dtype)
        is_deflated = is_usual and (self._is_shuffled or filters == [_DEFLATE])
        self._length = dataset.chunks[0] if is_deflated else 0
        self._held: tuple[int, Any] = (-1, None)

    def read(self, start: int, stop: int) -> NDArray:
        if not self._length or stop <= start:
            return self._dataset[start:stop]
        numbers = np.empty(stop - start, self._dtype)
        for first in range(start - start % self._length, stop, self._length):
            if self._held[0] != first:
                self._held = first, self._chunk(first)
            piece = self._held[1][max(start - first, 0) : stop - first]
            numbers[max(first - start, 0) :][: len(piece)] = piece
        return numbers

    def _chunk(self, first: int) -> NDArray:
        skipped_filters, stored = self._dataset.id.read_direct_chunk((first,))
        if skipped_filters:
            return self._dataset[first : first + self._length]
        width = self._dtype.itemsize
        inflater = isal_zlib.decompressobj()
        data = inflater.decompress(stored, self._length * width + 1)
        if len(data) != self._length * width or not inflater.eof:
            raise OSError(f"a chunk of {self._dataset.name[1:]} has the wrong length")
        if not self._is_shuffled:
            return np.frombuffer(data, self._dtype)
        numbers = np.empty((self._length, width), np.uint8)
        for byte, plane in enumerate(np.frombuffer(data, np.uint8).reshape(width, -1)):
            numbers[:, byte] = plane
        return numbers.view(self._dtype).ravel()
