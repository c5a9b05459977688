"""The matrix that a function was given: files, which Beam reads, or one in memory."""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from beam_sketch.core.blocks import Source
from beam_sketch.core.errors import OptionError
from beam_sketch.spectral.matrix import Matrix
from beam_sketch.spectral.passes import InProcess
from beam_sketch.tables.memory_entries import holds_many, sources_of
from beam_sketch.tables.read_options import ReadOptions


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
    if options != ReadOptions():
        raise OptionError("input options describe files. Leave them out for a matrix in memory.")
    return list(sources_of(A if holds_many(A) else np.asarray(A)))


@contextlib.contextmanager
def open_matrix(A: Any, beam_flags: Sequence[str], keywords: dict[str, Any]) -> Iterator[Matrix]:
    options = read_options_of(keywords)
    if (paths := paths_of(A)) is None:
        yield Matrix(InProcess(), sources_in_memory(A, options))
        return
    from apache_beam.options.pipeline_options import GoogleCloudOptions

    from beam_sketch.engine import launch
    from beam_sketch.engine.beam_passes import BeamEngine, scratch_folder
    from beam_sketch.transforms.read_matrix import ReadMatrix

    if isinstance(beam_flags, str):
        raise OptionError(f"beam_flags is a list of words, such as {beam_flags.split()}.")
    read, flags = ReadMatrix(paths, **keywords), list(beam_flags)
    beam_options = launch.pipeline_options(flags)
    if launch.only_builds_graph(beam_options):
        raise OptionError(
            "each job here depends on the result of the last, so there is no one graph to build. "
            "Leave out --dry_run and --template_location."
        )
    with scratch_folder(beam_options.view_as(GoogleCloudOptions).temp_location) as scratch:
        # A runner writes into its options, so each job gets new ones.
        engine = BeamEngine(
            lambda: launch.running_pipeline(launch.pipeline_options(flags)), scratch
        )
        yield Matrix(engine, engine.splits(read))
