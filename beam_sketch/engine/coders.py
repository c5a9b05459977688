"""One coder for all our elements, which are small records around NumPy arrays.

For runners that limit the size of an element, a value can be cut into fragments of its bytes.
"""

from __future__ import annotations

import contextlib
import copy
import io
import pickle
import uuid
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block, Source, is_text
from beam_sketch.core.index import IdIndex
from beam_sketch.core.labels import Labels
from beam_sketch.core.sketch_part import SketchPart
from beam_sketch.sketching.plan import PlanPiece
from beam_sketch.sketching.reservoir import Reservoir
from beam_sketch.sketching.survey import Survey

_LEAST_LENT = 1 << 16
# The arrays that went by reference, under their ids; None unless `lending_arrays`.
_lent: dict[int, Any] | None = None


@contextlib.contextmanager
def lending_arrays() -> Iterator[None]:
    """Long arrays go by reference. Only for a job that runs wholly, and alone, in this process.

    The local engine would copy each several times, and keep the copies until the job ends.
    """
    global _lent
    _lent = {}
    try:
        yield
    finally:
        _lent = None


def _borrowed(key: int) -> Any:
    assert _lent is not None, "a lent array has left its job"
    item = _lent[key]
    for array in (item.row, item.col, item.value) if isinstance(item, Block) else (item,):
        if isinstance(array, np.ndarray):
            array.flags.writeable = False
    return copy.copy(item) if isinstance(item, Block) else item


def narrowed(array: NDArray) -> NDArray:
    """The same numbers in the smallest type that holds them exactly."""
    if array.dtype == np.int64:
        return array.astype(np.min_scalar_type(array.view(np.uint64).max()), copy=False)
    with np.errstate(over="ignore"):
        for part in (array[:16], array):  # the first few rule out most arrays
            single = part.astype(np.float32)
            if not np.array_equal(single, part):
                return array
    return single


def _widened(data: bytes, narrow: str, wide: str) -> NDArray:
    return np.frombuffer(data, narrow).astype(wide, copy=False)


def _packed_ids(block: Block, axis: int) -> Any:
    """Labels once each, and whether they were Python strings."""
    ids = block.col if axis else block.row
    if not is_text(ids):
        return ids
    numbers, firsts = IdIndex().number(block.col_key if axis else block.row_key)
    codes = numbers.astype(np.int64) - 1 if len(firsts) < len(ids) else None
    return Labels(Labels.of(ids[firsts]).to_arrow()), codes, not isinstance(ids, Labels)


def _unpacked_ids(packed: Any) -> Any:
    if not isinstance(packed, tuple):
        return packed
    labels = Labels(packed[0].words, packed[1])
    return np.asarray(labels) if packed[2] else labels


def _block(row: Any, col: Any, value: NDArray, shape: tuple[int, int], skipped: int) -> Block:
    return Block(_unpacked_ids(row), _unpacked_ids(col), value, shape=shape, skipped=skipped)


def _lend(item: Any) -> tuple[Any, ...]:
    assert _lent is not None
    _lent[id(item)] = item
    return _borrowed, (id(item),)


class _Pickler(pickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        if type(item) is Block:  # without its keys, which are quicker to make than to send
            if _lent is not None and len(item) >= _LEAST_LENT:
                return _lend(item)
            return _block, (
                _packed_ids(item, 0),
                _packed_ids(item, 1),
                item.value,
                item.shape,
                item.skipped,
            )
        is_vector = type(item) in (np.ndarray, Labels) and item.ndim == 1 and len(item) > 0
        if is_vector and _lent is not None and len(item) >= _LEAST_LENT:
            return _lend(item)
        if is_vector and item.dtype in (np.int64, np.float64):
            narrow = np.ascontiguousarray(narrowed(item))
            data = pickle.PickleBuffer(narrow.data.toreadonly())
            return _widened, (data, narrow.dtype.str, item.dtype.str)
        return NotImplemented


class CompactCoder(beam.coders.Coder):
    """Numbers go in their narrowest exact type, and a block's labels once each.

    The bytes are for one running job, not for storage. Decoded arrays may be read-only.
    """

    def encode(self, value: Any) -> bytes:
        buffer = io.BytesIO()
        _Pickler(buffer, protocol=5).dump(value)
        return buffer.getvalue()

    def decode(self, encoded: bytes) -> Any:
        return pickle.loads(encoded)

    def estimate_size(self, value: Any) -> int:
        return 256 + getattr(value, "nbytes", 0)  # the default would encode it

    def is_deterministic(self) -> bool:
        return False


def use_compact_coder(*types: type) -> None:
    for element_type in types:
        beam.coders.registry.register_coder(element_type, CompactCoder)


use_compact_coder(Source, Block, SketchPart, PlanPiece, Reservoir, Survey)


class Fragment(NamedTuple):
    """Part `number` of the `total` that a value's bytes were cut into."""

    token: str
    number: int
    total: int
    data: bytes

    @property
    def is_last(self) -> bool:
        return self.number == self.total - 1


def fragments(value: Any, size: int) -> list[Fragment]:
    data, token = CompactCoder().encode(value), uuid.uuid4().hex
    starts = range(0, len(data), size)
    return [
        Fragment(token, number, len(starts), data[start : start + size])
        for number, start in enumerate(starts)
    ]


def assembled(pieces: Iterable[Fragment]) -> tuple[list[Any], list[Fragment]]:
    """The values that are there whole, and the fragments of the others."""
    groups: dict[str, list[Fragment]] = {}
    for piece in pieces:
        groups.setdefault(piece.token, []).append(piece)
    values, waiting = [], []
    for group in groups.values():
        if len(group) == group[0].total:
            values.append(CompactCoder().decode(b"".join(piece.data for piece in sorted(group))))
        else:
            waiting += group
    return values, waiting
