"""The `indptr` of a CSR or CSC matrix, checked and expanded a piece at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.typing import NDArray


def checked_ends(
    batches: Iterable[NDArray], stored: int, invalid: Callable[[str], Exception]
) -> Iterator[NDArray[np.int64]]:
    """`indptr` after its first 0: where the `stored` entries of each row (in CSC, column) end."""
    done = 0
    for batch in batches:
        ends = batch.astype(np.int64, copy=False)
        if ends[0] < done or (ends[1:] < ends[:-1]).any() or ends[-1] > stored:
            raise invalid("indptr falls, or points past the entries")
        yield ends
        done = int(ends[-1])
    if done != stored:
        raise invalid(f"indptr covers {done:,} of its {stored:,} entries")


def major_ids(ends: NDArray[np.int64], first: int, done: int, batch: int) -> Iterator[NDArray]:
    """The row of each entry from `done` on, in batches. `ends[0]` is that of the row `first`."""
    for start in range(done, int(ends[-1]), batch):
        stop = min(start + batch, int(ends[-1]))
        low, high = np.searchsorted(ends, [start, stop - 1], side="right")
        counts = np.diff(np.minimum(ends[low : high + 1], stop), prepend=start)
        yield np.repeat(np.arange(first + low, first + high + 1), counts)
