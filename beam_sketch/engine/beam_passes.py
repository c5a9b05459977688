"""Runs folds as Beam jobs, one after another, for an algorithm that iterates.

Whatever is large goes through a scratch folder, and only tickets for it are elements or part
of a graph: a DoFn is compressed with bzip2 on submission, and runners limit an element's size.
"""

from __future__ import annotations

import contextlib
import functools
import operator
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO

import apache_beam as beam

from beam_sketch.core.blocks import Source
from beam_sketch.core.errors import DataError
from beam_sketch.engine.coders import CompactCoder
from beam_sketch.engine.fold import FoldFn
from beam_sketch.files import filesystem

_SHARE_A_FOLDER = "Give --temp_location a folder that this machine and every worker can reach."


@dataclass(frozen=True)
class Ticket:
    path: str
    start: int = 0
    size: int = -1

    def get(self) -> Any:
        try:
            with filesystem.open_read(self.path) as file:
                file.seek(self.start)
                return CompactCoder().decode(file.read(self.size))
        except FileNotFoundError:
            raise DataError(f"the scratch file {self.path} is missing. {_SHARE_A_FOLDER}") from None


@dataclass(frozen=True)
class Scratch:
    """Every file gets a new name, so a retried bundle overwrites nothing."""

    folder: str

    def new_path(self) -> str:
        return filesystem.join(self.folder, uuid.uuid4().hex)

    def put(self, things: Sequence[Any]) -> list[Ticket]:
        path, tickets, start = self.new_path(), [], 0
        with _create(path) as file:
            for thing in things:
                data = CompactCoder().encode(thing)
                file.write(data)
                tickets.append(Ticket(path, start, len(data)))
                start += len(data)
        return tickets


def _create(path: str) -> BinaryIO:
    if filesystem.is_remote(path):
        return filesystem.beam_filesystems().create(path, compression_type="uncompressed")
    return open(path, "wb")


@contextlib.contextmanager
def scratch_folder(parent: str | None) -> Iterator[Scratch]:
    """A new folder in `parent`, or among the system's temporary files, for as long as needed."""
    if parent and filesystem.is_remote(parent):
        folder = filesystem.join(parent, f"beam-sketch-{uuid.uuid4().hex}")
        try:
            yield Scratch(folder)
        finally:
            with contextlib.suppress(OSError):
                filesystem.beam_filesystems().delete([folder + "/"])
        return
    if parent:
        os.makedirs(parent, exist_ok=True)
    folder = os.path.abspath(tempfile.mkdtemp(prefix="beam-sketch-", dir=parent or None))
    try:
        yield Scratch(folder)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _add(totals: Iterable[Any]) -> Any:
    return functools.reduce(operator.add, totals)


class _PassFn(FoldFn):
    """Numbers of sources → a ticket for the total of each bundle."""

    def __init__(self, name: str, job: Ticket, scratch: Scratch) -> None:
        super().__init__(name)
        self._job, self._scratch = job, scratch

    def setup(self) -> None:
        self._sources, self._new_fold = self._job.get()

    def teardown(self) -> None:
        # Beam's own objects outlive the job, and would keep the iterates alive.
        self._sources = self._new_fold = None

    def process(
        self,
        keyed: tuple[int, Any],
        window: Any = beam.DoFn.WindowParam,
        timestamp: Any = beam.DoFn.TimestampParam,
    ) -> Iterator[Ticket]:
        yield from self.fold(self._sources[keyed[0]], window, timestamp, lambda: self._new_fold)

    def results(self, folders: list[Any]) -> Iterator[Ticket]:
        total = _add(folders.pop().total() for _ in range(len(folders)))
        yield from self._scratch.put([total])


def _add_behind(tickets: Iterable[Ticket | None], scratch: Scratch) -> Ticket | None:
    given = [ticket for ticket in tickets if ticket]
    if len(given) > 1:
        given = scratch.put([_add(ticket.get() for ticket in given)])
    return given[0] if given else None


def _numbers(_: bytes, count: int) -> Iterator[tuple[int, None]]:
    return ((number, None) for number in range(count))


def _hand_over(result: Any, path: str) -> None:
    with filesystem.replacing(path) as file:
        file.write(CompactCoder().encode(result))


@dataclass(frozen=True)
class BeamEngine:
    """`running` gives a pipeline that runs, to its end, when its block closes."""

    running: Callable[[], contextlib.AbstractContextManager[beam.Pipeline]]
    shelf: Scratch

    def _result_of(self, build: Callable[[beam.Pipeline], beam.PCollection]) -> Any:
        path = self.shelf.new_path()
        with self.running() as pipeline:
            build(pipeline) | "HandOver" >> beam.Map(_hand_over, path)
        return Ticket(path).get()

    def splits(self, read: beam.PTransform) -> list[Source]:
        return self._result_of(lambda pipeline: pipeline | read | beam.combiners.ToList())

    def fold(self, name: str, sources: Sequence[Any], new_fold: Callable[[], Any]) -> Any:
        if not sources:
            return new_fold().total()
        (job,) = self.shelf.put([(sources, new_fold)])
        total = self._result_of(
            lambda pipeline: (
                pipeline
                | beam.Impulse()
                | "Number" >> beam.FlatMap(_numbers, len(sources))
                | "Spread" >> beam.GroupByKey()
                | "Fold" >> beam.ParDo(_PassFn(name, job, self.shelf))
                | "Add" >> beam.CombineGlobally(_add_behind, self.shelf).without_defaults()
            )
        )
        try:
            return total.get()
        finally:
            filesystem.delete(job.path)
            filesystem.delete(total.path)
