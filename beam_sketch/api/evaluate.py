"""`evaluate`: how close a sketch is to its matrix."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from beam_sketch.api.matrix_input import refuse_dry_run, run_program
from beam_sketch.api.progress import progress_bars
from beam_sketch.api.sketch_result import Sketch, entries_of, load
from beam_sketch.core.errors import DataError, check_count
from beam_sketch.core.normalizations import Normalization, check_normalization
from beam_sketch.core.sketch_part import Info
from beam_sketch.files.scratch import Handle, Scratch
from beam_sketch.inputs.reading import StoredReading
from beam_sketch.measures.evaluation import Evaluation, evaluation_of, why_no_bound
from beam_sketch.measures.matrix import Matrix, Measuring

DEFAULT_RANK = 20


class Evaluated(NamedTuple):
    figures: Evaluation
    passes: int
    why_no_bound: str | None
    reading: StoredReading | None


def _evaluated(info: Info, entries: Handle, rank: int, matrix: Matrix) -> Evaluated:
    figures = evaluation_of(matrix, info, entries, rank)
    return Evaluated(figures, matrix.passes, why_no_bound(matrix, info), matrix.reading)


def evaluate_input(
    A: Any,
    sketch: Sketch,
    rank: int,
    shrink: str | float | None,
    normalize: str | None,
    flags: Sequence[str],
    keywords: dict[str, Any],
) -> Evaluated:
    recorded, kind = sketch.info.get("normalize"), check_normalization(normalize)
    if recorded and kind not in (None, recorded):
        raise DataError(
            f"the sketch is of another matrix: it was made with --normalize {recorded}, and not "
            f"{kind}. Leave out --normalize, and the sketch's own is used."
        )
    entries = entries_of(sketch, shrink)

    def new_program(scratch: Scratch) -> Measuring:
        measure = partial(_evaluated, sketch.info, scratch.put([entries])[0], rank)
        return Measuring(measure, kind or check_normalization(recorded))

    return run_program(new_program, A, flags, keywords)


def evaluate(
    A: Any,
    sketch: Sketch | str | os.PathLike[str],
    *,
    rank: int = DEFAULT_RANK,
    shrink: str | float | None = None,
    normalize: Normalization | None = None,
    progress: bool = False,
    beam_flags: Sequence[str] = (),
    **read_options: Any,
) -> Evaluation:
    """How close a sketch is to its matrix, as `beam-sketch evaluate --json` prints it.

    Args:
        A, progress, beam_flags, read_options: as for `stats`.
        sketch: a `Sketch`, or its folder.
        rank: how many singular vectors the captures use.
        shrink: as for `Sketch.to_scipy`.
        normalize: what was done to A before it was sketched; by default, what the sketch records.

    Raises:
        DataError: the sketch is of another matrix.

    Examples:
        >>> import numpy as np
        >>> import beam_sketch as bs
        >>> A = np.diag([4.0, 2.0, 1.0])
        >>> round(bs.evaluate(A, bs.sketch(A, 2, method="top"), rank=1)["spectral_error"], 3)
        0.25
    """
    rank = check_count("rank", rank)
    refuse_dry_run(beam_flags)
    sketch = sketch if isinstance(sketch, Sketch) else load(sketch)
    with progress_bars(progress):
        return evaluate_input(A, sketch, rank, shrink, normalize, beam_flags, read_options).figures
