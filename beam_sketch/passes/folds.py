"""All that an algorithm of many passes asks of a runner: to fold over sources, and keep things."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import operator
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar, runtime_checkable

from beam_sketch.core.cores import limited_blas
from beam_sketch.core.pass_progress import report_progress
from beam_sketch.files.scratch import Scratch
from beam_sketch.inputs.reading import Reading, reading_of
from beam_sketch.passes.threads import Tasks

_MOST_TASKS = 4096
# Up to this many totals are added in one step.
_FEW_TASKS = 8


class Adder(Protocol):
    def add(self, piece: Any) -> None: ...


class Fold(Adder, Protocol):
    """Takes what sources give. The totals of several folds add up with `+=`."""

    def total(self) -> Any: ...


A = TypeVar("A", bound=Adder)
R = TypeVar("R")
R_co = TypeVar("R_co", covariant=True)


class Folds(Generic[A]):
    """The loop of every pass. Each running thread takes a fold from `idle`, and puts it back."""

    def __init__(self, name: str, new_fold: Callable[[], A], rows_only: bool = False) -> None:
        self._name, self._new_fold, self._rows_only = name, new_fold, rows_only
        self.idle: list[A] = []

    def read(self, source: Any, abandoned: threading.Event) -> int:
        """Adds all of `source.blocks()`, and gives the number of entries."""
        try:
            fold = self.idle.pop()
        except IndexError:
            fold = self._new_fold()
        entries = 0
        for piece in source.blocks(self._rows_only):
            if abandoned.is_set():
                break
            fold.add(piece)
            entries += len(piece)
            report_progress(self._name, entries=len(piece))
        report_progress(self._name, size=getattr(source, "size", 0))
        self.idle.append(fold)
        return entries


def add_up(totals: Iterable[Any]) -> Any:
    """From left to right. It may change the first."""
    return functools.reduce(operator.iadd, totals)


def tree_of(sources: int) -> tuple[int, int]:
    """How many sources make one task of a worker, and how many tasks' totals make one sum.

    The sums are then added. No step adds more than 64 totals of other steps.
    """
    per_task = max(math.ceil(math.sqrt(sources) / 4), math.ceil(sources / _MOST_TASKS), 1)
    tasks = math.ceil(sources / per_task)
    return per_task, 1 if tasks <= _FEW_TASKS else math.ceil(math.sqrt(tasks))


def _sums_of(totals: Iterator[Any], count: int, size: int) -> Iterator[Any]:
    """The sum of each `size` of the `count` totals."""
    return (add_up(itertools.islice(totals, size)) for _ in range(0, count, size))


@dataclass(frozen=True)
class Pass:
    """The total of folds over everything in each `source.blocks()`. It can be pickled.

    Each source gets a fold of its own, and their totals are added by `tree_of`. So the rounding
    is the same for any threads, bundles and runner.

    Attributes:
        any_order: the rounding does not matter, so a thread keeps one fold for all its sources.
    """

    name: str
    sources: Sequence[Any]
    new_fold: Callable[[], Fold]
    any_order: bool = False

    def total(self, threads: int, is_one_task: bool = False) -> Any:
        """With `is_one_task`, the sources are a worker's share of a larger pass."""
        count = len(self.sources)
        if not count:
            return self.new_fold().total()
        tasks: Tasks[Any] = Tasks(threads if count > 1 else 1, in_order=not self.any_order)
        with contextlib.closing(self._totals(tasks)) as totals:
            if self.any_order or is_one_task:
                return add_up(totals)
            per_task, per_sum = tree_of(count)
            of_tasks = _sums_of(totals, count, per_task)
            return add_up(_sums_of(of_tasks, math.ceil(count / per_task), per_sum))

    def _totals(self, tasks: Tasks[Any]) -> Generator[Any, None, None]:
        def total_of(source: Any) -> Any:
            own = Folds(self.name, self.new_fold)
            own.read(source, tasks.abandoned)
            return None if tasks.abandoned.is_set() else own.idle[0].total()

        if not self.any_order:
            yield from tasks.results(functools.partial(total_of, one) for one in self.sources)
            return
        shared = Folds(self.name, self.new_fold)
        for source in self.sources:
            tasks.start(functools.partial(shared.read, source, tasks.abandoned))
        tasks.finish()
        yield from tasks.results(shared.idle.pop().total for _ in range(len(shared.idle)))


