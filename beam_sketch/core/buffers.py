"""Arrow arrays as NumPy arrays and back, through their buffers.

`Array.to_numpy` and `pyarrow.array` import pandas where it is installed, which takes longer
than reading a small matrix.
"""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.core.blocks import is_text
from beam_sketch.core.labels import Labels

TEXT_TYPES = (
    pa.string(),
    pa.large_string(),
    pa.string_view(),
    pa.binary(),
    pa.large_binary(),
    pa.binary_view(),
)


def _bits(buffer: pa.Buffer, array: pa.Array) -> NDArray[np.bool_]:
    first, offset = divmod(array.offset, 8)
    packed = np.frombuffer(buffer, np.uint8)[first:]
    return np.unpackbits(packed, count=offset + len(array), bitorder="little")[offset:].view(bool)


def to_numpy(array: pa.Array) -> NDArray:
    """The numbers or booleans of an array. What stands in the place of a null is arbitrary."""
    kind = array.type
    if pa.types.is_boolean(kind):
        return _bits(array.buffers()[1], array) if len(array) else np.empty(0, bool)
    letter = "f" if pa.types.is_floating(kind) else "i" if pa.types.is_signed_integer(kind) else "u"
    dtype = np.dtype(f"{letter}{kind.bit_width // 8}")
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)


def nulls(array: pa.Array) -> NDArray[np.bool_]:
    return to_numpy(array.is_null()) if array.null_count else np.zeros(len(array), bool)


def from_numpy(values: NDArray) -> pa.Array:
    data = np.packbits(values, bitorder="little") if values.dtype == bool else values
    buffers = [None, pa.py_buffer(np.ascontiguousarray(data))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def labels_of(offsets: NDArray[np.int64], data: NDArray[np.uint8]) -> Labels:
    """The pieces of UTF-8 `data` between consecutive offsets, without a copy."""
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    return Labels(pa.Array.from_buffers(pa.large_string(), len(offsets) - 1, buffers))


def strings(data: bytes | NDArray[np.uint8], offsets: NDArray) -> pa.Array:
    """The pieces of UTF-8 `data` between consecutive offsets."""
    buffers = [None, pa.py_buffer(offsets.astype(np.int32)), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.string(), len(offsets) - 1, buffers)


def ids_to_arrow(ids: Any) -> pa.Array:
    return Labels.of(ids).to_arrow() if is_text(ids) else from_numpy(ids)


def decoded_type(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def is_text_type(kind: pa.DataType) -> bool:
    return decoded_type(kind) in TEXT_TYPES
