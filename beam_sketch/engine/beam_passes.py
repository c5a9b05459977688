"""Runs a program of many passes as one graph.

A graph has no loop, so it holds a fixed number of rounds. In each, one worker advances the program
to its next pass, all workers make that pass, and some add up their totals. Rounds that are left
over only hand on the result. Whatever is large goes through a scratch folder, and only handles
are elements.
"""

from __future__ import annotations

import contextlib
import functools
import secrets
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import GoogleCloudOptions

from beam_sketch.core.blocks import Source
from beam_sketch.core.cores import THIS_PROCESS, thread_count
from beam_sketch.core.errors import DataError
from beam_sketch.engine.fold import FoldFn
from beam_sketch.engine.launch import after_job
from beam_sketch.engine.runners import has_checkpoints, has_one_worker, runner_of
from beam_sketch.files.scratch import Handle
from beam_sketch.files.scratch_folder import FileHandle, ScratchFolder
from beam_sketch.inputs.reading import Reading, reading_of
from beam_sketch.passes.folds import Fold, Pass, add_up, committed, tree_of
from beam_sketch.passes.replay import Checkpoint, Finished, Resuming, Stops

# Flink builds its plan by recursion, and about 60 shuffles overflow its stack.
ROUNDS = 16
# A pass over at most this many sources is not worth another job.
_FEW_SOURCES = 64
# The first pass has a total for each bundle. They are added under this many keys, and then fewer.
_FIRST_SUMS = 1024, 32
_KEYED = beam.typehints.KV[int, Any]

Grouped = tuple[int, Iterable[Any]]
Keyed = Iterator[tuple[int, Any]]


@dataclass(frozen=True)
class Progress:
    """A handle for the `Checkpoint` or, once it `is_finished`, for the result.

    `sources` is their number in the pass that is under way.
    """

    handle: FileHandle
    is_finished: bool = False
    sources: int = 0

    def result(self) -> Any:
        """Publishes it, if the program left that to do."""
        return committed(self.handle.get())


@dataclass(frozen=True)
class _Task:
    """A worker's share of a pass. Its total goes to the key `sum`."""

    step: FileHandle
    sources: FileHandle
    number: int
    sum: int


@dataclass(frozen=True)
class _Total:
    """Totals are added by rising `number`. `parts` lists the handles of those that made this."""

    handle: FileHandle
    number: int
    sources: int = 0
    parts: FileHandle | None = None


@dataclass(frozen=True)
class _Superseded:
    """Deleted after a shuffle, so that no retry of the step that read it comes back for it."""

    handle: FileHandle
    parts: FileHandle | None = None

    def delete(self, scratch: ScratchFolder) -> None:
        with contextlib.suppress(DataError):  # an earlier try has deleted them
            scratch.delete(self.parts.get() if self.parts else ())
        scratch.delete([self.handle])


_Work = Progress | _Task | _Superseded


def pipeline_scratch(pipeline: beam.Pipeline) -> ScratchFolder:
    """A folder under `--temp_location`, which goes at the latest with a local pipeline."""
    scratch = ScratchFolder.under(pipeline.options.view_as(GoogleCloudOptions).temp_location)
    if runner_of(pipeline).is_local:
        after_job(pipeline, scratch.own())
    return scratch


@dataclass(frozen=True)
class _Job:
    """What every step knows.

    Attributes:
        is_fragile: the runner tries nothing twice, so a failure may take the scratch with it.
        may_rewind: a stream's checkpoint may take it back to any round, so none is superseded.
    """

    program: Handle
    scratch: ScratchFolder
    is_fragile: bool
    may_rewind: bool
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


class _FirstPassFn(FoldFn):
    """Gives the total of each bundle."""

    def __init__(self, job: _Job) -> None:
        super().__init__("reading")
        self._job = job

    def _prepare(self) -> Callable[[], Fold]:
        self._job.scratch.prepare()
        return functools.partial(self._job.program.get().first_fold, self._job.scratch)

    def process(
        self,
        source: Source,
        window: Any = beam.DoFn.WindowParam,
        timestamp: Any = beam.DoFn.TimestampParam,
    ) -> Keyed:
        with self._job.guarded():
            yield from self.fold(source, window, timestamp, self._prepare)
            if reading := reading_of([source]):
                yield 0, reading

    def results(self, folds: list[Fold]) -> Keyed:
        total = add_up(folds.pop().total() for _ in range(len(folds)))
        yield 0, _Total(self._job.scratch.put([total])[0], secrets.randbits(60))

    def finish_bundle(self) -> Iterator[Any]:
        with self._job.guarded():
            yield from super().finish_bundle()


def _rekeyed(keyed: tuple[int, Any], keys: int) -> tuple[int, Any]:
    item = keyed[1]
    return item.number % keys if isinstance(item, _Total) else 0, item


def _make_pass(item: _Work, job: _Job) -> Keyed:
    with job.guarded():
        if isinstance(item, _Task):
            step = replace(item.step.get(), sources=item.sources.get())
            total = step.total(thread_count(job.launcher), is_one_task=True)
            yield item.sum, _Total(job.scratch.put([total])[0], item.number, len(step.sources))
        elif isinstance(item, _Superseded):
            item.delete(job.scratch)
        else:
            yield 0, item


def _totals_in(items: list[Any]) -> list[_Total]:
    return sorted((one for one in items if isinstance(one, _Total)), key=lambda one: one.number)


