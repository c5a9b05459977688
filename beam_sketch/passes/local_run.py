"""Runs a program in this process, on every core, on files or on a matrix in memory."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import Any

from beam_sketch.core.blocks import Source
from beam_sketch.core.cores import thread_count
from beam_sketch.core.pass_progress import report_progress
from beam_sketch.files.filesystem import absolute
from beam_sketch.files.scratch import MemoryScratch, Scratch, keeping_scratch
from beam_sketch.files.scratch_folder import scratch_folder
from beam_sketch.inputs.memory import MemoryInput
from beam_sketch.inputs.split_planning import plan_splits
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.passes.folds import Engine, Program, R

# It may put what is large in scratch.
NewProgram = Callable[[Scratch], Program[R]]


def paths_of(A: Any) -> list[str] | None:
    """The files, folders or globs that `A` names; None for a matrix in memory."""
    listed = A if isinstance(A, list | tuple) else [A]
    if listed and all(isinstance(item, str | os.PathLike) for item in listed):
        return [os.fspath(item) for item in listed]
    return None


def read_options_of(keywords: dict[str, Any]) -> ReadOptions:
    if unknown := keywords.keys() - {field.name for field in dataclasses.fields(ReadOptions)}:
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    return ReadOptions(**keywords)


def sources_in_memory(A: Any, options: ReadOptions) -> list[Source]:
    return MemoryInput.of(A, options).sources()


def run_on_sources(new_program: NewProgram[R], sources: Sequence[Source]) -> R:
    scratch = MemoryScratch()
    return Engine(scratch, thread_count()).run(new_program(scratch), sources)


def run_locally(
    new_program: NewProgram[R], A: Any, options: ReadOptions, temp_location: str | None = None
) -> R:
    if (paths := paths_of(A)) is None:
        return run_on_sources(new_program, sources_in_memory(A, options))
    with scratch_folder(temp_location) as scratch, keeping_scratch():
        program, splits = new_program(scratch), plan_splits(list(map(absolute, paths)), options)
        report_progress("planning", size=sum(split.size for split in splits))
        return Engine(scratch, thread_count()).run(program, splits)
