"""Records that may yet be in the sample, with their weights and random numbers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block, concatenate


@dataclass(frozen=True, eq=False)
class Candidates:
    records: Block
    log_weight: NDArray[np.float64]
    u: NDArray[np.float64]

    def __len__(self) -> int:
        return len(self.u)

    @property
    def nbytes(self) -> int:
        return self.records.nbytes + self.log_weight.nbytes + self.u.nbytes

    def take(self, which: NDArray) -> Candidates:
        return Candidates(self.records.take(which), self.log_weight[which], self.u[which])

    def where(self, mask: NDArray[np.bool_]) -> Candidates:
        return self if mask.all() else self.take(np.flatnonzero(mask))


def join_candidates(pieces: Sequence[Candidates]) -> Candidates:
    if len(pieces) == 1:
        return pieces[0]
    return Candidates(
        concatenate([piece.records for piece in pieces]),
        np.concatenate([np.empty(0), *(piece.log_weight for piece in pieces)]),
        np.concatenate([np.empty(0), *(piece.u for piece in pieces)]),
    )


def join_short_pieces(pieces: list[Candidates], length: int) -> None:
    """Joins neighbours, in place, until they have `length` records between them."""
    joined: list[Candidates] = []
    run: list[Candidates] = []
    size = 0
    while pieces:
        run.append(pieces.pop())
        size += len(run[-1])
        if size >= length or not pieces:
            joined.append(join_candidates(run))
            run, size = [], 0
    pieces += joined
