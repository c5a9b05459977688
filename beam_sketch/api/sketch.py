"""Sketches a matrix that fits in memory, without Beam."""

import warnings
from collections.abc import Sequence
from typing import Any

from beam_sketch.api.sketch_result import Sketch, from_parts
from beam_sketch.core.errors import OptionError
from beam_sketch.core.normalizations import Normalization
from beam_sketch.inputs.memory import MemoryInput
from beam_sketch.inputs.norms_file import load_norms, mismatch_advice
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.sketching.derived.refinement import warnings_of
from beam_sketch.sketching.options import DEFAULT_DELTA, MethodName, SketchOptions
from beam_sketch.sketching.plan import plan_one_pass
from beam_sketch.sketching.whole_sketch import whole_sketch


def sketch(
    A: Any,
    samples: int | float | str | None = None,
    *,
    error: float | None = None,
    method: MethodName | None = None,
    delta: float = DEFAULT_DELTA,
    seed: int | None = None,
    replace: bool | None = None,
    trim: float | None = None,
    row_norms: Any = None,
    sum_duplicates: bool = False,
    normalize: Normalization | None = None,
    compact: bool = False,
    columns: str | Sequence[str | int] | None = None,
    transpose: bool = False,
    layer: str | None = None,
    feature_type: str | None = None,
) -> Sketch:
    """Sketches a SciPy or NumPy matrix, a frame, an AnnData, an Arrow table or a list of entries.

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
        error=error,
        compact=compact,
        normalize=normalize,
    )
    if isinstance(A, Sketch):
        raise OptionError("A is a sketch already. To make it smaller, use merge([A], samples).")
    norms = None if row_norms is None else load_norms(row_norms)
    plan = None if norms is None else plan_one_pass(options, norms)
    said = ReadOptions(
        columns=columns,  # type: ignore[arg-type]
        transpose=transpose or None,
        layer=layer,
        feature_type=feature_type,
    )
    given = MemoryInput.of(A, said)
    parts = whole_sketch(given.entries(), options, plan)
    if transpose or any(given.reading.axis_names):
        info = {**parts[0].info, "input": given.reading.as_dict()}
        parts[0] = parts[0].changed(info=info, names=given.reading.axis_names)
    result = from_parts(parts)
    mismatch = None if norms is None else mismatch_advice(norms, parts[0].held_block())
    for advice in filter(None, [mismatch, *warnings_of(result.info)]):
        warnings.warn(advice, stacklevel=2)
    return result
