"""The text of text ids, each once, while entries travel as keys."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.core.blocks import is_text
from beam_sketch.core.buffers import from_numpy
from beam_sketch.core.index import IdIndex
from beam_sketch.core.labels import Labels

# Of each label in `LabelDictionary.packed`.
HEAD = np.dtype([("key", np.int64), ("length", np.int64)])


def _taken(text: pa.Array, which: NDArray) -> pa.Array:
    return Labels(text, which).to_arrow().cast(pa.large_string())


@dataclass(frozen=True)
class LabelDictionary:
    """The `text` of each of the `keys`. It is empty where the ids are integers."""

    keys: NDArray[np.int64]
    text: pa.Array

    def __len__(self) -> int:
        return len(self.keys)

    def __add__(self, other: LabelDictionary) -> LabelDictionary:
        return LabelDictionary.joined([self, other])

    @classmethod
    def joined(cls, pieces: Sequence[LabelDictionary]) -> LabelDictionary:
        """Sorted by key, each once."""
        pieces = [piece for piece in pieces if len(piece)]
        if not pieces:
            return cls(np.empty(0, np.int64), pa.nulls(0, pa.large_string()))
        keys, first = np.unique(np.concatenate([p.keys for p in pieces]), return_index=True)
        return cls(keys, _taken(pa.concat_arrays([piece.text for piece in pieces]), first))

    def ids(self, keys: NDArray[np.int64]) -> pa.Array:
        """The input's own ids, from a joined dictionary."""
        if not len(self):
            return from_numpy(keys)
        return Labels(self.text, np.searchsorted(self.keys, keys)).to_arrow()

    def of_cells(self, keys: NDArray[np.int64], codes: NDArray) -> Any:
        """`ids(keys)[codes]`, as a block holds them."""
        return Labels(self.ids(keys), codes) if len(self) else keys[codes]

    def packed(self, order: NDArray[np.intp]) -> tuple[NDArray, NDArray[np.uint8]]:
        """In that order: a `HEAD` for each label, and all their bytes."""
        _, offsets, data = _taken(self.text, order).buffers()
        ends = np.frombuffer(offsets, np.int64, len(order) + 1)
        heads = np.empty(len(order), HEAD)
        heads["key"], heads["length"] = self.keys[order], np.diff(ends)
        return heads, np.frombuffer(data or b"", np.uint8, ends[-1])

    @classmethod
    def unpacked(cls, heads: NDArray, data: NDArray[np.uint8]) -> LabelDictionary:
        offsets = np.concatenate([[0], np.cumsum(heads["length"])])
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
        return cls(heads["key"], pa.Array.from_buffers(pa.large_string(), len(heads), buffers))


def dictionary_of(ids: NDArray, keys: NDArray[np.int64]) -> LabelDictionary:
    collector = LabelCollector()
    collector.add(ids, keys)
    return collector.take()


class LabelCollector:
    """Keeps the text of each id when it first occurs."""

    def __init__(self) -> None:
        self._seen = IdIndex()
        self._pieces: list[LabelDictionary] = []

    def add(self, ids: NDArray, keys: NDArray[np.int64]) -> None:
        if not is_text(ids):
            return
        if len(new := self._seen.number(keys)[1]):
            text = Labels.of(ids[new]).to_arrow().cast(pa.large_string())
            self._pieces.append(LabelDictionary(keys[new], text))

    def take(self, remembering: int = 0) -> LabelDictionary:
        """What is new since the last call. If it knows more ids than that, it forgets them."""
        if len(self._seen) > remembering:
            self._seen = IdIndex()
        pieces, self._pieces = self._pieces, []
        return LabelDictionary.joined(pieces)
