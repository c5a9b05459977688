"""`pca`: from files, or a matrix in memory, to a `Model`."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from beam_sketch.api.matrix_input import checked_flags, only_builds_graph, run_program
from beam_sketch.api.progress import progress_bars
from beam_sketch.components.doubts import doubts_of_fit, of_a_sketch
from beam_sketch.components.fit import Fitting
from beam_sketch.components.model import Model
from beam_sketch.components.options import DEFAULT_RANK, FitOptions
from beam_sketch.components.preparation import Preparation, RowList
from beam_sketch.components.projection import Destination
from beam_sketch.core.normalizations import Normalization
from beam_sketch.files.filesystem import absolute
from beam_sketch.files.scratch import Scratch
from beam_sketch.store import commit
from beam_sketch.store.manifest import MODEL, Kind

if TYPE_CHECKING:
    from beam_sketch.api.sketch_result import Sketch

Path = str | os.PathLike[str]


@contextlib.contextmanager
def writing(
    output: Path | None, kind: Kind, overwrite: bool, flags: Sequence[str]
) -> Iterator[Destination | None]:
    """Claims the folder, if there is one and the job will run."""
    to = None if output is None else Destination(absolute(output), overwrite)
    if to is None or only_builds_graph(flags):
        yield to
        return
    with commit.writing(to.folder, kind, overwrite):
        yield to


def fit(
    A: Any,
    options: FitOptions,
    preparation: Preparation,
    sketch: Sketch | Path | None = None,
    output: Path | None = None,
    overwrite: bool = False,
    beam_flags: Sequence[str] = (),
    keywords: dict[str, Any] | None = None,
) -> tuple[Model, list[str]]:
    """The model, and what to warn of."""
    flags, entries, said = checked_flags(beam_flags), None, []
    if sketch is not None:
        # Only now, since it loads SciPy.
        from beam_sketch.api.sketch_result import Sketch, entries_of, load

        sketch = sketch if isinstance(sketch, Sketch) else load(sketch)
        entries, said = entries_of(sketch, None), list(of_a_sketch(sketch.info, options.normalize))
    with writing(output, MODEL, overwrite, flags) as to:

        def new_program(scratch: Scratch) -> Fitting:
            start = None if entries is None else scratch.put([entries])[0]
            return Fitting(options, to, start, preparation=preparation)

        model = run_program(new_program, A, flags, keywords or {})
    return model, (said + doubts_of_fit(model.info) if model else [])


def pca(
    A: Any,
    rank: int = DEFAULT_RANK,
    *,
    center: bool = True,
    normalize: Normalization | None = None,
    keep_empty: bool = False,
    min_columns: int | None = None,
    top_rows: int | None = None,
    keep_rows: RowList | None = None,
    scale: bool = False,
    clip: float | None = None,
    sketch: Sketch | Path | None = None,
    passes: int | None = None,
    seed: int | None = None,
    output: Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
    beam_flags: Sequence[str] = (),
    **read_options: Any,
) -> Model:
    """The principal components of a matrix of any size, with a vector for every row and column.

    Rows are features and columns are observations. The records of a cell are added up. Then
    `normalize` and the options down to `clip` apply in their order, and the model keeps them.

    Examples:
        >>> from beam_sketch import pca
        >>> pca([[1.0, 2, 3], [2, 4, 6]], 1).explained_variance_ratio.round(6).tolist()
        [1.0]

    Args:
        A: files, folders or globs; or a SciPy or NumPy matrix, a frame, an AnnData, an Arrow table
            or a list of entries.
        rank: how many components. There are fewer, with a warning, if the matrix has no more.
        center: subtract the mean column.
        normalize: "log1p", "lognorm" or "tfidf".
        keep_empty: count columns with no entry as observations, and give them a vector.
        min_columns: keep the rows that have an entry in at least this many columns.
        top_rows: keep this many of the most variable rows: under "lognorm" those of scanpy's
            default `highly_variable_genes`, and otherwise those of the largest variance.
        keep_rows: keep the rows of these ids or names, or of a file with one on each line.
        scale: give each row unit variance. The matrix stays sparse.
        clip: bound the scaled values, in standard deviations.
        sketch: a `Sketch` of A, or its folder, to start from. It saves about one pass.
        passes: the most Krylov passes (50). They end sooner once the components have settled.
        seed: of the random start. Without one, the start is that of seed 0.
        output: a folder for the model. The columns' vectors then need not fit in memory.
        overwrite: replace a model there, once the new one is whole.
        progress: show a bar for each pass, on standard error.
        beam_flags: Beam's options, to run on files as a job, as in `["--runner=FlinkRunner"]`.
        read_options: those of `ReadMatrix`. A matrix in memory takes `transpose`, `columns`,
            `layer` and `feature_type`.
    """
    options = FitOptions.checked(rank, center, normalize, passes, seed)
    preparation = Preparation.checked(keep_empty, min_columns, top_rows, keep_rows, scale, clip)
    keywords = read_options if output is None else {"exclude": output, **read_options}
    with progress_bars(progress):
        model, said = fit(A, options, preparation, sketch, output, overwrite, beam_flags, keywords)
    for message in said:
        warnings.warn(message, stacklevel=2)
    return model
