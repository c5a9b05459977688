"""All that the analysis asks of a runner: fold over sources, add the totals, and keep things."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol


class Kept(Protocol):
    """A small ticket for something that may be large."""

    def get(self) -> Any: ...


class Shelf(Protocol):
    """Keeps things between passes. Workers and the launcher see the same one."""

    def put(self, things: Sequence[Any]) -> Sequence[Kept]: ...


class Fold(Protocol):
    """Takes what sources give. The totals of several folds add up with `+`, in any order."""

    def add(self, piece: Any) -> None: ...

    def total(self) -> Any: ...


class Engine(Protocol):
    @property
    def shelf(self) -> Shelf: ...

    def fold(self, name: str, sources: Sequence[Any], new_fold: Callable[[], Fold]) -> Any:
        """The total over everything in `source.blocks()`. Both arguments can be pickled."""


@dataclass(frozen=True)
class Held:
    thing: Any

    def get(self) -> Any:
        return self.thing


class InProcess:
    """The engine for a matrix in memory, and its own shelf."""

    @property
    def shelf(self) -> Shelf:
        return self

    def put(self, things: Sequence[Any]) -> list[Held]:
        return [Held(thing) for thing in things]

    def fold(self, name: str, sources: Sequence[Any], new_fold: Callable[[], Fold]) -> Any:
        fold = new_fold()
        for source in sources:
            for piece in source.blocks():
                fold.add(piece)
        return fold.total()


class Sums(tuple):
    """A tuple that adds up item by item. The empty one is zero."""

    def __add__(self, other: tuple) -> Sums:
        if not self or not other:
            return Sums(self or other)
        return Sums(mine + theirs for mine, theirs in zip(self, other, strict=True))


@dataclass(frozen=True)
class Largest:
    """A number whose sum is the maximum."""

    value: float

    def __add__(self, other: Largest) -> Largest:
        return Largest(max(self.value, other.value))


class Summing:
    """The fold of a function from a piece to a tuple: the number of pieces, then its sums."""

    def __init__(self, function: Callable[[Any], Sequence[Any]]) -> None:
        self._function, self._total = function, Sums()

    def add(self, piece: Any) -> None:
        self._total += (1, *self._function(piece))

    def total(self) -> Sums:
        return self._total
