"""The paper's table of a matrix, and the budget that an error calls for."""

from __future__ import annotations

import functools
import math
import numbers
from dataclasses import replace
from fractions import Fraction
from typing import NotRequired, TypedDict

import numpy as np

from beam_sketch.core.blocks import Block, concatenate
from beam_sketch.core.errors import OptionError
from beam_sketch.measures import bounds, singular_values
from beam_sketch.measures.matrix import Matrix
from beam_sketch.sketching.finish import finish
from beam_sketch.sketching.options import MAX_SAMPLES, SketchOptions
from beam_sketch.sketching.plan import Plan, plan_after_survey
from beam_sketch.sketching.reservoir import Reservoir
from beam_sketch.sketching.sampler import Sampler

# The constant in the paper's definition of a data matrix.
DATA_MATRIX_CONSTANT = 50
# Equal figures may round apart.
_ALMOST = 1 - 1e-12
# The largest trial sketch, in entries. The launcher holds it.
_MAX_TRIAL = 3_000_000
# After a trial that misses, aim this much lower than the error, since draws vary.
_TRIAL_MARGIN = 1.1
_ERROR_RANGE = 1e-9, 1e3


class Statistics(TypedDict):
    """What `stats` gives. A norm past float64's range is None, as is the size of a text axis."""

    shape: list[int | None]
    nonempty_rows: int
    nonempty_columns: int
    entries: int
    repeated_records: int
    skipped_records: int
    l1_norm: float | None
    frobenius_norm: float | None
    spectral_norm: float | None
    stable_rank: float
    numeric_density: float
    numeric_row_density: float
    smallest_row_norm: float
    largest_column_norm: float
    data_matrix_conditions: list[bool]
    # Only where an error is asked for.
    error: NotRequired[float]
    delta: NotRequired[float]
    guaranteed_samples: NotRequired[int]
    expected_samples: NotRequired[int]
    measured_error: NotRequired[float | None]


def check_error(error: object) -> float:
    low, high = _ERROR_RANGE
    is_number = isinstance(error, numbers.Real) and not isinstance(error, bool)
    if not is_number or not low <= float(error) <= high:  # type: ignore[arg-type]
        raise OptionError(
            f"error is a share of the spectral norm: give one from {low:g} to {high:g}, "
            f"such as 0.2, not {error!r}."
        )
    return float(error)  # type: ignore[arg-type]


def describe(matrix: Matrix, norm: float) -> Statistics:
    """`norm` is the spectral norm of the scaled matrix. Empty rows and columns do not count."""
    summary, survey = matrix.records.summary, matrix.cells.survey
    row_norms = np.ldexp(survey.rows.values, -matrix.exponent)
    l1 = float(row_norms.sum())
    squares = float(survey.totals.squares / Fraction(4) ** matrix.exponent)
    rows, columns = matrix.margins.counts
    lightest_row, heaviest_column = float(survey.rows.values.min()), matrix.margins.largest[1]
    text = summary.text or (False, False)
    return {
        "shape": [None if text[axis] else summary.shape[axis] for axis in (0, 1)],
        "nonempty_rows": rows,
        "nonempty_columns": columns,
        "entries": matrix.cells.summary.records,
        "repeated_records": matrix.repeated,
        "skipped_records": summary.skipped,
        "l1_norm": matrix.unscaled(l1),
        "frobenius_norm": matrix.unscaled(math.sqrt(squares)),
        "spectral_norm": matrix.unscaled(norm),
        "stable_rank": squares / norm**2,
        "numeric_density": l1**2 / squares,
        "numeric_row_density": float(np.square(row_norms).sum()) / squares,
        "smallest_row_norm": lightest_row,
        "largest_column_norm": heaviest_column,
        "data_matrix_conditions": [
            lightest_row >= heaviest_column * _ALMOST,
            (l1 / norm) ** 2 >= DATA_MATRIX_CONSTANT * rows * _ALMOST,
            rows >= DATA_MATRIX_CONSTANT,
        ],
    }


def _with_budgets(matrix: Matrix, norm: float, error: float, delta: float) -> Statistics:
    """Adds the samples that `bernstein` needs for a relative error, guaranteed and expected.

    The expected budget is tried, and raised until a trial meets the error.
    """

    @functools.cache
    def draw(samples: int) -> bounds.Draw:
        return bounds.one_draw(matrix, norm, "bernstein", samples, delta)

    start = matrix.records.summary.records
    guaranteed = bounds.least_budget(lambda s: draw(s).guaranteed_samples(error, delta), start)
    expected = bounds.least_budget(lambda s: draw(s).expected_samples(error), start)
    while True:
        expected = min(expected, guaranteed)
        can_try = expected <= MAX_SAMPLES and min(expected, start) <= _MAX_TRIAL
        measured = _trial(matrix, expected, delta) / norm if can_try else None
        if measured is None or measured <= error or expected == guaranteed:
            break
        expected = math.ceil(expected * (_TRIAL_MARGIN * measured / error) ** 2)
    return {
        **describe(matrix, norm),
        "error": error,
        "delta": delta,
        "guaranteed_samples": guaranteed,
        "expected_samples": expected,
        "measured_error": measured,
    }


class _Sample:
    """The sampling pass as a fold."""

    def __init__(self, plan: Plan) -> None:
        self._sampler = Sampler(plan)

    def add(self, block: Block) -> None:
        self._sampler.add(block)

    def total(self) -> _Merging:
        return _Merging(self._sampler.reservoir)


class _Merging:
    def __init__(self, reservoir: Reservoir) -> None:
        self.reservoir = reservoir

    def __add__(self, other: _Merging) -> _Merging:
        return _Merging(self.reservoir.merged(other.reservoir))


def _trial(matrix: Matrix, samples: int, delta: float) -> float:
    # With a seed, identical records would share their draw.
    options = SketchOptions.checked(samples, delta=delta, seed=None if matrix.identical else 0)
    plan = plan_after_survey(options, matrix.records.survey)
    reservoir = matrix.fold_records(functools.partial(_Sample, plan)).reservoir
    # Keys stood in for text ids.
    reservoir.summary = replace(reservoir.summary, columns=matrix.records.summary.columns)

    def entries() -> Block:
        return concatenate([block for part in finish(reservoir) for block in part.blocks()])

    return singular_values.error_norm(matrix, singular_values.place_sketch(matrix, entries))


def statistics_of(matrix: Matrix, error: float | None, delta: float) -> Statistics:
    norm = float(singular_values.singular_values(matrix, 1)[0])
    return describe(matrix, norm) if error is None else _with_budgets(matrix, norm, error, delta)
