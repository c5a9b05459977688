"""NumPy's `.npy`: a dense matrix, streamed. Nothing here ever unpickles."""

from __future__ import annotations

import math
import tokenize
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from beam_sketch.core.blocks import MAX_ID, Block
from beam_sketch.core.errors import DataError
from beam_sketch.files.identity import InputFile
from beam_sketch.files.streams import codec_of, open_content, open_raw
from beam_sketch.inputs.tables import splits
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.inputs.tables.splits import Split
from beam_sketch.inputs.tables.validator import RecordValidator

_HEADER_READERS = {1: npy_format.read_array_header_1_0, 2: npy_format.read_array_header_2_0}


class ArrayStream:
    """The header of a stored array, and then its elements in the order they are stored."""

    def __init__(self, stream: Any, where: str) -> None:
        self.stream, self.where = stream, where
        try:
            major, _ = npy_format.read_magic(stream)
            self.shape, self.fortran, self.dtype = _HEADER_READERS[min(major, 2)](stream)
        except (ValueError, KeyError, SyntaxError, TypeError, tokenize.TokenError) as error:
            raise DataError(
                f"{where} is truncated, or is no NumPy array ({error}). Copy or save it again."
            ) from None
        self.size = math.prod(self.shape)
        if self.dtype.hasobject:
            raise DataError(
                f"{where} holds pickled Python objects, which are never loaded. Save numbers "
                "with numpy.save, or a sparse matrix with scipy.sparse.save_npz."
            )
        if any(not 0 <= length <= MAX_ID for length in (*self.shape, self.size)):
            raise DataError(f"{where} declares the impossible shape {self.shape}. Save it again.")

    def require(self, kinds: str, *dimensions: int) -> ArrayStream:
        """Refuses an array whose `dtype.kind` or number of dimensions is not among these."""
        if self.dtype.kind == "c":
            raise DataError(
                f"{self.where} is complex, and only a real matrix can be sketched. "
                "Save the real part, the imaginary part or the magnitudes."
            )
        if self.dtype.kind not in kinds or len(self.shape) not in dimensions:
            raise DataError(
                f"{self.where} holds {self.dtype} in the shape {self.shape}, but must hold "
                f"numbers in {dimensions[0]} dimensions. Convert or reshape it, and save it again."
            )
        return self

    def take(self, count: int) -> NDArray:
        data = self.stream.read(count * self.dtype.itemsize)
        if len(data) < count * self.dtype.itemsize:
            raise self.truncated()
        return np.frombuffer(data, self.dtype)

    def truncated(self) -> DataError:
        return DataError(
            f"{self.where} is truncated: it holds fewer than the {self.size:,} values that its "
            "header declares. Copy or save it again."
        )

    def surplus(self) -> DataError:
        return DataError(
            f"{self.where} holds more than the {self.size:,} values that its header declares. "
            "Save each array to a file of its own."
        )

    def nonzeros(self, start: int, stop: int) -> Iterator[Block]:
        """The unvalidated entries of a 2-D array, whose stream stands at the element `start`."""
        for first in range(start, stop, splits.BATCH_ENTRIES):
            values = self.take(min(splits.BATCH_ENTRIES, stop - first))
            filled = np.flatnonzero(values)
            slow, fast = np.divmod(first + filled, self.shape[0 if self.fortran else 1])
            row, col = (fast, slow) if self.fortran else (slow, fast)
            yield Block(row, col, as_floats(values[filled]))


def as_floats(values: NDArray) -> NDArray[np.float64]:
    # A long double that overflows becomes infinite, which `validated` refuses.
    with np.errstate(over="ignore"):
        return values.astype(np.float64, copy=False)


def validated(block: Block, split: Split) -> Block:
    """The entries that are finite and lie within the split's shape."""
    row, col, value = block.row, block.col, block.value
    validator = RecordValidator(
        lambda at: f"{split.path}, entry [{row[at]}, {col[at]}]", split.options.skip_invalid
    )
    validator.reject(
        (row < 0) | (row >= split.shape[0]) | (col < 0) | (col >= split.shape[1]),
        lambda _: f"the index is outside the declared shape {split.shape}.",
    )
    validator.reject(
        ~np.isfinite(value), lambda at: f"the value {value[at]} is not a finite number."
    )
    return validator.passed(block)


@dataclass(frozen=True, kw_only=True)
class NpySplit(Split):
    """The stored elements from `start` up to `stop`."""

    stop: int
    codec: str | None

    def read(self, spare_axis: int | None) -> Iterator[Block]:
        with open_content(self.file, self.codec) as stream:
            array = ArrayStream(stream, self.path)
            if self.start:
                stream.seek(stream.tell() + self.start * array.dtype.itemsize)
            for block in array.nonzeros(self.start, self.stop):
                yield validated(block, self)
            if self.stop == array.size and stream.read(1):
                raise array.surplus()


def split_npy(file: InputFile, options: ReadOptions) -> list[Split]:
    with open_raw(file) as raw:
        codec = codec_of(raw.read(16))
    with open_content(file, codec) as stream:
        array = ArrayStream(stream, file.path).require("biuf", 2)
        if not codec and file.size - stream.tell() < array.size * array.dtype.itemsize:
            raise array.truncated()
    total = max(array.size, 1)
    step = total if codec else max(splits.SPLIT_BYTES // array.dtype.itemsize, 1)
    return [
        NpySplit(
            file=file,
            options=options,
            size=file.size * min(start + step, total) // total - file.size * start // total,
            start=start,
            stop=min(start + step, array.size),
            codec=codec,
            shape=(array.shape[0], array.shape[1]),
        )
        for start in range(0, total, step)
    ]
