"""`evaluate`: on Beam for files, and in this process for a matrix in memory."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from beam_sketch.api.matrix_input import open_matrix
from beam_sketch.api.sketch_result import Sketch, load
from beam_sketch.core.blocks import Block, is_text
from beam_sketch.core.hashing import hash_labels
from beam_sketch.quality.evaluation import check_count, evaluation_of

DEFAULT_RANK = 20


def entries_of(sketch: Sketch, shrink: str | float | None) -> Block:
    """The entries of B, with each text id replaced by its hash."""
    table = sketch.to_arrow(shrink=shrink)
    keys = []
    for name in ("row", "col"):
        encoded = table[name].combine_chunks().dictionary_encode()
        ids = encoded.dictionary.to_numpy(zero_copy_only=False)
        keys.append((hash_labels(ids) if is_text(ids) else ids)[encoded.indices.to_numpy()])
    return Block(keys[0], keys[1], table["value"].to_numpy())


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
