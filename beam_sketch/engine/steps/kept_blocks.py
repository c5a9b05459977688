"""Lets blocks wait on disk between two passes, where the runner would hold them in memory."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import GoogleCloudOptions

from beam_sketch.core.blocks import Block, Source
from beam_sketch.engine.launch import after_job
from beam_sketch.engine.monitor import count
from beam_sketch.engine.runners import runner_of
from beam_sketch.files.filesystem import is_remote
from beam_sketch.files.scratch import SCRATCH_VARIABLE
from beam_sketch.files.scratch_folder import FileHandle, ScratchFolder

# What each worker leaves to the runner, so that a small job touches no disk.
_BYTES_IN_MEMORY = 16 << 20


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


class KeptBlocks:
    """The two ends of one use of scratch. Both do nothing on a runner that spills by itself."""

    def __init__(self, pipeline: beam.Pipeline) -> None:
        self._pipeline = pipeline
        self._scratch: ScratchFolder | None = None

    def keep(self, sources: beam.PCollection) -> beam.PCollection:
        is_off = os.environ.get(SCRATCH_VARIABLE) == "off"
        if is_off or not runner_of(self._pipeline).shuffles_in_memory:
            return sources
        parent = self._pipeline.options.view_as(GoogleCloudOptions).temp_location
        # A bucket is named for BigQuery's sake, and every worker is on this machine.
        self._scratch = ScratchFolder.under(None if parent and is_remote(parent) else parent)
        after_job(self._pipeline, self._scratch.own())
        return sources | "Keep" >> beam.ParDo(_KeepFn(self._scratch)).with_output_types(Source)

    def release_after(self, results: beam.PCollection) -> None:
        """Once all the `results` are there, nothing reads the blocks any more."""
        if (scratch := self._scratch) is not None:
            (
                results
                | "Done" >> beam.Map(lambda _: (0, 0)).with_output_types(tuple[int, int])
                | "AllWindows" >> beam.WindowInto(beam.window.GlobalWindows())
                | "AllDone" >> beam.GroupByKey()
                | "Release" >> beam.Map(lambda _: scratch.remove())
            )
