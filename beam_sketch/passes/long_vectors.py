"""Products of long vectors on every core, with the same digits for any number of threads.

BLAS's own threads would cut the sums at places that depend on their number.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.cores import thread_count
from beam_sketch.passes.folds import add_up
from beam_sketch.passes.threads import Tasks

T = TypeVar("T")

_LEAST_CHUNK = 2048
# Multiplications that are worth handing to a thread.
_CHUNK_WORK = 1 << 26
# A place costs this much to fetch alone.
_LEAST_COST = 4096


def over_chunks(work: Callable[[slice], T], length: int, cost: int) -> Iterator[T]:
    """What `work` gives for each slice of that length, in order. `cost` is that of one place."""
    size = max(_LEAST_CHUNK, _CHUNK_WORK // max(cost, _LEAST_COST))
    chunks = [slice(at, at + size) for at in range(0, length, size)]
    tasks: Tasks[T] = Tasks(thread_count() if len(chunks) > 1 else 1, in_order=True)
    return tasks.results(partial(work, chunk) for chunk in chunks)


def for_chunks(work: Callable[[slice], object], length: int, cost: int) -> None:
    for _ in over_chunks(work, length, cost):
        pass


def inner(a: NDArray, b: NDArray) -> NDArray[np.float64]:
    """a bᵀ, for vectors that are rows."""
    products = over_chunks(lambda some: a[:, some] @ b[:, some].T, a.shape[1], len(a) * len(b))
    return add_up(product.astype(np.float64) for product in products)


def combined(
    weights: NDArray,
    rows: NDArray,
    out: NDArray | None = None,
) -> NDArray:
    """weights @ rows, in the precision of the rows. `out` may be some of those."""
    weights = np.ascontiguousarray(weights, rows.dtype)
    result = np.empty((len(weights), rows.shape[1]), rows.dtype) if out is None else out

    def fill(chunk: slice) -> None:
        result[:, chunk] = weights @ rows[:, chunk]

    for_chunks(fill, rows.shape[1], weights.size)
    return result
