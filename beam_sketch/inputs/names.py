"""The names along one axis of a whole input, put together from those of its files."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketch.core.buffers import from_numpy
from beam_sketch.core.name_lists import NameList


class NamedRange(NamedTuple):
    """The next `length` ids, which one file holds. `sample` tells it from the other files."""

    names: NameList | None
    length: int
    sample: str = ""


@dataclass(frozen=True)
class AxisNames(NameList):
    ranges: tuple[NamedRange, ...]

    def of(self, ids: Any = None) -> pa.Array:
        names = self.load()
        if ids is None:
            return names
        ids = np.asarray(ids, np.int64)
        inside = (ids >= 0) & (ids < len(names))
        padded = pa.concat_arrays([names, pa.nulls(1, pa.string())])
        return padded.take(from_numpy(np.where(inside, ids, len(names))))

    def load(self) -> pa.Array:
        import pyarrow.compute as pc

        pieces = [_fitted(names, length) for names, length, _ in self.ranges]
        joined = pa.concat_arrays(pieces)
        distinct = pc.count_distinct(joined).as_py()
        if len(pieces) == 1 or distinct == sum(pc.count_distinct(one).as_py() for one in pieces):
            return joined
        # Samples draw their barcodes from one list, so only the sample tells two cells apart.
        return pa.concat_arrays(
            pc.binary_join_element_wise(piece, named.sample, "-") if named.sample else piece
            for piece, named in zip(pieces, self.ranges, strict=True)
        )


def _fitted(names: NameList | None, length: int) -> pa.Array:
    """Names that do not match the ids in number would name the wrong ones."""
    loaded = None if names is None else names.load()
    return loaded if loaded is not None and len(loaded) == length else pa.nulls(length, pa.string())
