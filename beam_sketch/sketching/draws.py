"""Random numbers for records, and the counts that follow from them."""

import math
import secrets

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.hashing import derive_salt, mix, mix_one, salted
from beam_sketch.core.kernels import kernel

_BITS = 52
_SMALL_MEAN = 200.0


class Draws:
    """A uniform number u, strictly between 0 and 1, for each record: a hash of it, or fresh."""

    def __init__(self, salt: int | None) -> None:
        self._is_fresh = salt is None
        # Fresh numbers are SplitMix64's, from a random place in its sequence.
        self._salt = derive_salt(secrets.randbits(128)) if salt is None else salt

    def below(
        self, limits: NDArray[np.float64], hashes: NDArray[np.uint64], scale: float = 1.0
    ) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
        """The index and u of each record whose u is at most `scale` times its limit."""
        index, u = np.empty(len(limits), np.intp), np.empty(len(limits))
        passed = _below(limits, scale, hashes, np.uint64(self._salt), self._is_fresh, index, u)
        if self._is_fresh:
            self._salt = (self._salt + len(limits)) % 2**64
        return index[:passed].copy(), u[:passed].copy()


@kernel
def _below(
    limits: NDArray,
    scale: float,
    hashes: NDArray,
    salt: np.uint64,
    fresh: bool,
    index: NDArray,
    u: NDArray,
) -> int:
    passed = 0
    for at in range(len(limits)):
        bits = mix_one(salt + np.uint64(at)) if fresh else salted(hashes[at], salt)
        number = (np.int64(bits >> np.uint64(64 - _BITS)) + 0.5) * 2.0**-_BITS
        if number <= limits[at] * scale:
            index[passed], u[passed] = at, number
            passed += 1
    return passed


def poisson_counts(mean: NDArray[np.float64], u: NDArray[np.float64]) -> NDArray[np.int64]:
    """The least k with P(Poisson(mean) > k) <= u. It never grows when the mean falls."""
    counts = np.zeros(len(u), np.int64)
    if _small_counts(np.ascontiguousarray(mean), np.ascontiguousarray(u), counts):
        large = mean > _SMALL_MEAN
        counts[large] = _counts_by_bisection(mean[large], u[large])
    return counts


@kernel
def _small_counts(means: NDArray, u: NDArray, counts: NDArray) -> int:
    """Tells how many means were too large."""
    left = 0
    for at in range(len(u)):
        mean = means[at]
        if mean > _SMALL_MEAN:
            left += 1
            continue
        tail, term, k = -math.expm1(-mean), math.exp(-mean), 0
        while tail > u[at] and k < 2 * mean + 40:  # a longer tail is only rounding
            k += 1
            term = term * mean / k
            tail -= term
        counts[at] = k
    return left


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
