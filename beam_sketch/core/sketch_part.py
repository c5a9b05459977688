"""The pieces that a sketch comes in."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block, Source
from beam_sketch.core.compact_values import rounding_deviations
from beam_sketch.core.labels import Labels
from beam_sketch.core.name_lists import NamePair

COLUMNS = ("row", "col", "value", "count", "probability", "deviation")
# The facts of a sketch or a model, as JSON. docs/storage.md lists the keys.
Info = dict[str, Any]


class _Ids:
    """A field that may be given `Labels`, and makes Python strings of them when first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, part: SketchPart | None, owner: type) -> NDArray:
        if part is None:
            raise AttributeError(self._name)  # the field has no default
        if isinstance(held := vars(part)[self._name], Labels):
            held = vars(part)[self._name] = np.asarray(held)
        return held

    def __set__(self, part: SketchPart, ids: NDArray | Labels) -> None:
        vars(part)[self._name] = ids


@dataclass(frozen=True, eq=False)
class SketchPart(Source):
    """Some entries of a sketch B, rescaled and sorted by row and column.

    Attributes:
        row, col, value: the entries, as in a `Block`.
        count: how often each was drawn; None without replacement.
        probability: the chance that each had of being kept; None with replacement.
        index, parts: this is part `index` of `parts`. No cell is in two of them.
        info: facts of the whole sketch, as in its manifest.
        deviation: in a merged sketch, which has neither `count` nor `probability`, the root of
            each entry's estimated variance.
    """

    if TYPE_CHECKING:
        row: Any
        col: Any
    else:
        row: NDArray = _Ids()
        col: NDArray = _Ids()
    value: NDArray[np.float64]
    count: NDArray[np.int64] | None
    probability: NDArray[np.float64] | None
    index: int
    parts: int
    info: Info
    identical_records: int = 0
    # Of the whole sketch's row ids and column ids, if the input has any.
    names: NamePair = field(default=(None, None), kw_only=True)
    deviation: NDArray[np.float64] | None = None

    def __len__(self) -> int:
        return len(self.value)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, SketchPart)
            and (self.index, self.parts, self.info) == (other.index, other.parts, other.info)
            and self.held().keys() == other.held().keys()
            and all(map(np.array_equal, self.held().values(), other.held().values()))
        )

    def __repr__(self) -> str:
        return f"SketchPart({self.index + 1} of {self.parts}, {len(self)} entries)"

    @property
    def nbytes(self) -> int:
        return sum(column.nbytes for column in self.held().values())

    def columns(self) -> dict[str, NDArray]:
        return {name: getattr(self, name) for name in self.held()}

    def held(self) -> dict[str, Any]:
        """As `columns`, but text ids may be `Labels`."""
        return {name: array for name in COLUMNS if (array := vars(self)[name]) is not None}

    def changed(self, **fields: Any) -> SketchPart:
        """As `dataclasses.replace`, which would make a string of every text id."""
        return SketchPart(**(vars(self) | fields))

    def deviations(self) -> NDArray[np.float64]:
        """For each entry, the root of an unbiased estimate of its cell's variance."""
        if self.count is not None:
            deviation = np.abs(self.value) / np.sqrt(self.count)
        elif self.probability is not None:
            deviation = np.abs(self.value) * np.sqrt(1 - self.probability)
        else:
            assert self.deviation is not None
            deviation = self.deviation
        if (step := self.info.get("rounding_step")) is None:
            return deviation
        return np.hypot(deviation, rounding_deviations(self.value, deviation, step))

    @property
    def block(self) -> Block:
        return self.held_block().spelled_out()

    def held_block(self) -> Block:
        (rows, columns), held = self.info["shape"], vars(self)
        return Block(held["row"], held["col"], self.value, shape=(rows or 0, columns or 0))

    def blocks(self, rows_only: bool = False) -> Iterator[Block]:
        yield self.held_block()
