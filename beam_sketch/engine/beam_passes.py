"""Runs a program of many passes as one graph.

A graph has no loop, so it holds a fixed number of rounds. In each, one worker advances the program
to its next pass, and all workers make that pass. Rounds that are left over only hand on the result.
Whatever is large goes through a scratch folder, and only handles for it are elements.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import GoogleCloudOptions

from beam_sketch.core.cores import thread_count
from beam_sketch.core.errors import DataError
from beam_sketch.engine.fold import FoldFn
from beam_sketch.engine.launch import after_job
from beam_sketch.engine.runners import runner_of
from beam_sketch.engine.threads import this_process
from beam_sketch.files.scratch import Handle, Held
from beam_sketch.files.scratch_folder import FileHandle, ScratchFolder
from beam_sketch.inputs.reading import Reading, reading_of
from beam_sketch.passes.folds import Pass, add_up
from beam_sketch.passes.replay import Checkpoint, Finished, Resuming, Stops

# Flink builds its plan by recursion, and 31 rounds overflow its group.
ROUNDS = 16
# A pass over at most this many sources is not worth another job.
_FEW_SOURCES = 64
_KEYED = beam.typehints.KV[int, Any]


@dataclass(frozen=True)
class Progress:
    """A handle for the `Checkpoint` or, once it `is_finished`, for the result.

    `tasks` is the number of sources in the pass that is under way.
    """

    handle: FileHandle
    is_finished: bool = False
    tasks: int = 0


@dataclass(frozen=True)
class _Task:
    step: FileHandle
    source: int


def pipeline_scratch(pipeline: beam.Pipeline) -> ScratchFolder:
    """A folder under `--temp_location`, which goes at the latest with a local pipeline."""
    scratch = ScratchFolder.under(pipeline.options.view_as(GoogleCloudOptions).temp_location)
    if runner_of(pipeline).is_local:
        after_job(pipeline, scratch.own())
    return scratch


@dataclass(frozen=True)
class _Job:
    """`is_fragile`: the runner tries nothing twice, so a failure may take the scratch with it."""

    program: Handle
    scratch: ScratchFolder
    is_fragile: bool
    launcher: str

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        try:
            yield
        except GeneratorExit:
            raise
        except BaseException:
            if self.is_fragile:
                self.scratch.remove()
            raise


class _TotalFn(FoldFn):
    """Gives a handle for the total of each bundle."""

    def __init__(self, job: _Job) -> None:
        super().__init__("reading")
        self._job = job

    def results(self, folders: list[Any]) -> Iterator[tuple[int, Any]]:
        total = add_up(folders.pop().total() for _ in range(len(folders)))
        yield 0, self._job.scratch.put([total])[0]

    def finish_bundle(self) -> Iterator[Any]:
        with self._job.guarded():
            yield from super().finish_bundle()


class _FirstPassFn(_TotalFn):
    def _prepare(self) -> Any:
        self._job.scratch.prepare()
        return functools.partial(self._job.program.get().first_fold, self._job.scratch)

    def process(
        self,
        source: Any,
        window: Any = beam.DoFn.WindowParam,
        timestamp: Any = beam.DoFn.TimestampParam,
    ) -> Iterator[tuple[int, Any]]:
        with self._job.guarded():
            yield from self.fold(source, window, timestamp, self._prepare)
            if reading := reading_of([source]):
                yield 0, reading


class _PassFn(_TotalFn):
    def start_bundle(self) -> None:
        super().start_bundle()
        self._step: Pass | None = None
        self._done = 0

    def process(
        self,
        keyed: tuple[int, Iterable[Any]],
        window: Any = beam.DoFn.WindowParam,
        timestamp: Any = beam.DoFn.TimestampParam,
    ) -> Iterator[tuple[int, Any]]:
        with self._job.guarded():
            for task in keyed[1]:
                if isinstance(task, Progress):
                    yield 0, task
                    continue
                step = self._step = self._step or task.step.get()
                self._name = step.name
                prepare = Held(step.new_fold).get
                yield from self.fold(step.sources[task.source], window, timestamp, prepare)
                self._done += 1

    def results(self, folders: list[Any]) -> Iterator[tuple[int, Any]]:
        yield from super().results(folders)
        yield 0, self._done

    def finish_bundle(self) -> Iterator[Any]:
        yield from super().finish_bundle()
        self._step = None  # Beam's own objects outlive the job


def _advance(
    keyed: tuple[int, Iterable[Any]], job: _Job, stops: Stops | None
) -> Iterator[tuple[int, Any]]:
    """Takes the totals of a pass. Without `stops` it is the last round, which may stay open."""
    items = list(keyed[1])
    progress = next((item for item in items if isinstance(item, Progress)), None)
    if progress and progress.is_finished:
        yield 0, progress
        return
    with job.guarded():
        # In one order, so that a retry writes the same model.
        totals = sorted(
            (one for one in items if isinstance(one, FileHandle)), key=lambda one: one.path
        )
        total = add_up(handle.get() for handle in totals) if totals else None
        if progress:
            if sum(item for item in items if isinstance(item, int)) != progress.tasks:
                raise DataError("the runner lost or repeated a part of the matrix. Run again.")
            checkpoint = progress.handle.get()
        else:
            checkpoint, total = _begun(job, total, items), None
        outcome = _outcome(job, checkpoint, total, stops)
        if isinstance(outcome, Finished):
            yield 0, Progress(job.scratch.put([outcome.result])[0], is_finished=True)
            return
        state, step = job.scratch.put([checkpoint, outcome])
    tasks = len(outcome.sources) if stops else 0
    yield 0, Progress(state, tasks=tasks)
    for number in range(tasks):
        yield number, _Task(step, number)


def _begun(job: _Job, total: Any, items: list[Any]) -> Checkpoint:
    job.scratch.prepare()
    program = job.program.get()
    total = program.first_fold(job.scratch).total() if total is None else total
    readings = [item for item in items if isinstance(item, Reading)]
    # The names of one input would name the wrong ids of another.
    reading = readings[0] if len(readings) == 1 else None
    return Checkpoint(job.scratch.put([program])[0], job.scratch.put([total])[0], reading)


def _outcome(job: _Job, checkpoint: Checkpoint, total: Any, stops: Stops | None) -> Pass | Finished:
    threads = thread_count(job.launcher == this_process())
    outcome = Resuming(checkpoint, job.scratch, threads, stops or Stops.ALL).advance(total)
    if stops is None and isinstance(outcome, Pass) and len(outcome.sources) <= _FEW_SOURCES:
        return Resuming(checkpoint, job.scratch, threads, Stops.NONE).advance(None)
    return outcome


class RunProgram(beam.PTransform):
    """Sources in the global window → one `Progress`.

    Args:
        must_finish: what the rounds do not suffice for, one worker does alone. Otherwise another
            job may have to go on, with `resumed`.
        resumed: where an earlier job ended. The input is then the pipeline.
    """

    def __init__(
        self,
        program: Handle,
        scratch: ScratchFolder,
        *,
        rounds: int = ROUNDS,
        must_finish: bool = True,
        resumed: Progress | None = None,
    ) -> None:
        super().__init__()
        self._program, self._scratch, self._rounds = program, scratch, rounds
        self._must_finish, self._resumed = must_finish, resumed

    def expand(self, sources: Any) -> beam.PCollection:
        pipeline = sources if isinstance(sources, beam.Pipeline) else sources.pipeline
        is_fragile = self._must_finish and not runner_of(pipeline).retries_bundles
        job = _Job(self._program, self._scratch, is_fragile, this_process())
        # So that an input without elements starts the program too.
        begin = beam.Map(lambda _, first: (0, first), self._resumed or 0).with_output_types(_KEYED)
        totals = pipeline | "Impulse" >> beam.Impulse() | "Begin" >> begin
        if not self._resumed:
            read = sources | "Read" >> beam.ParDo(_FirstPassFn(job)).with_output_types(_KEYED)
            totals = (totals, read) | "Join" >> beam.Flatten()
        stops: list[Stops | None] = [Stops.ALL] * self._rounds + [None]
        if self._must_finish:
            stops[-2:] = Stops.AFTER_THIS_LOOP, Stops.NONE
        for number, stop in enumerate(stops, 1):
            advance = beam.FlatMap(_advance, job, stop).with_output_types(_KEYED)
            tasks = totals | f"Gather{number}" >> beam.GroupByKey() | f"Advance{number}" >> advance
            if number < len(stops):
                fold = beam.ParDo(_PassFn(job)).with_output_types(_KEYED)
                totals = tasks | f"Spread{number}" >> beam.GroupByKey() | f"Pass{number}" >> fold
        return tasks | "Progress" >> beam.Values().with_output_types(Progress)
