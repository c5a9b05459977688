"""On one machine, what a second pass needs waits on disk: blocks, and the text that was parsed."""

from __future__ import annotations

import contextlib
import os
import uuid
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import GoogleCloudOptions, PortableOptions

from beam_sketch.core.blocks import Block, Source
from beam_sketch.engine.launch import after_job, is_own_job
from beam_sketch.engine.monitor import count
from beam_sketch.engine.runners import runner_of
from beam_sketch.files.filesystem import is_remote
from beam_sketch.files.scratch import SCRATCH_VARIABLE, keeping_scratch
from beam_sketch.files.scratch_folder import FileHandle, ScratchFolder

# What each worker leaves to the runner, so that a small job touches no disk.
_BYTES_IN_MEMORY = 16 << 20
# The launcher's holds on the cache of parsed text, which a step of the job lets go.
_holds: dict[str, contextlib.ExitStack] = {}


class _KeptBlock(Source):
    """Travels as its handle. A step that is fused with the writer gets the block itself."""

    def __init__(self, handle: FileHandle, block: Block | None = None) -> None:
        self._handle, self._block = handle, block

    def __reduce__(self) -> tuple[Any, ...]:
        return _KeptBlock, (self._handle,)

    def blocks(self, rows_only: bool = False) -> Iterator[Block]:
        yield self._handle.get() if self._block is None else self._block


class _KeepFn(beam.DoFn):
    def __init__(self, scratch: ScratchFolder) -> None:
        self._scratch, self._room = scratch, _BYTES_IN_MEMORY

    def process(self, source: Source) -> Iterator[Source]:
        if isinstance(source, Block):
            self._room -= source.nbytes
            if self._room < 0:
                self._scratch.prepare()  # a pipeline may be run again
                (handle,) = self._scratch.put([source])
                count("scratch_bytes", handle.end - handle.start)
                source = _KeptBlock(handle, source)
        yield source


def _release(_: Any, scratch: ScratchFolder | None, hold: str) -> None:
    if scratch is not None:
        scratch.remove()
    _holds.pop(hold, contextlib.ExitStack()).close()


def _is_on_this_machine(pipeline: beam.Pipeline) -> bool:
    environment = pipeline.options.view_as(PortableOptions).environment_type
    return runner_of(pipeline).is_local and environment in (None, "LOOPBACK")


class BetweenPasses:
    """`keep` the input of two passes, and `release_after` their results.

    A local runner would hold the blocks in memory. On a cluster both do nothing.
    """

    def __init__(self) -> None:
        self._scratch: ScratchFolder | None = None
        self._hold = ""

    def keep(self, sources: beam.PCollection) -> beam.PCollection:
        pipeline = sources.pipeline
        is_off = os.environ.get(SCRATCH_VARIABLE) == "off"
        if is_off or is_own_job(pipeline) or not _is_on_this_machine(pipeline):
            return sources  # our own jobs read splits, and hold the cache themselves
        self._hold = hold = uuid.uuid4().hex
        _holds[hold] = contextlib.ExitStack()
        _holds[hold].enter_context(keeping_scratch())
        after_job(pipeline, lambda: _release(None, None, hold))
        parent = pipeline.options.view_as(GoogleCloudOptions).temp_location
        # A bucket is named for BigQuery's sake, and every worker is on this machine.
        self._scratch = ScratchFolder.under(None if parent and is_remote(parent) else parent)
        after_job(pipeline, self._scratch.own())
        return sources | "Keep" >> beam.ParDo(_KeepFn(self._scratch)).with_output_types(Source)

    def release_after(self, results: beam.PCollection) -> None:
        if self._scratch is not None:
            (
                results
                | "Done" >> beam.Map(lambda _: (0, 0)).with_output_types(tuple[int, int])
                | "AllWindows" >> beam.WindowInto(beam.window.GlobalWindows())
                | "AllDone" >> beam.GroupByKey()
                | "Release" >> beam.Map(_release, self._scratch, self._hold)
            )
