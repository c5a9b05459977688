"""The three ways to choose a sample: with replacement, without, and the largest entries.

Each gives a record a *rank*, from its weight and its uniform number u, and the sample lies
among the records that rank above some *floor*. That is why reservoirs merge: a floor only rises.
A sample may be spread over shards. Each shard then reports a small *tally*, and one *cut*,
made from all tallies, tells every shard what to keep.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.cells import sum_cells
from beam_sketch.core.errors import DataError
from beam_sketch.core.kernels import kernel
from beam_sketch.core.rounding import exp, log, round_to_single, rounded_log
from beam_sketch.sketching.candidates import Candidates
from beam_sketch.sketching.draws import distinct_below, poisson_counts
from beam_sketch.sketching.plan import Terms

# Complex for the largest entries, where the imaginary part breaks ties.
Rank = float | np.complex128

# Totals are rounded to 24 bits, so a floor from a partial total keeps this much in hand.
_ROUNDING_MARGIN = 1e-5


def _came_up_short() -> DataError:
    return DataError(
        "the sample came up short. With a seed, identical records (the same row, column and "
        "value) share one random number, and this input has many. Add them up first with "
        "--sum-duplicates (sum_duplicates=True), or give no seed."
    )


@dataclass(frozen=True)
class KeptCells:
    """What a shard keeps: the index of one candidate for each cell, and the cell's columns."""

    index: NDArray[np.intp]
    value: NDArray[np.float64]
    count: NDArray[np.int64] | None = None
    probability: NDArray[np.float64] | None = None


@kernel
def _arrival_ranks(log_weight: NDArray, u: NDArray, ranks: NDArray) -> None:
    for at in range(len(u)):
        ranks[at] = log_weight[at] - math.log(-math.log1p(-u[at]))


class WithReplacement:
    """A multinomial of s draws: Poisson counts at a rate a little too high, thinned to s."""

    def __init__(self, terms: Terms) -> None:
        self.samples = s = terms.samples
        # The counts add up to less than s with a chance near 1e-15.
        self.tau = s + 8 * math.sqrt(s) + 40
        self.capacity = math.ceil(self.tau)

    def rank(self, candidates: Candidates) -> NDArray[np.float64]:
        """The count at rate λ is positive just where the rank is above -log λ."""
        _arrival_ranks(candidates.log_weight, candidates.u, ranks := np.empty(len(candidates)))
        return ranks

    def floor_from_total(self, total: Fraction) -> float:
        if not total:
            return -math.inf
        log_total = math.log(total.numerator) - math.log(total.denominator)
        return log_total - math.log(self.tau) - _ROUNDING_MARGIN

    def floor_from_ranks(self, ranks: Sequence[NDArray], shards: int) -> Rank:
        return -math.inf

    def _counts(self, candidates: Candidates, log_total: float) -> NDArray[np.int64]:
        mean = exp(candidates.log_weight + (math.log(self.tau) - log_total))
        return poisson_counts(mean, candidates.u)

    def tally(self, candidates: Candidates, total: Fraction, floor: Rank) -> int:
        return int(self._counts(candidates, rounded_log(total)).sum()) if total else 0

    def cut(self, tallies: Sequence[int], eligible: int, salt: int) -> list[NDArray[np.int64]]:
        """For each shard, which of its draws to drop: together, a uniform choice of the excess."""
        drawn = sum(tallies)
        if drawn < self.samples:
            raise _came_up_short()
        dropped = distinct_below(drawn, drawn - self.samples, salt)
        ends = np.cumsum(tallies)
        by_shard = np.split(dropped, np.searchsorted(dropped, ends[:-1]))
        return [draws - start for draws, start in zip(by_shard, ends - tallies, strict=True)]

    def keep(
        self, candidates: Candidates, starts: NDArray, total: Fraction, cut: Any, shard: int
    ) -> KeptCells:
        """`candidates` are in the order of their cells, which begin at `starts`."""
        log_total = rounded_log(total)
        counts = self._counts(candidates, log_total)
        np.subtract.at(counts, np.searchsorted(np.cumsum(counts), cut[shard], side="right"), 1)
        # A draw adds A_ij / (s p_ij). Rounded, that is one number for a whole row, and compresses.
        value = candidates.records.value
        log_scale = log(np.abs(value)) - candidates.log_weight + log_total
        scale = round_to_single(exp(log_scale - math.log(self.samples)))
        value = np.where(counts > 0, np.copysign(scale, value), 0.0) * counts
        counts = sum_cells(counts, starts)
        drawn = np.flatnonzero(counts)
        return KeptCells(starts[drawn], sum_cells(value, starts)[drawn], count=counts[drawn])


