"""Stops a program before each large pass, so that many workers can make it, and then goes on."""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from beam_sketch.core.cores import limited_blas
from beam_sketch.files.scratch import Handle, Scratch
from beam_sketch.inputs.reading import Reading
from beam_sketch.passes.folds import Engine, Loop, Pass, R


@dataclass
class Checkpoint:
    """How far a program has come. It can be pickled.

    Attributes:
        steps: the name of each step that the program has begun, in order.
        answers: what the engine has given for those that are over.
        waiting: the loop whose pass is under way.
    """

    program: Handle
    first_total: Handle
    reading: Reading | None
    steps: list[str] = field(default_factory=list)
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


def _name_of(work: Any) -> str:
    """Where it is written: the lambdas of one function differ only in their line."""
    work = getattr(work, "func", work)
    name = getattr(work, "__qualname__", type(work).__qualname__)
    return f"{name}:{work.__code__.co_firstlineno}" if hasattr(work, "__code__") else name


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
        if checkpoint.waiting is not None:
            with limited_blas():
                if total is not None:
                    checkpoint.waiting.absorb(total)
                step = checkpoint.waiting.next_pass()
            if step and self._stops_before(checkpoint.waiting, step):
                return step
        program, first_total = checkpoint.program.get(), checkpoint.first_total.get()
        try:
            result = program.run(self, first_total, checkpoint.reading)
        except _Stop as stop:
            return stop.args[0]
        self._begin("the end")
        return Finished(result)

    def once(self, work: Callable[[], R]) -> R:
        return self._answer(_name_of(work), lambda: Engine.once(self, work))

    def loop(self, start: Callable[[], Loop[R]], name: str | None = None) -> R:
        def resumed() -> Loop[R]:
            waiting, self._checkpoint.waiting = self._checkpoint.waiting, None
            return start() if waiting is None else waiting

        return self._answer(name or _name_of(start), lambda: Engine.loop(self, resumed))

    def _begin(self, name: str) -> None:
        steps, self._asked = self._checkpoint.steps, self._asked + 1
        if self._asked > len(steps):
            steps.append(name)
        elif steps[self._asked - 1] != name:
            raise RuntimeError(
                f"step {self._asked} of the job was {steps[self._asked - 1]}, and is now {name}. "
                "Check that every worker has the same version of beam-sketch."
            )

    def _answer(self, name: str, work: Callable[[], R]) -> R:
        self._begin(name)
        answers = self._checkpoint.answers
        if self._asked <= len(answers):
            return answers[self._asked - 1].get()
        answer = work()
        if self._stops is not Stops.NONE:  # or else nothing is replayed again
            answers += self.scratch.put([answer])
        return answer

    def _stops_before(self, loop: Loop, step: Pass) -> bool:
        is_next = self._stops is Stops.AFTER_THIS_LOOP and loop is not self._resumed
        return len(step.sources) > 1 and (self._stops is Stops.ALL or is_next)

    def _total_of(self, loop: Loop, step: Pass) -> Any:
        if self._stops_before(loop, step):
            self._checkpoint.waiting = loop
            raise _Stop(step)
        return super()._total_of(loop, step)
