"""Stops a program before each large pass, so that many workers can make it, and then goes on."""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from beam_sketch.core.blas import limited_blas
from beam_sketch.files.scratch import Handle, Scratch
from beam_sketch.inputs.reading import Reading
from beam_sketch.passes.folds import Engine, Loop, Pass


@dataclass
class Checkpoint:
    """How far a program has come. It can be pickled.

    Attributes:
        answers: what the engine has given the program so far, in order.
        waiting: the loop whose pass is under way.
    """

    program: Handle
    first_total: Handle
    reading: Reading | None
    answers: list[Handle] = field(default_factory=list)
    waiting: Loop | None = None


@dataclass(frozen=True)
class Finished:
    result: Any


class Stops(enum.Enum):
    """Before which passes to stop. One worker makes the others alone."""

    ALL = enum.auto()
    AFTER_THIS_LOOP = enum.auto()
    NONE = enum.auto()


class _Stop(BaseException):
    """Carries a pass out of the program, which must not catch it."""


class Resuming(Engine):
    """Runs a program from its start, but answers from the checkpoint as far as that goes."""

    def __init__(
        self, checkpoint: Checkpoint, scratch: Scratch, threads: int, stops: Stops
    ) -> None:
        super().__init__(scratch, threads)
        self._checkpoint, self._stops, self._asked = checkpoint, stops, 0
        self._resumed = checkpoint.waiting

    def advance(self, total: Any) -> Pass | Finished:
        """Takes the total of the pass that it last gave, unless it is to give that again (None).

        The checkpoint moves on.
        """
        checkpoint = self._checkpoint
        if checkpoint.waiting is not None and total is not None:
            with limited_blas():
                checkpoint.waiting.absorb(total)
        program, first_total = checkpoint.program.get(), checkpoint.first_total.get()
        try:
            return Finished(program.run(self, first_total, checkpoint.reading))
        except _Stop as stop:
            return stop.args[0]

    def once(self, work: Callable[[], Any]) -> Any:
        return self._answer(lambda: Engine.once(self, work))

    def loop(self, start: Callable[[], Loop]) -> Any:
        def resumed() -> Loop:
            waiting, self._checkpoint.waiting = self._checkpoint.waiting, None
            return start() if waiting is None else waiting

        return self._answer(lambda: Engine.loop(self, resumed))

    def _answer(self, work: Callable[[], Any]) -> Any:
        answers, self._asked = self._checkpoint.answers, self._asked + 1
        if self._asked <= len(answers):
            return answers[self._asked - 1].get()
        answer = work()
        answers += self.scratch.put([answer])
        return answer

    def _total_of(self, loop: Loop, step: Pass) -> Any:
        is_next = self._stops is Stops.AFTER_THIS_LOOP and loop is not self._resumed
        if len(step.sources) > 1 and (self._stops is Stops.ALL or is_next):
            self._checkpoint.waiting = loop
            raise _Stop(step)
        return super()._total_of(loop, step)
