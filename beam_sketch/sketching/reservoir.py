"""A mergeable reservoir: the candidates of some entries, and what was seen of the rest."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from beam_sketch.core.cells import cell_shards
from beam_sketch.core.index import group_indices
from beam_sketch.core.summary import Summary
from beam_sketch.sketching.candidates import Candidates, join_candidates, join_short_pieces
from beam_sketch.sketching.laws import Rank, law_of
from beam_sketch.sketching.plan import Terms

# Pruning goes by pieces of about this many records, so that it never copies all at once.
_PIECE_RECORDS = 1 << 15


def higher(first: Rank, second: Rank) -> Rank:
    """The higher of two ranks, which may be complex."""
    return second if np.greater(second, first) else first


class Reservoir:
    """Holds every record seen that ranks at `floor` or above, and some that no longer do.

    Attributes:
        shard: None, or the shard whose candidates these are. A shard's summary and total still
            cover all entries, so that every shard arrives at the same rate.
        eligible: how many records had a positive weight.
    """

    def __init__(self, terms: Terms, floor: Rank = -math.inf) -> None:
        self.terms = terms
        self.law = law_of(terms)
        self.floor = floor
        self.shard: int | None = None
        self.summary = Summary()
        self.total = Fraction(0)
        self.eligible = 0
        self._held: list[Candidates] = []
        self._size = 0
        self._pruned = True

    def __len__(self) -> int:
        return self._size

    @property
    def nbytes(self) -> int:
        return sum(piece.nbytes for piece in self._held)

    def count_weight(self, weight: Fraction, records: int) -> None:
        self.total += weight
        self.eligible += records
        self.floor = higher(self.floor, self.law.floor_from_total(self.total))
        self._pruned = False

    def offer(self, candidates: Candidates) -> None:
        """Holds those that reach the floor. Dropping the rest now spares a copy of all later."""
        self._hold([candidates.where(self.law.rank(candidates) >= self.floor)])

    def _hold(self, pieces: Sequence[Candidates]) -> None:
        self._held += filter(len, pieces)
        self._size += sum(map(len, pieces))
        self._pruned = False
        # Slack of a half makes pruning cost a constant for each candidate.
        if self._size > 1.5 * self.law.capacity / self._shards + 1000:
            self._prune()
        elif len(self._held) > 1000 + self._size // _PIECE_RECORDS:
            join_short_pieces(self._held, _PIECE_RECORDS)  # their bookkeeping outweighs them

    @property
    def _shards(self) -> int:
        return 1 if self.shard is None else self.terms.shards

    def _prune(self) -> None:
        held = self._held
        if held and not self._pruned:
            join_short_pieces(held, _PIECE_RECORDS)
            ranks = [self.law.rank(piece) for piece in held]
            self.floor = higher(self.floor, self.law.floor_from_ranks(ranks, self._shards))
            for number in reversed(range(len(held))):
                held[number] = held[number].where(ranks.pop() >= self.floor)
        self._size, self._pruned = sum(map(len, held)), True

    def candidates(self) -> Candidates:
        """Drops what has fallen below the floor, and gives the rest."""
        self._prune()
        self._held = [join_candidates(self._held)]
        return self._held[0]

    def copy(self) -> Reservoir:
        twin = copy.copy(self)
        twin._held = list(self._held)
        return twin

    def above(self, floor: Rank) -> Reservoir:
        """Without the records below a rank that the sample is known to lie above."""
        pruned = self.copy()
        pruned.floor, pruned._pruned = higher(self.floor, floor), False
        pruned._prune()
        return pruned

    def merged(self, other: Reservoir) -> Reservoir:
        """The reservoir of the entries of both. Neither changes."""
        both = self.copy()
        both.summary += other.summary
        both.floor = higher(self.floor, other.floor)
        both.count_weight(other.total, other.eligible)
        both._hold(other._held)
        return both

    def shards(self) -> Iterator[Reservoir]:
        candidates, shards = self.candidates(), self.terms.shards
        groups = (
            group_indices(cell_shards(candidates.records, shards), shards) if shards > 1 else []
        )
        for number in range(shards):
            shard = self.copy()
            piece = candidates.take(groups[number]) if groups else candidates
            shard.shard, shard._held, shard._size = number, [piece], len(piece)
            yield shard
