"""How close a sketch is to its matrix."""

from __future__ import annotations

import math
from typing import TypedDict

import numpy as np

from beam_sketch.core.blocks import Block
from beam_sketch.core.errors import DataError
from beam_sketch.core.sketch_part import Info
from beam_sketch.files.scratch import Handle, Held
from beam_sketch.measures import bounds, singular_values
from beam_sketch.measures.matrix import Census, Matrix
from beam_sketch.passes.krylov import Dense
from beam_sketch.sketching.methods import METHODS


class Closeness(TypedDict):
    spectral_error: float
    left_capture: float
    right_capture: float


class Evaluation(Closeness):
    """What `evaluate` gives."""

    error_bound: float | None
    delta: float
    rank: int


def _identity(census: Census) -> dict[str, int | str]:
    return {"entries": census.summary.records, "fingerprint": f"{census.fingerprint:016x}"}


def _was_sketched(census: Census, info: Info) -> bool:
    drawn_from = {"entries": info["input_entries"], "fingerprint": info["input_fingerprint"]}
    return _identity(census) == drawn_from


def _require_own_sketch(matrix: Matrix, info: Info) -> None:
    if _was_sketched(matrix.records, info) or _was_sketched(matrix.cells, info):
        return
    if _identity(matrix.records) == info.get("unsummed"):
        return
    entries = (matrix.cells if info["sum_duplicates"] else matrix.records).summary.records
    if entries != info["input_entries"]:
        difference = f"it was made from {info['input_entries']:,} entries, and this has {entries:,}"
    else:
        difference = f"both have {entries:,} entries, but not the same ids and values"
    raise DataError(
        f"the sketch is of another matrix: {difference}. Give the input that was sketched, with "
        "the same input options, such as --transpose and --columns."
    )


def why_no_bound(matrix: Matrix, info: Info) -> str | None:
    """What keeps the Bernstein inequality from applying to a sketch, if anything does."""
    if "merged" in info or info.get("compact"):
        return "the sketch is merged" if "merged" in info else "the values are rounded"
    if info["biased"] or info["method"] not in METHODS:
        return "the method is biased" if info["biased"] else "the method is unknown here"
    if not info["replace"]:
        return "it needs draws with replacement"
    if info["given_row_norms"]:
        return "the row norms that were given are not stored"
    if info["seed"] is not None and matrix.identical and not _was_sketched(matrix.cells, info):
        return "with a seed, identical records share their draws"
    return None


def _error_bound(matrix: Matrix, info: Info, norm: float) -> float | None:
    if why_no_bound(matrix, info):
        return None
    samples, delta = info["samples"], info["delta"]
    summed = not _was_sketched(matrix.records, info)
    draw = bounds.one_draw(matrix, norm, info["method"], samples, delta, summed)
    bound = draw.guaranteed_error(samples, delta)
    return bound if math.isfinite(bound) else None


def usable_rank(matrix: Matrix, rank: int) -> int:
    return min(rank, *matrix.margins.counts)


def closeness(
    matrix: Matrix, entries: Block, rank: int, singular: Dense | None = None
) -> tuple[Closeness, float]:
    """The three measures, and the scaled ‖A‖₂. Pass A's top singular values if they are known."""
    return _closeness(matrix, Held(entries), rank, singular)


def _closeness(
    matrix: Matrix, entries: Handle, rank: int, singular: Dense | None = None
) -> tuple[Closeness, float]:
    sketch = singular_values.place_sketch(matrix, entries.get)
    left, right = singular_values.captured_norms(matrix, sketch, rank)
    if singular is None:
        singular, error = singular_values.singular_values_and_error_norm(matrix, sketch, rank)
    else:
        error = singular_values.error_norm(matrix, sketch)
    # Each of the three is at most ‖A_k‖_F, so the largest is the nearest.
    best, norm = max(float(np.linalg.norm(singular)), left, right), float(singular[0])
    measures: Closeness = {
        "spectral_error": error / norm,
        "left_capture": left / best,
        "right_capture": right / best,
    }
    return measures, norm


def evaluation_of(matrix: Matrix, info: Info, entries: Handle, rank: int) -> Evaluation:
    _require_own_sketch(matrix, info)
    rank = usable_rank(matrix, rank)
    measures, norm = _closeness(matrix, entries, rank)
    bound = _error_bound(matrix, info, norm)
    return {**measures, "error_bound": bound, "delta": info["delta"], "rank": rank}