class Loop(Protocol[R_co]):
    """Passes that depend on each other. It can be pickled between any two calls."""

    def next_pass(self) -> Pass | None:
        """The same one, however often it is asked before `absorb`."""

    def absorb(self, total: Any) -> None: ...

    def result(self) -> R_co: ...


@runtime_checkable  # Beam checks the arguments of a step
class Program(Protocol[R_co]):
    """An algorithm that reads its input once, and goes on from what it put in scratch.

    On a cluster `run` is started again after a pass, and the engine repeats its earlier answers.
    So `run` does heavy work, and anything random, through the engine, and leaves it to a `Commit`
    to publish its result.
    """

    def first_fold(self, scratch: Scratch) -> Fold:
        """It gets the sources in any order."""

    def run(self, engine: Engine, total: Any, reading: Reading | None) -> R_co | Commit[R_co]: ...


@dataclass(frozen=True)
class Commit(Generic[R_co]):
    """What a program returns to have `publish` called once it is over. It can be pickled."""

    publish: Callable[[], R_co]


def committed(result: R | Commit[R]) -> R:
    return result.publish() if isinstance(result, Commit) else result


class _OnePass:
    def __init__(self, only: Pass) -> None:
        self._pass: Pass | None = only

    def next_pass(self) -> Pass | None:
        return self._pass

    def absorb(self, total: Any) -> None:
        self._pass, self._total = None, total

    def result(self) -> Any:
        return self._total


class Engine:
    """Runs passes in this process."""

    def __init__(self, scratch: Scratch, threads: int = 1) -> None:
        self.scratch, self._threads = scratch, threads

    def run(self, program: Program[R], sources: Sequence[Any]) -> R:
        first_fold = functools.partial(program.first_fold, self.scratch)
        total = self.fold("reading", sources, first_fold, any_order=True)
        return committed(program.run(self, total, reading_of(sources)))

    def fold(
        self,
        name: str,
        sources: Sequence[Any],
        new_fold: Callable[[], Fold],
        any_order: bool = False,
    ) -> Any:
        """The total of one `Pass`."""
        return self.loop(lambda: _OnePass(Pass(name, sources, new_fold, any_order)), name)

    def once(self, work: Callable[[], R]) -> R:
        """Work that is not to be repeated."""
        with limited_blas():
            return work()

    def loop(self, start: Callable[[], Loop[R]], name: str | None = None) -> R:
        """`name` tells it from the program's other steps, if the place of `start` does not."""
        with limited_blas():
            loop = start()
            while step := loop.next_pass():
                loop.absorb(self._total_of(loop, step))
            return loop.result()

    def _total_of(self, loop: Loop, step: Pass) -> Any:
        return step.total(self._threads)


class Sums(tuple):
    """A tuple that adds up item by item. The empty one is zero."""

    def __add__(self, other: tuple) -> Sums:
        if not self or not other:
            return Sums(self or other)
        return Sums(mine + theirs for mine, theirs in zip(self, other, strict=True))


@dataclass(frozen=True)
class Maximum:
    """A number whose sum is the maximum."""

    value: float

    def __add__(self, other: Maximum) -> Maximum:
        return Maximum(max(self.value, other.value))


class Summing:
    """The fold of a function from a piece to a tuple."""

    def __init__(self, function: Callable[[Any], Sequence[Any]]) -> None:
        self._function, self._total = function, Sums()

    def add(self, piece: Any) -> None:
        self._total += tuple(self._function(piece))

    def total(self) -> Sums:
        return self._total
