"""`pca`: from files, or a matrix in memory, to a `Model`."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from beam_sketch.api.evaluate import entries_of
from beam_sketch.api.matrix_input import checked_flags, only_builds_graph, run_program
from beam_sketch.components.fit import Fitting, doubts
from beam_sketch.components.model import Model
from beam_sketch.components.options import DEFAULT_RANK, FitOptions
from beam_sketch.components.projection import Destination
from beam_sketch.components.vector_tables import with_names
from beam_sketch.core.normalizations import Normalization
from beam_sketch.files.filesystem import absolute
from beam_sketch.files.scratch import Scratch
from beam_sketch.store import commit
from beam_sketch.store.manifest import MODEL, Kind


@contextlib.contextmanager
def writing(
    output: Any, kind: Kind, overwrite: bool, flags: Sequence[str]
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
    sketch: Any,
    output: Any,
    overwrite: bool,
    beam_flags: Sequence[str],
    keywords: dict[str, Any],
) -> tuple[Model, list[str]]:
    """The model, and what to warn of."""
    flags, entries, said = checked_flags(beam_flags), None, []
    if sketch is not None:
        from beam_sketch.api.sketch_result import Sketch, load

        sketch = sketch if isinstance(sketch, Sketch) else load(sketch)
        entries = entries_of(sketch, None)
        if (kind := sketch.info.get("normalize")) != options.normalize:
            said.append(
                f"the sketch's normalisation is {kind or 'none'}, and the model's is "
                f"{options.normalize or 'none'}, so it was a poor start. Give both the same "
                "--normalize."
            )
    with writing(output, MODEL, overwrite, flags) as to:

        def new_program(scratch: Scratch) -> Fitting:
            return Fitting(options, to, None if entries is None else scratch.put([entries])[0])

        model = run_program(new_program, A, flags, keywords)
    return model, (said + doubts(model.info) if model else [])


def pca(
    A: Any,
    rank: int = DEFAULT_RANK,
    *,
    center: bool = True,
    normalize: Normalization | None = None,
    sketch: Any = None,
    passes: int | None = None,
    seed: int | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    beam_flags: Sequence[str] = (),
    **read_options: Any,
) -> Model:
    """The principal components of a matrix of any size, with a vector for every row and column.

    Rows are features and columns are observations. The records of a cell are added up.

    >>> pca([[1.0, 2, 3], [2, 4, 6]], 1).explained_variance_ratio.round(6).tolist()
    [1.0]

    Args:
        A, beam_flags, read_options: as for `stats`.
        rank: how many components. There are fewer, with a warning, if the matrix has no more.
        center: subtract the mean of the non-empty columns.
        normalize: "log1p", "lognorm" or "tfidf".
        sketch: a `Sketch` of A, or its folder, to start from. It saves about one pass.
        passes: the most Krylov passes (50). They end sooner once the components have settled.
        seed: of the random start. Without one, the start is that of seed 0.
        output: a folder for the model. The columns' vectors then need not fit in memory.
        overwrite: replace a model there, once the new one is whole.
    """
    options = FitOptions.checked(rank, center, normalize, passes, seed)
    keywords = read_options if output is None else {"exclude": output, **read_options}
    model, said = fit(A, options, sketch, output, overwrite, beam_flags, keywords)
    for message in said:
        warnings.warn(message, stacklevel=2)
    return model


def pca_of_sketch(
    sketch: Any, rank: int, center: bool, shrink: Any, passes: Any, seed: Any
) -> Model:
    options = FitOptions.checked(rank, center, None, passes, seed)
    entries = sketch.to_arrow(shrink=shrink).select(["row", "col", "value"])
    fitted, said = fit(entries, options, None, None, False, (), {})
    for message in said:
        warnings.warn(message, stacklevel=3)
    facts = {name: sketch.info.get(name) for name in ("normalize", "shape", "input")}
    rows = with_names(fitted.rows, sketch.row_names)
    columns = with_names(fitted.columns, sketch.col_names)
    return Model({**fitted.info, **facts, "sketch_only": True}, rows, columns)
