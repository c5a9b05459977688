"""`stats` and `evaluate`: on Beam for files, and in this process for a matrix in memory."""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from beam_sketch.analysis.evaluation import check_count, evaluation_of
from beam_sketch.analysis.matrix import Matrix
from beam_sketch.analysis.passes import InProcess
from beam_sketch.analysis.statistics import check_error, statistics_of
from beam_sketch.core.blocks import Block, Source, is_text
from beam_sketch.core.errors import OptionError
from beam_sketch.core.hashing import hash_labels
from beam_sketch.core.options import DEFAULT_DELTA, SketchOptions
from beam_sketch.formats.memory import holds_many, sources_of
from beam_sketch.formats.options import ReadOptions
from beam_sketch.result import Sketch, load

DEFAULT_RANK = 20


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

    from beam_sketch.transforms import launch
    from beam_sketch.transforms.passes import BeamEngine, scratch_folder
    from beam_sketch.transforms.read import ReadMatrix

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


def entries_of(sketch: Sketch, shrink: str | float | None) -> Block:
    """The entries of B, with each text id replaced by its hash."""
    table = sketch.to_arrow(shrink=shrink)
    keys = []
    for name in ("row", "col"):
        encoded = table[name].combine_chunks().dictionary_encode()
        ids = encoded.dictionary.to_numpy(zero_copy_only=False)
        keys.append((hash_labels(ids) if is_text(ids) else ids)[encoded.indices.to_numpy()])
    return Block(keys[0], keys[1], table["value"].to_numpy())


def check_target(error: object, delta: float) -> tuple[float | None, float]:
    return None if error is None else check_error(error), SketchOptions.checked(
        1, delta=delta
    ).delta


def stats(
    A: Any,
    *,
    error: float | None = None,
    delta: float = DEFAULT_DELTA,
    beam_flags: Sequence[str] = (),
    **read_options: Any,
) -> dict[str, Any]:
    """The norms and densities of a matrix, as `beam-sketch stats --json` prints them.

    Args:
        A: a file, folder or glob, or a list of them; or a SciPy or NumPy matrix or Arrow table.
        error: also find the samples that `bernstein` needs for this ‖A − B‖₂ / ‖A‖₂.
        delta: the chance that the guaranteed budget may fail.
        beam_flags: Beam's options for reading files, such as `["--runner=FlinkRunner"]`.
        read_options: those of `ReadMatrix`, for files.
    """
    error, delta = check_target(error, delta)
    with open_matrix(A, beam_flags, read_options) as matrix:
        return statistics_of(matrix, error, delta)


def evaluate(
    A: Any,
    sketch: Sketch | str | os.PathLike[str],
    *,
    rank: int = DEFAULT_RANK,
    shrink: str | float | None = None,
    beam_flags: Sequence[str] = (),
    **read_options: Any,
) -> dict[str, Any]:
    """How close a sketch is to its matrix, as `beam-sketch evaluate --json` prints it.

    Args:
        A, beam_flags, read_options: as for `stats`.
        sketch: a `Sketch`, or its folder.
        rank: how many singular vectors the captures use.
        shrink: as for `Sketch.to_scipy`.

    Raises:
        DataError: the sketch is of another matrix.
    """
    rank = check_count("rank", rank)
    sketch = sketch if isinstance(sketch, Sketch) else load(sketch)
    entries = entries_of(sketch, shrink)
    with open_matrix(A, beam_flags, read_options) as matrix:
        return evaluation_of(matrix, sketch.info, entries, rank)
