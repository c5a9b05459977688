"""`stats`: the norms and densities of a matrix, and the budget for an error."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from beam_sketch.api.matrix_input import refuse_dry_run, run_program
from beam_sketch.api.progress import progress_bars
from beam_sketch.core.normalizations import Normalization, check_normalization
from beam_sketch.inputs.reading import StoredReading
from beam_sketch.measures.matrix import Matrix, Measuring
from beam_sketch.measures.statistics import Statistics, check_error, statistics_of
from beam_sketch.sketching.options import DEFAULT_DELTA, SketchOptions


class Described(NamedTuple):
    figures: Statistics
    passes: int
    identical_records: int
    reading: StoredReading | None


def _described(error: float | None, delta: float, matrix: Matrix) -> Described:
    return Described(
        statistics_of(matrix, error, delta), matrix.passes, matrix.identical, matrix.reading
    )


def describe_input(
    A: Any,
    error: float | None,
    delta: float,
    normalize: str | None,
    flags: Sequence[str],
    keywords: dict[str, Any],
) -> Described:
    error = None if error is None else check_error(error)
    measure = partial(_described, error, SketchOptions.checked(1, delta=delta).delta)
    program = Measuring(measure, check_normalization(normalize))
    refuse_dry_run(flags)
    return run_program(lambda _: program, A, flags, keywords)


def stats(
    A: Any,
    *,
    error: float | None = None,
    delta: float = DEFAULT_DELTA,
    normalize: Normalization | None = None,
    progress: bool = False,
    beam_flags: Sequence[str] = (),
    **read_options: Any,
) -> Statistics:
    """The norms and densities of a matrix, as `beam-sketch stats --json` prints them.

    Args:
        A: a file, folder or glob, or a list of them; or a SciPy or NumPy matrix or Arrow table.
        error: also find the samples that `bernstein` needs for this ‖A − B‖₂ / ‖A‖₂.
        delta: the chance that the guaranteed budget may fail.
        normalize: describe the matrix after "log1p", "lognorm" or "tfidf".
        progress: show a bar for each pass, on standard error.
        beam_flags: Beam's options, for files. With a runner, as in `["--runner=FlinkRunner"]`,
            the passes are a Beam job. Without one they run in this process, on every core.
        read_options: those of `ReadMatrix`, for files.

    Examples:
        >>> import numpy as np
        >>> import beam_sketch as bs
        >>> bs.stats(np.diag([4.0, 2.0, 1.0]))["entries"]
        3
    """
    with progress_bars(progress):
        return describe_input(A, error, delta, normalize, beam_flags, read_options).figures
