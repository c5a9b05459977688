"""`sketch`: from files, or a matrix in memory, to a `Sketch`."""

import warnings
from collections.abc import Sequence
from typing import Any

from beam_sketch.api.matrix_input import asks_for_beam, checked_flags, refuse_dry_run
from beam_sketch.api.progress import progress_bars
from beam_sketch.api.sketch_result import Sketch, from_parts, load
from beam_sketch.core.errors import OptionError
from beam_sketch.core.normalizations import Normalization
from beam_sketch.core.norms import Norms
from beam_sketch.files import filesystem
from beam_sketch.files.scratch_folder import scratch_folder
from beam_sketch.inputs.memory import MemoryInput
from beam_sketch.inputs.norms_file import load_norms, mismatch_advice
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.passes.local_run import paths_of, read_options_of
from beam_sketch.sketching.derived.refinement import warnings_of
from beam_sketch.sketching.options import DEFAULT_DELTA, MethodName, SketchOptions
from beam_sketch.sketching.plan import plan_one_pass
from beam_sketch.sketching.whole_sketch import whole_sketch


def _of_memory(A: Any, options: SketchOptions, norms: Norms | None, said: ReadOptions) -> Sketch:
    given = MemoryInput.of(A, said)
    plan = None if norms is None else plan_one_pass(options, norms)
    parts = whole_sketch(given.entries(), options, plan)
    if said.transpose or any(given.reading.axis_names):
        info = {**parts[0].info, "input": given.reading.as_dict()}
        parts[0] = parts[0].changed(info=info, names=given.reading.axis_names)
    return from_parts(parts)


def _of_files(
    paths: list[str], read_options: dict[str, Any], settings: dict[str, Any], flags: list[str]
) -> Sketch:
    """The command's job, into scratch."""
    from apache_beam.options.pipeline_options import GoogleCloudOptions

    from beam_sketch.engine import launch
    from beam_sketch.transforms.read_matrix import ReadMatrix
    from beam_sketch.transforms.sketch_matrix import SketchMatrix
    from beam_sketch.transforms.write_sketch import WriteSketch

    options = launch.pipeline_options(flags)
    with scratch_folder(options.view_as(GoogleCloudOptions).temp_location) as scratch:
        folder = filesystem.join(scratch.folder, "sketch")
        with launch.running_pipeline(options) as pipeline:
            entries = pipeline | ReadMatrix(paths, **read_options)
            entries | SketchMatrix(**settings) | WriteSketch(folder)
        result = load(folder)
    result._folder = None
    return result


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
    keep_symmetry: bool = False,
    progress: bool = False,
    beam_flags: Sequence[str] = (),
    **read_options: Any,
) -> Sketch:
    """A sketch of a matrix of any size. The same seed gives the sketch that a pipeline gives.

    The options down to `keep_symmetry` are those of `SketchMatrix`.

    Args:
        A: files, folders or globs, which a Beam job reads; or a SciPy or NumPy matrix, a frame,
            an AnnData, an Arrow table or a list of entries, which need no Beam.
        progress: show a bar for each pass, on standard error.
        beam_flags: Beam's options, for files, as in `["--runner=FlinkRunner"]`. The default is
            a job in this process.
        read_options: those of `ReadMatrix`. A matrix in memory takes `transpose`, `columns`,
            `layer` and `feature_type`.

    Examples:
        >>> import numpy as np
        >>> import beam_sketch as bs
        >>> A = np.random.default_rng(0).poisson(3.0, (100, 2000))
        >>> bs.sketch(A, 20_000, method="balanced", seed=7).to_scipy().nnz
        20000
    """
    settings: dict[str, Any] = {
        "samples": samples,
        "error": error,
        "method": method,
        "delta": delta,
        "seed": seed,
        "replace": replace,
        "trim": trim,
        "sum_duplicates": sum_duplicates,
        "normalize": normalize,
        "compact": compact,
        "keep_symmetry": keep_symmetry,
    }
    options = SketchOptions.checked(**settings, has_row_norms=row_norms is not None)
    said, flags = read_options_of(read_options), checked_flags(beam_flags)
    refuse_dry_run(flags)
    if isinstance(A, Sketch):
        raise OptionError("A is a sketch already. To make it smaller, use merge([A], samples).")
    norms = None if row_norms is None else load_norms(row_norms)
    with progress_bars(progress):
        if (paths := paths_of(A)) is not None:
            result = _of_files(paths, read_options, {**settings, "row_norms": row_norms}, flags)
        elif asks_for_beam(flags):
            raise OptionError(
                "beam_flags ask for a runner, but a matrix in memory is sketched in this process. "
                "For a job, save it and pass its path, or apply SketchMatrix in a pipeline."
            )
        else:
            result = _of_memory(A, options, norms, said)
    mismatch = None if norms is None else mismatch_advice(norms, result._whole.held_block())
    for advice in filter(None, [mismatch, *warnings_of(result.info)]):
        warnings.warn(advice, stacklevel=2)
    return result
