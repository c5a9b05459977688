"""The plan: all that a worker needs to sample its share of the entries."""

from __future__ import annotations

import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.norms import Norms, add_norms, refuse_too_many_rows
from beam_sketch.sketching.options import SketchOptions
from beam_sketch.sketching.survey import Survey, Totals, add_surveys
from beam_sketch.sketching.weights import Weights

# A candidate takes up to 40 bytes, so a shard stays well below 64 MB.
SHARD_SAMPLES = 1 << 20
_PIECE_ROWS = 1 << 21


@dataclass(frozen=True)
class Terms:
    """The small part of a plan, which travels with every reservoir.

    Attributes:
        first_pass, total_weight: what the sampling pass must see again.
    """

    options: SketchOptions
    samples: int
    shards: int
    first_pass: Totals | None = None
    total_weight: Fraction | None = None


@dataclass(frozen=True, eq=False)
class Plan:
    terms: Terms
    weights: Weights

    def pieces(self) -> Iterator[PlanPiece]:
        """The plan in elements of bounded size, for `join_plan`."""
        keys, factors = self.weights.row_keys, self.weights.row_factors
        bare = replace(
            self, weights=replace(self.weights, row_keys=keys[:0], row_factors=factors[:0])
        )
        token = uuid.uuid4().hex
        for start in range(0, max(len(keys), 1), _PIECE_ROWS):
            rows = slice(start, start + _PIECE_ROWS)
            yield PlanPiece(token, None if start else bare, keys[rows], factors[rows])


@dataclass(frozen=True, eq=False)
class PlanPiece:
    """`token` tells a worker that it has joined this plan before."""

    token: str
    plan: Plan | None
    row_keys: NDArray[np.int64]
    row_factors: NDArray[np.float64]

    @property
    def nbytes(self) -> int:
        return 16 * len(self.row_keys)


def join_plan(pieces: Iterable[PlanPiece]) -> Plan:
    pieces = list(pieces)
    (plan,) = (piece.plan for piece in pieces if piece.plan is not None)
    keys = np.concatenate([piece.row_keys for piece in pieces])
    factors = np.concatenate([piece.row_factors for piece in pieces])
    return replace(plan, weights=replace(plan.weights, row_keys=keys, row_factors=factors))


def _shards(samples: int, sharded: bool) -> int:
    return -(-samples // SHARD_SAMPLES) if sharded else 1


def plan_after_survey(options: SketchOptions, survey: Survey, sharded: bool = True) -> Plan:
    """The plan of a second pass."""
    refuse_too_many_rows(len(survey.rows))
    records = survey.totals.summary.records
    tuning = options.tuning(records)
    weights = options.definition.weights(survey, tuning) if records else Weights()
    shards = _shards(max(1, min(tuning.samples, records)), sharded)
    return Plan(Terms(options, tuning.samples, shards, survey.totals, weights.total), weights)


def plan_one_pass(
    options: SketchOptions, row_norms: Norms | None = None, sharded: bool = True
) -> Plan:
    """The plan of a job that reads its input once."""
    tuning, nothing = options.tuning(0), add_norms([])
    weights = Weights()
    if row_norms or not options.has_row_norms:
        refuse_too_many_rows(len(row_norms or nothing))
        weights = options.definition.weights(
            Survey(Totals(), row_norms or nothing, nothing), tuning
        )
    # Given norms say nothing of the total weight: only their ratios are trusted.
    weights = replace(weights, total=None, least_total=Fraction(0))
    return Plan(Terms(options, tuning.samples, _shards(tuning.samples, sharded)), weights)


def plan_without_norms(options: SketchOptions, sharded: bool) -> Plan:
    """The plan where no norms arrive: the method needs none, or there are none to be had."""
    if options.two_pass:
        return plan_after_survey(options, add_surveys([]), sharded)
    return plan_one_pass(options, None, sharded)
