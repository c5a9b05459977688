"""`stats`: on Beam for files, and in this process for a matrix in memory."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from beam_sketch.api.matrix_input import open_matrix
from beam_sketch.quality.statistics import check_error, statistics_of
from beam_sketch.sampling.sketch_options import DEFAULT_DELTA, SketchOptions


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