def _add(keyed: Grouped, job: _Job) -> Keyed:
    items = list(keyed[1])
    yield from ((0, item) for item in items if not isinstance(item, _Total))
    totals = _totals_in(items)
    if len(totals) > 1:
        with job.guarded():
            handles = [total.handle for total in totals]
            handle, parts = job.scratch.put([add_up(one.get() for one in handles), handles])
        totals = [_Total(handle, totals[0].number, sum(one.sources for one in totals), parts)]
    yield from ((0, total) for total in totals)


def _advance(keyed: Grouped, job: _Job, stops: Stops | None) -> Iterator[_Work]:
    """Takes the totals of a pass. Without `stops` it is the last round, which may stay open."""
    items = list(keyed[1])
    progress = next((item for item in items if isinstance(item, Progress)), None)
    if progress and progress.is_finished:
        yield progress
        return
    with job.guarded():
        totals = _totals_in(items)
        total = add_up(one.handle.get() for one in totals) if totals else None
        if not progress:
            checkpoint, total = _begun(job, total, items), None
        elif sum(one.sources for one in totals) == progress.sources:
            checkpoint = progress.handle.get()
        else:
            raise DataError("the runner lost or repeated a part of the matrix. Run again.")
        outcome = _outcome(job, checkpoint, total, stops)
        if isinstance(outcome, Finished):
            yield Progress(job.scratch.put([outcome.result])[0], is_finished=True)
        elif stops is None:
            yield Progress(job.scratch.put([checkpoint])[0])
        else:
            yield from _tasks(job.scratch, checkpoint, outcome)
            # What the job began with stays: a runner that has lost a worker goes back to it.
            if progress and totals and not job.may_rewind:
                yield _Superseded(progress.handle)
                yield from (_Superseded(one.handle, one.parts) for one in totals)


def _begin(_: bytes, job: _Job, resumed: Progress | None) -> tuple[int, Progress | int]:
    """So that an input without elements starts the program too."""
    job.scratch.remove_abandoned()
    return 0, resumed or 0


def _begun(job: _Job, total: Any, items: list[Any]) -> Checkpoint:
    job.scratch.prepare()
    program = job.program.get()
    total = program.first_fold(job.scratch).total() if total is None else total
    readings = [item for item in items if isinstance(item, Reading)]
    # The names of one input would name the wrong ids of another.
    reading = readings[0] if len(readings) == 1 else None
    kept_program, kept_total = job.scratch.put([program, total])
    return Checkpoint(kept_program, kept_total, reading)


def _outcome(job: _Job, checkpoint: Checkpoint, total: Any, stops: Stops | None) -> Pass | Finished:
    threads = thread_count(job.launcher)
    outcome = Resuming(checkpoint, job.scratch, threads, stops or Stops.ALL).advance(total)
    if stops is None and isinstance(outcome, Pass) and len(outcome.sources) <= _FEW_SOURCES:
        return Resuming(checkpoint, job.scratch, threads, Stops.NONE).advance(None)
    return outcome


def _tasks(scratch: ScratchFolder, checkpoint: Checkpoint, step: Pass) -> Iterator[_Work]:
    sources, (per_task, per_sum) = step.sources, tree_of(len(step.sources))
    shares = (sources[first : first + per_task] for first in range(0, len(sources), per_task))
    state, common, *handles = scratch.put([checkpoint, replace(step, sources=()), *shares])
    yield Progress(state, sources=len(sources))
    for number, handle in enumerate(handles):
        yield _Task(common, handle, number, number // per_sum)


def _added(totals: beam.PCollection, label: str, job: _Job) -> beam.PCollection:
    add = beam.FlatMap(_add, job).with_output_types(_KEYED)
    return totals | f"Before{label}" >> beam.GroupByKey() | label >> add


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
        rounds: int | None = None,
        must_finish: bool = True,
        resumed: Progress | None = None,
    ) -> None:
        super().__init__()
        self._program, self._scratch = program, scratch
        self._rounds, self._must_finish, self._resumed = rounds or ROUNDS, must_finish, resumed

    def expand(self, sources: Any) -> beam.PCollection:
        pipeline = sources if isinstance(sources, beam.Pipeline) else sources.pipeline
        is_fragile = self._must_finish and not runner_of(pipeline).retries_bundles
        job = _Job(
            self._program, self._scratch, is_fragile, has_checkpoints(pipeline), THIS_PROCESS
        )
        stops: list[Stops | None] = [Stops.ALL] * self._rounds + [None]
        if has_one_worker(pipeline):  # its threads make the passes sooner than rounds would
            stops = [Stops.NONE]
        elif self._must_finish:
            stops[-2:] = Stops.AFTER_THIS_LOOP, Stops.NONE

        begin = beam.Map(_begin, job, self._resumed).with_output_types(_KEYED)
        items = pipeline | "Impulse" >> beam.Impulse() | "Begin" >> begin
        if not self._resumed:
            totals = sources | "Read" >> beam.ParDo(_FirstPassFn(job)).with_output_types(_KEYED)
            for keys in _FIRST_SUMS if len(stops) > 1 else ():
                totals |= f"Key{keys}" >> beam.Map(_rekeyed, keys).with_output_types(_KEYED)
                totals = _added(totals, f"AddUnder{keys}", job)
            items = (items, totals) | "Join" >> beam.Flatten()
        for number, stop in enumerate(stops, 1):
            advance = beam.FlatMap(_advance, job, stop).with_output_types(Any)
            work = items | f"Gather{number}" >> beam.GroupByKey() | f"Advance{number}" >> advance
            if number < len(stops):
                # Flink deals a reshuffle out in turn. By key, one worker would get more.
                work |= f"Spread{number}" >> beam.Reshuffle()
                make = beam.FlatMap(_make_pass, job).with_output_types(_KEYED)
                items = _added(work | f"Pass{number}" >> make, f"Add{number}", job)
        return work
