"""Random numbers for records, and the counts that follow from them."""

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.hashing import mix, salted

# Nearly every record is rejected on this many leading bits of its number.
LEADING_BITS = 16
_BITS = 52
_SMALL_MEAN = 10.0


class Draws:
    """A uniform number u, strictly between 0 and 1, for each record: a hash of it, or fresh."""

    def __init__(self, salt: int | None) -> None:
        self._salt = salt
        self._fresh = np.random.SFC64() if salt is None else None

    def below(
        self, limits: NDArray[np.float64], hashes: NDArray[np.uint64]
    ) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
        """The index and u of each record with u * 2**LEADING_BITS <= its limit, and of a few more.

        It may overwrite `hashes`.
        """
        rest = np.uint64(64 - LEADING_BITS)
        if self._fresh is None:
            bits = salted(hashes, self._salt or 0)
            index = np.flatnonzero((bits >> rest).view(np.int64) <= limits)
            bits = bits[index]
        else:
            leading = self._fresh.random_raw(len(limits) // 4 + 1).view(np.uint16)[: len(limits)]
            index = np.flatnonzero(leading <= limits)
            bits = self._fresh.random_raw(len(index)) >> np.uint64(LEADING_BITS)
            bits |= leading[index].astype(np.uint64) << rest
        return index, ((bits >> np.uint64(64 - _BITS)) + 0.5) * 2.0**-_BITS


def poisson_counts(mean: NDArray[np.float64], u: NDArray[np.float64]) -> NDArray[np.int64]:
    """The least k with P(Poisson(mean) > k) <= u. It never grows when the mean falls."""
    counts = np.zeros(len(u), np.int64)
    large = mean > _SMALL_MEAN
    if large.any():
        counts[large] = _counts_by_bisection(mean[large], u[large])
    tail = -np.expm1(-mean)
    active = np.flatnonzero((tail > u) & ~large)
    mean, u, tail = mean[active], u[active], tail[active]
    term = np.exp(-mean)
    for k in range(1, 60):  # P(Poisson(10) >= 60) is far below the least u
        counts[active] = k
        term = term * mean / k
        tail = tail - term
        more = np.flatnonzero(tail > u)
        if not more.size:
            break
        active, mean, u, tail, term = active[more], mean[more], u[more], tail[more], term[more]
    return counts


def _counts_by_bisection(mean: NDArray[np.float64], u: NDArray[np.float64]) -> NDArray[np.float64]:
    from scipy.special import gammainc  # few jobs get here, and the import is slow

    reach = 9 * np.sqrt(mean) + 30
    low, high = np.maximum(np.floor(mean - reach), 0), np.ceil(mean + reach)
    while (low < high).any():
        middle = np.floor((low + high) / 2)
        enough = gammainc(middle + 1, mean) <= u
        low, high = (
            np.where(enough, low, np.minimum(middle + 1, high)),
            np.where(enough, middle, high),
        )
    return low


def distinct_below(limit: int, count: int, salt: int) -> NDArray[np.int64]:
    """A uniform choice of `count` distinct numbers below `limit`, sorted.

    NumPy's generators may change their streams between releases; a seeded sketch must not.
    """
    tries = 2 * count + 16
    while True:
        stream = mix(mix(np.arange(tries, dtype=np.uint64)) ^ np.uint64(salt)) % np.uint64(limit)
        distinct, first_seen = np.unique(stream.view(np.int64), return_index=True)
        if len(distinct) >= count:
            return np.sort(distinct[np.argsort(first_seen)[:count]])
        tries *= 2
