"""The sampling pass: weigh each record, draw its number, and hand the few that pass on."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block
from beam_sketch.core.hashing import derive_salt, fingerprint_of
from beam_sketch.core.rounding import scaled_magnitudes, scaled_total
from beam_sketch.core.summary import summarise
from beam_sketch.sampling.candidates import Candidates
from beam_sketch.sampling.draws import LEADING_BITS, Draws
from beam_sketch.sampling.plan import Plan, Terms
from beam_sketch.sampling.reservoir import Reservoir, higher
from beam_sketch.sampling.survey import SLICE_ENTRIES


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

    def __init__(self, plan: Plan, window: object = None, floor: Any = -math.inf) -> None:
        self._weights = plan.weights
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
        scaled, exponent = scaled_magnitudes(records.value)
        if weights.power == 2:
            scaled *= scaled
            exponent *= 2
        factors = weights.factors(records)
        if factors is not None:
            scaled *= factors
        self.reservoir.count_weight(scaled_total(scaled, exponent), len(records))

        passed, u = self._draws.below(self._limits(records, scaled, exponent), hashes)
        records = records.take(passed)
        log_weight = weights.log(records.value, None if factors is None else factors[passed])
        self.reservoir.offer(Candidates(records, log_weight, u))

    def _limits(
        self, records: Block, scaled: NDArray[np.float64], exponent: int
    ) -> NDArray[np.float64]:
        """The highest u * 2**LEADING_BITS at which each record may reach the floor."""
        floor = self.reservoir.floor
        if np.iscomplexobj(floor):
            magnitude = np.abs(records.value)
            limits = np.where(magnitude > floor.real, np.inf, -1.0)
            limits[magnitude == floor.real] = -floor.imag * 2.0**LEADING_BITS
            return limits
        # Both laws need u <= w / exp(floor).
        log_rate = (exponent + LEADING_BITS) * math.log(2) + self._weights.log_margin - floor
        if log_rate > 400:  # even a weight that underflowed might pass
            return np.full(len(records), np.inf)
        scaled *= math.exp(log_rate)
        return scaled