@dataclass(frozen=True)
class _Boundary:
    """A shard's ranks near the cut: `above` more rank higher, the least of them `ceiling`."""

    above: int
    ceiling: Rank
    ranks: NDArray
    floor: Rank


class WithoutReplacement:
    """Priority sampling (Duffield, Lund and Thorup, 2007): the s records of highest w/u."""

    def __init__(self, terms: Terms) -> None:
        self.samples = terms.samples
        self.capacity = terms.samples + 1
        # Shards are random, so each holds its share of the sample within 12 standard deviations.
        share = self.capacity / terms.shards
        self._least_share = max(0, math.floor(share - 12 * math.sqrt(share)) - 1)
        self.largest_share = math.ceil(share + 12 * math.sqrt(share)) + 50

    def rank(self, candidates: Candidates) -> NDArray:
        return candidates.log_weight - log(candidates.u)

    def floor_from_total(self, total: Fraction) -> float:
        return -math.inf

    def floor_from_ranks(self, ranks: Sequence[NDArray], shards: int) -> Rank:
        """The least rank that can still matter, for the whole sample or for one of `shards`."""
        spare = sum(map(len, ranks)) - (self.capacity if shards == 1 else self.largest_share)
        if spare <= 0:
            return -math.inf
        joined = np.concatenate(ranks)
        joined.partition(spare)
        return joined[spare]

    def tally(self, candidates: Candidates, total: Fraction, floor: Rank) -> _Boundary:
        ranks = self.rank(candidates)
        above = min(self._least_share, len(ranks))
        if not above:
            return _Boundary(0, math.inf, ranks, floor)
        below = len(ranks) - above
        ranks = np.partition(ranks, below)
        return _Boundary(above, ranks[below], ranks[:below].copy(), floor)

    def cut(self, tallies: Sequence[_Boundary], eligible: int, salt: int) -> Rank:
        """The threshold: the rank next below the s highest."""
        if eligible <= self.samples:
            return -math.inf
        ranks = np.sort(np.concatenate([tally.ranks for tally in tallies]))[::-1]
        place = self.samples - sum(tally.above for tally in tallies)
        if not 0 <= place < len(ranks):
            raise _came_up_short()
        threshold = ranks[place]
        straddled = place > 0 and ranks[place - 1] == threshold  # by identical records
        if straddled or not all(
            np.less_equal(tally.floor, threshold) and np.less(threshold, tally.ceiling)
            for tally in tallies
        ):
            raise _came_up_short()
        return threshold

    def _probability(self, candidates: Candidates, threshold: Rank) -> NDArray[np.float64]:
        return exp(np.minimum(candidates.log_weight - threshold, 0))

    def keep(
        self, candidates: Candidates, starts: NDArray, total: Fraction, cut: Any, shard: int
    ) -> KeptCells:
        kept = self.rank(candidates) > cut
        probability = self._probability(candidates, cut)
        original = np.where(kept, candidates.records.value, 0.0)
        value = original / np.where(kept, probability, 1.0)
        cells = np.flatnonzero(sum_cells(kept.astype(np.int64), starts))
        if len(starts) < len(candidates):
            # For a cell of several records, the one probability that gives the same rescaling.
            size = sum_cells(np.abs(original), starts)[cells]
            probability = size / sum_cells(np.abs(value), starts)[cells]
        else:
            probability = probability[cells]
        return KeptCells(starts[cells], sum_cells(value, starts)[cells], probability=probability)


class Largest(WithoutReplacement):
    """The s records of largest magnitude, unscaled, with ties broken by u."""

    def rank(self, candidates: Candidates) -> NDArray:
        # NumPy orders complex numbers by their real part, then their imaginary part.
        return np.abs(candidates.records.value) - 1j * candidates.u

    def _probability(self, candidates: Candidates, threshold: Rank) -> NDArray[np.float64]:
        return np.ones(len(candidates))


Law = WithReplacement | WithoutReplacement


def law_of(terms: Terms) -> Law:
    if terms.options.replace:
        return WithReplacement(terms)
    return Largest(terms) if terms.options.definition.keeps_largest else WithoutReplacement(terms)
