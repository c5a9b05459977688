"""All that an algorithm of many passes asks of a runner: to fold over sources, and keep things."""

from __future__ import annotations

import functools
import operator
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any, Protocol

from beam_sketch.core.blas import limited_blas
from beam_sketch.core.pass_progress import report_progress
from beam_sketch.files.scratch import Scratch
from beam_sketch.inputs.reading import Reading, reading_of


class Fold(Protocol):
    """Takes what sources give. The totals of several folds add up with `+`, in any order."""

    def add(self, piece: Any) -> None: ...

    def total(self) -> Any: ...


@dataclass(frozen=True)
class Pass:
    """The total of folds over everything in each `source.blocks()`. It can be pickled."""

    name: str
    sources: Sequence[Any]
    new_fold: Callable[[], Fold]


class Loop(Protocol):
    """Passes that depend on each other. It can be pickled between any two calls."""

    def next_pass(self) -> Pass | None: ...

    def absorb(self, total: Any) -> None: ...

    def result(self) -> Any: ...


class Program(Protocol):
    """An algorithm that reads its input once, and goes on from what it put in scratch.

    On a cluster `run` is started again whenever a pass has ended, and the engine repeats its
    earlier answers. So `run` does heavy work, and anything random, through the engine.
    """

    def first_fold(self, scratch: Scratch) -> Fold: ...

    def run(self, engine: Engine, total: Any, reading: Reading | None) -> Any: ...


def add_up(totals: Iterable[Any]) -> Any:
    return functools.reduce(operator.add, totals)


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

    def run(self, program: Program, sources: Sequence[Any]) -> Any:
        total = self.fold("reading", sources, functools.partial(program.first_fold, self.scratch))
        return program.run(self, total, reading_of(sources))

    def fold(self, name: str, sources: Sequence[Any], new_fold: Callable[[], Fold]) -> Any:
        return self.loop(lambda: _OnePass(Pass(name, sources, new_fold)))

    def once(self, work: Callable[[], Any]) -> Any:
        """Work that is not to be repeated."""
        with limited_blas():
            return work()

    def loop(self, start: Callable[[], Loop]) -> Any:
        with limited_blas():
            loop = start()
            while step := loop.next_pass():
                loop.absorb(self._total_of(loop, step))
            return loop.result()

    def _total_of(self, loop: Loop, step: Pass) -> Any:
        sources, abandoned = iter(step.sources), threading.Event()
        threads = min(self._threads, len(step.sources))
        if threads <= 1:
            return self._fold_some(step, sources, abandoned)
        # Leaving the block waits for the threads, so none still writes once scratch is removed.
        with ThreadPoolExecutor(threads, thread_name_prefix="beam-sketch") as pool:
            try:
                running = [
                    pool.submit(self._fold_some, step, sources, abandoned) for _ in range(threads)
                ]
                for ended in wait(running, return_when=FIRST_EXCEPTION).done:
                    ended.result()
            finally:
                abandoned.set()
        return add_up(running.pop().result() for _ in range(threads))

    def _fold_some(self, step: Pass, sources: Iterator[Any], abandoned: threading.Event) -> Any:
        fold = step.new_fold()
        for source in sources:
            for piece in source.blocks():
                if abandoned.is_set():
                    return None
                fold.add(piece)
                report_progress(step.name, entries=len(piece))
            report_progress(step.name, size=getattr(source, "size", 0))
        return fold.total()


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
