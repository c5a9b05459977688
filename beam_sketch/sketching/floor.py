"""A floor for the whole sample, from a small report of each bundle.

Without one every bundle would pass on a full sample. With replacement it follows from the total
weight. Without replacement it does not, since heavy entries use up less of the budget than their
weight: there each bundle tells how many of its records reach each of a few hundred ranks.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from beam_sketch.sketching.laws import Rank, WithReplacement, law_of
from beam_sketch.sketching.plan import Terms
from beam_sketch.sketching.reservoir import Reservoir

# Each rung has this many times as many records above it as the one before.
_RUNG_RATIO = 1.02


@dataclass(frozen=True, eq=False)
class Standing:
    """`counts[i]` records rank at `rungs[i]` or above, besides those of the higher rungs."""

    terms: Terms
    is_shard: bool
    total: Fraction
    rungs: NDArray
    counts: NDArray[np.int64]


def is_floor_worth_a_pass(terms: Terms) -> bool:
    seen = terms.first_pass
    return seen is not None and seen.bundles > 1 and seen.summary.records > 1.2 * terms.samples


def _places_of_rungs(records: int) -> NDArray[np.int64]:
    steps = np.arange(2 + math.log(records, _RUNG_RATIO))
    return np.unique(np.minimum(_RUNG_RATIO**steps, records).astype(np.int64))


def standing_of(reservoir: Reservoir) -> Standing:
    rungs, places = np.empty(0), np.empty(0, np.int64)
    if not isinstance(reservoir.law, WithReplacement) and len(held := reservoir.candidates()):
        places = _places_of_rungs(len(held))
        rungs = np.sort(reservoir.law.rank(held))[-places]
    is_shard = reservoir.shard is not None and reservoir.terms.shards > 1
    return Standing(reservoir.terms, is_shard, reservoir.total, rungs, np.diff(places, prepend=0))


def _ladder(standings: Sequence[Standing]) -> tuple[NDArray, NDArray[np.int64]]:
    """All their rungs, from the top, and how many records are known to reach each."""
    rungs = np.concatenate([one.rungs for one in standings])
    order = np.argsort(rungs)[::-1]
    return rungs[order], np.cumsum(np.concatenate([one.counts for one in standings])[order])


def merged_standings(standings: Sequence[Standing]) -> Standing:
    """With as few rungs as one bundle would have. Its floor is lower by a rung at most."""
    rungs, reached = _ladder(standings)
    if len(rungs):
        kept = np.unique(np.searchsorted(reached, _places_of_rungs(reached[-1])))
        rungs, reached = rungs[kept], reached[kept]
    total = sum((one.total for one in standings), Fraction(0))
    return replace(standings[0], total=total, rungs=rungs, counts=np.diff(reached, prepend=0))


def floor_from_standings(standings: Iterable[Standing]) -> Rank:
    """A rank that the sample, or one shard of it, lies above, even if every record draws again."""
    standings = list(standings)
    law = law_of(standings[0].terms)
    if isinstance(law, WithReplacement):
        return law.floor_from_total(sum((one.total for one in standings), Fraction(0)))
    share = law.largest_share if standings[0].is_shard else law.samples
    rungs, reached = _ladder(standings)
    place = np.searchsorted(reached, share + 12 * math.sqrt(share) + 80)
    return rungs[place] if place < len(rungs) else -math.inf
