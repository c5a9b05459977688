"""The pieces that a sketch comes in."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block, Source


@dataclass(frozen=True, eq=False)
class SketchPart(Source):
    """Some entries of a sketch B, rescaled and sorted by row and column.

    Attributes:
        row, col, value: the entries, as in a `Block`.
        count: how often each was drawn; None without replacement.
        probability: the chance that each had of being kept; None with replacement.
        index, parts: this is part `index` of `parts`. No cell is in two of them.
        info: facts of the whole sketch, as in its manifest.
    """

    row: NDArray
    col: NDArray
    value: NDArray[np.float64]
    count: NDArray[np.int64] | None
    probability: NDArray[np.float64] | None
    index: int
    parts: int
    info: dict[str, Any]
    identical_records: int = 0
    # Of the whole sketch's row and column ids: None, or what loads a string for each.
    names: tuple[Any, Any] = field(default=(None, None), kw_only=True)

    def __len__(self) -> int:
        return len(self.value)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, SketchPart)
            and (self.index, self.parts, self.info) == (other.index, other.parts, other.info)
            and self.columns().keys() == other.columns().keys()
            and all(map(np.array_equal, self.columns().values(), other.columns().values()))
        )

    def __repr__(self) -> str:
        return f"SketchPart({self.index + 1} of {self.parts}, {len(self)} entries)"

    @property
    def nbytes(self) -> int:
        return sum(column.nbytes for column in self.columns().values())

    def columns(self) -> dict[str, NDArray]:
        names = ("row", "col", "value", "count", "probability")
        return {name: array for name in names if (array := getattr(self, name)) is not None}

    def blocks(self, rows_only: bool = False) -> Iterator[Block]:
        rows, columns = self.info["shape"]
        yield Block(self.row, self.col, self.value, shape=(rows or 0, columns or 0))
