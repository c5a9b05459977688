"""A sketch with fewer entries, from a sketch: keeping b with chance q, as b/q, keeps the mean."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block, concatenate
from beam_sketch.core.cells import cell_shards, sort_cells
from beam_sketch.core.errors import DataError
from beam_sketch.core.hashing import mix
from beam_sketch.core.index import group_indices
from beam_sketch.core.sketch_part import Info, SketchPart
from beam_sketch.sketching import plan


def uniforms(block: Block, salt: int, symmetric: bool = False) -> NDArray[np.float64]:
    """A number strictly between 0 and 1 for each entry, from the entry and the salt alone.

    With `symmetric`, an entry and its mirror image get the same.
    """
    if symmetric:
        keys = block.row_key, block.col_key
        block = Block(np.minimum(*keys), np.maximum(*keys), block.value)
    return ((mix(block.hashes() ^ np.uint64(salt)) >> np.uint64(12)) + 0.5) * 2.0**-52


def parts_for(entries: int) -> int:
    """How many parts a sketch of this size is cut into."""
    return max(1, -(-entries // plan.SHARD_SAMPLES))


def in_parts(whole: SketchPart) -> Iterator[SketchPart]:
    """All entries of a sketch, cut as a job cuts them."""
    parts = parts_for(len(whole))
    if parts == 1:
        yield whole
        return
    for index, where in enumerate(group_indices(cell_shards(whole.held_block(), parts), parts)):
        columns = {name: column[where] for name, column in whole.held().items()}
        identical = 0 if index else whole.identical_records
        yield whole.changed(**columns, index=index, parts=parts, identical_records=identical)


def require_finite(*columns: NDArray[np.float64]) -> None:
    if not all(np.isfinite(column).all() for column in columns):
        raise DataError(
            "an entry of the sketch would be above 1.8e308, which float64 cannot hold. "
            "Divide all values by a constant, and sketch again."
        )


def thinned(part: SketchPart, kept: NDArray[np.intp], chance: NDArray[np.float64]) -> SketchPart:
    """The entries at `kept`, each of which had `chance` of staying. The part has no counts."""
    columns = {name: column[kept] for name, column in part.held().items()}
    with np.errstate(over="ignore"):
        columns["value"] = value = columns["value"] / chance
        if part.deviation is None:
            columns["probability"] = columns["probability"] * chance
        else:
            # The variance estimate v becomes v/q + b²(1 - q)/q².
            columns["deviation"] = np.hypot(
                columns["deviation"] / np.sqrt(chance), value * np.sqrt(1 - chance)
            )
    require_finite(value, columns.get("deviation", value))
    return part.changed(**columns)


def renumbered(part: SketchPart, info: Info, entries: int) -> tuple[int, SketchPart]:
    """A thinned part as a piece of one of the fewer parts that so many entries need."""
    parts = min(part.parts, parts_for(entries))
    return part.index % parts, part.changed(index=part.index % parts, parts=parts, info=info)


def joined(pieces: Sequence[SketchPart]) -> SketchPart:
    """One sorted part of the entries of several, which share no cell."""
    identical = sum(piece.identical_records for piece in pieces)
    filled = [piece for piece in pieces if len(piece)] or pieces[:1]
    columns: dict[str, Any] = {}
    if len(filled) > 1:
        block = concatenate([piece.held_block() for piece in filled])
        order, _ = sort_cells(block)
        columns = {"row": block.row[order], "col": block.col[order]}
        for name in filled[0].held().keys() - columns.keys():
            columns[name] = np.concatenate([getattr(piece, name) for piece in filled])[order]
    return filled[0].changed(**columns, identical_records=identical)
