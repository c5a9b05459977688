"""The sampling pass: weigh each record, draw its number, and hand the few that pass on."""

from __future__ import annotations

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block
from beam_sketch.core.hashing import derive_salt, fingerprint_of
from beam_sketch.core.kernels import kernel
from beam_sketch.core.rounding import scaled_magnitudes
from beam_sketch.core.summary import summarise
from beam_sketch.sketching.candidates import Candidates
from beam_sketch.sketching.draws import Draws
from beam_sketch.sketching.laws import Rank
from beam_sketch.sketching.plan import Plan, Terms
from beam_sketch.sketching.reservoir import Reservoir, higher
from beam_sketch.sketching.survey import SLICE_ENTRIES
from beam_sketch.sketching.weights import WordFactors


def salt_of(terms: Terms, window: object, purpose: str) -> int:
    """The method and budget join the seed, so that a sketch of a sketch draws anew."""
    options = terms.options
    return derive_salt(
        purpose, options.entropy, options.method, options.replace, terms.samples, window
    )


class Sampler:
    """Takes blocks into a reservoir.

    Args:
        window: names the window, in integers and strings; None for the global one.
        floor: a rank that the sample is known to lie above.
    """

    def __init__(self, plan: Plan, window: object = None, floor: Rank = -math.inf) -> None:
        self._weights, self._word_factors = plan.weights, WordFactors()
        seeded = plan.terms.options.seed is not None
        self._draws = Draws(salt_of(plan.terms, window, "draw") if seeded else None)
        self.reservoir = Reservoir(plan.terms)
        # With the total known in advance, all workers together pass on about one sample.
        known = self.reservoir.law.floor_from_total(plan.weights.least_total)
        self.reservoir.floor = higher(floor, known)

    def add(self, block: Block) -> None:
        for piece in block.slices(SLICE_ENTRIES):
            records, summary = summarise(piece)
            hashes = records.hashes()
            self.reservoir.summary += replace(summary, fingerprint=fingerprint_of(hashes))
            if self._weights.cutoff:
                large = np.abs(records.value) > self._weights.cutoff
                records, hashes = records.take(large), hashes[large]
            if len(records):
                self._add_records(records, hashes)

    def _add_records(self, records: Block, hashes: NDArray[np.uint64]) -> None:
        weights = self._weights
        factors = weights.factors(records, self._word_factors)
        scaled, total, exponent = _weighed(records.value, weights.power, factors)
        self.reservoir.count_weight(Fraction(total) * Fraction(2) ** exponent, len(records))

        limits, scale = self._limits(records, scaled, exponent)
        passed, u = self._draws.below(limits, hashes, scale)
        records = records.take(passed)
        log_weight = weights.log(records.value, None if factors is None else factors[passed])
        self.reservoir.offer(Candidates(records, log_weight, u))

    def _limits(
        self, records: Block, scaled: NDArray[np.float64], exponent: int
    ) -> tuple[NDArray[np.float64], float]:
        """The highest u at which each record may reach the floor, as an array and its scale."""
        floor = self.reservoir.floor
        if np.iscomplexobj(floor):
            magnitude = np.abs(records.value)
            limits = np.where(magnitude > floor.real, 1.0, -1.0)
            limits[magnitude == floor.real] = -floor.imag
            return limits, 1.0
        # Both laws need u <= w / exp(floor).
        log_rate = exponent * math.log(2) + self._weights.log_margin - floor
        if log_rate > 400:  # even a weight that underflowed might pass
            return np.ones(len(records)), 1.0
        return scaled, math.exp(log_rate)


def _weighed(
    value: NDArray[np.float64], power: int, factors: NDArray[np.float64] | None
) -> tuple[NDArray[np.float64], float, int]:
    """The weights and their sum, both over 2**exponent, and the exponent."""
    weights, factors = np.empty(len(value)), np.empty(0) if factors is None else factors
    total = _weigh(np.ascontiguousarray(value), power == 2, factors, weights)
    if 2.0**-100 < total < 2.0**100:
        return weights, total, 0
    magnitudes, exponent = scaled_magnitudes(value)
    return weights, _weigh(magnitudes, power == 2, factors, weights), power * exponent


# The order of the sum is free, and it is taken in several lanes; the total is rounded before use.
@kernel(fastmath={"reassoc"})
def _weigh(value: NDArray, squared: bool, factors: NDArray, weights: NDArray) -> float:
    total = 0.0
    for at in range(len(value)):
        weight = value[at] * value[at] if squared else abs(value[at])
        weights[at] = weight = weight * factors[at] if len(factors) else weight
        total += weight
    return total
