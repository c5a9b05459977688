"""Sketches a matrix that fits in memory, without Beam."""

import warnings
from typing import Any

import numpy as np

from beam_sketch.api.sketch_result import Sketch, from_parts
from beam_sketch.sampling.algorithm import sketch_sources
from beam_sketch.sampling.finish import IDENTICAL_RECORDS_ADVICE
from beam_sketch.sampling.plan import plan_one_pass
from beam_sketch.sampling.sketch_options import DEFAULT_DELTA, SketchOptions
from beam_sketch.store.norms_file import load_norms, mismatch_advice
from beam_sketch.tables.memory_entries import holds_many, sources_of


def sketch(
    A: Any,
    samples: int | float | str,
    *,
    method: str = "bernstein",
    delta: float = DEFAULT_DELTA,
    seed: int | None = None,
    replace: bool | None = None,
    trim: float | None = None,
    row_norms: Any = None,
    sum_duplicates: bool = False,
) -> Sketch:
    """Sketches a SciPy or NumPy matrix, or an Arrow table of entries.

    The options are those of `SketchMatrix`, and the same seed gives the same sketch.
    """
    options = SketchOptions.checked(
        samples,
        method=method,
        delta=delta,
        seed=seed,
        replace=replace,
        trim=trim,
        has_row_norms=row_norms is not None,
        sum_duplicates=sum_duplicates,
    )
    norms = None if row_norms is None else load_norms(row_norms)
    plan = None if norms is None else plan_one_pass(options, norms)
    sources = list(sources_of(A if holds_many(A) else np.asarray(A)))
    parts = sketch_sources(sources, options, plan)
    if norms is not None and (advice := mismatch_advice(norms, next(parts[0].blocks()))):
        warnings.warn(advice, stacklevel=2)
    result = from_parts(parts)
    if result.info["identical_records"]:
        warnings.warn(IDENTICAL_RECORDS_ADVICE, stacklevel=2)
    return result
