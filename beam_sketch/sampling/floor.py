"""Where the threshold of a sample without replacement will lie, from a histogram of ranks.

Unlike the rate with replacement, it does not follow from the total weight: heavy entries use up
less of the budget than their weight. Without it every bundle would pass on a full sample.
"""

import math
from collections import Counter

import numpy as np

from beam_sketch.sampling.plan import Terms
from beam_sketch.sampling.reservoir import Reservoir

# A bin lets about 3% more records through.
_BINS_TO_A_UNIT = 32


def is_floor_worth_a_pass(terms: Terms) -> bool:
    seen = terms.first_pass
    return seen is not None and seen.bundles > 1 and seen.summary.records > 1.2 * terms.samples


def rank_histogram(reservoir: Reservoir) -> Counter[int]:
    ranks = reservoir.law.rank(reservoir.candidates())
    bins, counts = np.unique(np.floor(ranks * _BINS_TO_A_UNIT).astype(int), return_counts=True)
    return Counter(dict(zip(bins.tolist(), counts.tolist(), strict=True)))


def floor_from_histogram(histogram: Counter[int], terms: Terms) -> float:
    """A rank that more than `samples` records reach, even when they all draw again."""
    needed = terms.samples + 12 * math.sqrt(terms.samples) + 80
    for number in sorted(histogram, reverse=True):
        needed -= histogram[number]
        if needed <= 0:
            return number / _BINS_TO_A_UNIT
    return -math.inf
