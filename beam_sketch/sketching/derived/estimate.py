"""The error of a sketch from the sketch alone, and the shrinking that lowers it.

Let N hold each kept entry's deviation with a random sign. It has the variances of A − B, and the
norm of such a matrix depends on little else, so ‖N‖₂ stands for ‖A − B‖₂.

B Bᵀ less the row sums of the variances has the mean A Aᵀ, but noise lifts its top eigenvalue above
‖A‖₂². B + N has twice the noise, so the lift is measured there and taken off, as in Cook and
Stefanski's simulation-extrapolation. All figures are in the units of `SampledEntries.scale`.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.errors import OptionError
from beam_sketch.core.hashing import mix
from beam_sketch.core.index import IdIndex
from beam_sketch.core.kernels import kernel
from beam_sketch.core.sketch_part import Info, SketchPart
from beam_sketch.files.scratch import ScratchList
from beam_sketch.sketching.derived.sum_plan import is_of_sketches

# In a sketch of more entries than this, ids share half as many numbers.
EXACT_ENTRIES = 1 << 24

Floats = NDArray[np.float64]

TOO_THIN = "it has too few entries to show the norm of the matrix"
_GAMMAS = np.linspace(0, 1, 21)
_MOST_PRODUCTS = 60
# The residual at which an eigenvalue is taken. Its own error is nearer the square of this.
_TOLERANCE = 0.01
# Where more than this share of the top eigenvalue is owed to noise, the rest is not to be trusted.
_MOST_LIFT = 0.5


class EntryChunk(NamedTuple):
    """`row` and `col` are numbers from 1. `deviation` has a random sign, which its cell fixes."""

    row: NDArray[np.int32]
    col: NDArray[np.int32]
    value: NDArray[np.float64]
    deviation: NDArray[np.float64]


class SampledEntries:
    """The entries of B, from one look at each part.

    Ids that share a number do so with random signs, which keeps the mean of B Bᵀ.

    Attributes:
        scale: a power of two that brings the largest value or deviation near 1.
    """

    def __init__(self, parts: Iterable[SketchPart], entries: int) -> None:
        self._buckets = EXACT_ENTRIES // 2 if entries > EXACT_ENTRIES else 0
        self._indexes = IdIndex(), IdIndex()
        self._largest = 0.0
        self.chunks = ScratchList(
            self._measured(self.chunk_of(part)) for part in parts if len(part)
        )
        self.scale = math.ldexp(1, min(-math.frexp(self._largest)[1], 1023))

    def _measured(self, chunk: EntryChunk) -> EntryChunk:
        sizes = np.abs(chunk.value).max(), np.abs(chunk.deviation).max()
        self._largest = max(self._largest, *map(float, sizes))
        return chunk

    def chunk_of(self, part: SketchPart) -> EntryChunk:
        block, numbers = part.held_block(), []
        value = np.ascontiguousarray(block.value)
        for index, keys in zip(self._indexes, (block.row_key, block.col_key), strict=True):
            if self._buckets:
                hashes = mix(keys).view(np.int64)
                value, keys = np.where(hashes < 0, -value, value), hashes % self._buckets
            numbers.append(index.number(keys)[0])
        # The same for a cell and its mirror image, whose errors are equal in a symmetric sketch.
        signs = mix(mix(block.row_key) + mix(block.col_key)).view(np.int64)
        return EntryChunk(numbers[0], numbers[1], value, np.copysign(part.deviations(), signs))

    def keys(self, axis: int) -> NDArray[np.int64]:
        """The key of each number. Unlike the numbers, keys do not follow the order of the parts."""
        return np.append(0, self._indexes[axis].ids)

    def zeros(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """A number for each row, and one for each column."""
        rows, columns = (np.zeros(len(index) + 1) for index in self._indexes)
        return rows, columns


@kernel
def _add_variances(
    row: NDArray, col: NDArray, deviation: NDArray, scale: float, rows: NDArray, columns: NDArray
) -> None:
    for at in range(len(row)):
        variance = (deviation[at] * scale) ** 2
        rows[row[at]] += variance
        columns[col[at]] += variance


@kernel
def _add_product(
    to: NDArray,
    of: NDArray,
    value: NDArray,
    deviation: NDArray,
    of_value: float,
    of_deviation: float,
    vector: NDArray,
    product: NDArray,
) -> None:
    for at in range(len(to)):
        product[to[at]] += (value[at] * of_value + deviation[at] * of_deviation) * vector[of[at]]


def _dot(first: Floats, second: Floats) -> float:
    return float(np.einsum("i,i", first, second))  # BLAS would wake its threads


def top_eigenvalue(times: Callable[[Floats], Floats], start: Floats) -> float:
    """By Lanczos. The top one needs no basis, so this holds three vectors."""
    vector, previous = start / math.sqrt(_dot(start, start)), np.zeros(len(start))
    tridiagonal, beta = np.zeros((_MOST_PRODUCTS + 1,) * 2), 0.0
    for step in range(_MOST_PRODUCTS):
        product = times(vector) - beta * previous
        tridiagonal[step, step] = alpha = _dot(vector, product)
        product -= alpha * vector
        tridiagonal[step + 1, step] = beta = math.sqrt(_dot(product, product))
        values, vectors = np.linalg.eigh(tridiagonal[: step + 1, : step + 1])
        # The start holds about 1/√length of a lone top vector, which takes a few steps to show.
        has_settled = step >= 4 and beta * abs(vectors[-1, -1]) <= _TOLERANCE * abs(values[-1])
        if has_settled or beta <= 1e-9 * np.abs(values).max():
            break
        vector, previous = product / beta, vector
    return float(values[-1])


class Estimate:
    """Of the entries, or of `chunks` that stand in their places.

    Attributes:
        variance_sums: the largest row sum plus the largest column sum of the variances. It costs
            one pass, and is between about half and twice ‖A − B‖₂².
    """

    def __init__(self, entries: SampledEntries, chunks: Iterable[EntryChunk] | None = None) -> None:
        self._entries = entries
        self._chunks = entries.chunks if chunks is None else chunks
        self._variances = entries.zeros()
        for row, col, _, deviation in self._chunks:
            _add_variances(row, col, deviation, entries.scale, *self._variances)
        self.variance_sums = float(sum(sums.max() for sums in self._variances))

    def _top_of_gram(self, of_value: int, of_noise: int, of_variances: int) -> float:
        """The top eigenvalue of M Mᵀ less a multiple of the variances, for M a sum of B and N."""
        # The shorter side gives the smaller and less noisy Gram matrix.
        side = int(len(self._variances[0]) > len(self._variances[1]))
        diagonal = -of_variances * self._variances[side]
        scales = of_value * self._entries.scale, of_noise * self._entries.scale

        def times(vector: Floats) -> Floats:
            across, product = np.zeros(len(self._variances[1 - side])), diagonal * vector
            for chunk in self._chunks:
                _add_product(chunk[1 - side], chunk[side], *chunk[2:], *scales, vector, across)
            for chunk in self._chunks:
                _add_product(chunk[side], chunk[1 - side], *chunk[2:], *scales, across, product)
            return product

        # Mostly positive, as the top vector of counts is.
        return top_eigenvalue(times, mix(self._entries.keys(side) + 1) * 2.0**-64 - 0.25)

    def squared_noise(self) -> float:
        """An estimate of ‖A − B‖₂²."""
        if not self.variance_sums:
            return 0.0
        # No norm is below that of a row or a column, which Lanczos may be slow to find.
        return max(self._top_of_gram(0, 1, 0), *(float(sums.max()) for sums in self._variances))

    def lifted_squared_norm(self) -> float:
        """‖A‖₂² with the lift that noise gives it, or 0 where B shows nothing of it."""
        top = self._top_of_gram(1, 0, 1)
        return top if top > 1e-6 * self.variance_sums else 0.0

    def squared_norm(self) -> float:
        """An estimate of ‖A‖₂², or 0 where B cannot show it."""
        top = self.lifted_squared_norm()
        lift = max(self._top_of_gram(1, 1, 2) - top, 0) if top and self.variance_sums else 0
        return top - lift if lift <= _MOST_LIFT * top else 0.0

    def relative_error(self) -> float | None:
        """An estimate of ‖A − B‖₂ / ‖A‖₂, or None where B cannot show ‖A‖₂."""
        if not self.variance_sums:
            return 0.0
        signal = self.squared_norm()
        return math.sqrt(self.squared_noise() / signal) if signal else None


def why_no_estimate(info: Info) -> str | None:
    """What keeps a sketch from telling its error, whatever its entries."""
    if info["biased"] and info["method"] != "tuned":
        return "a merged sketch is biased" if "merged" in info else "the method is biased"
    if is_of_sketches(info):
        return "its input was sketches, whose own errors are lost; `merge` keeps them"
    return None


def estimated_error(parts: Iterable[SketchPart], info: Info) -> float | None:
    if info["method"] == "tuned":
        return info["estimated_error"]
    if why_no_estimate(info) or not info["entries"]:
        return None
    return Estimate(SampledEntries(parts, info["entries"])).relative_error()


def noise_advice(error: float | None, info: Info) -> str | None:
    """A warning, where the sketch's `estimated_error` shows it to be of no use."""
    if why_no_estimate(info) or "target_error" in info or (error is not None and error < 1):
        return None
    found = TOO_THIN if error is None else "a zero matrix scores 1"
    mend = "or sketch the inputs with more" if "merged" in info else "or ask for --error 0.3"
    return f"the sketch is mostly noise: {found}. Raise --samples, {mend}."


def exact_shares(value: NDArray[np.floating], deviation: Floats) -> Floats:
    """1 - variance / value²: for a single draw without replacement, its probability."""
    size = np.maximum(np.abs(value), np.abs(deviation))
    return 1 - np.divide(deviation, size, out=np.zeros(len(size)), where=size > 0) ** 2


def best_gamma(entries: SampledEntries) -> float:
    """The γ for which reading entries as A_ij / p**γ gives the least bias² + noise²."""

    def scaled(factor: Callable[[Floats], Floats]) -> Iterable[EntryChunk]:
        for row, col, value, deviation in entries.chunks:
            by = factor(exact_shares(value, deviation))
            yield EntryChunk(row, col, value * by, deviation * by)

    def squared_error(step: int) -> float:
        power = 1 - _GAMMAS[step]
        bias = Estimate(entries, ScratchList(scaled(lambda p: 1 - p**power))).lifted_squared_norm()
        return bias + Estimate(entries, scaled(lambda p: p**power)).variance_sums

    # Bias falls and noise grows with γ, so the sum has one valley: bisect on its slope.
    low, high = 0, len(_GAMMAS) - 1
    while low < high:
        middle = (low + high) // 2
        if squared_error(middle + 1) <= squared_error(middle):
            low = middle + 1
        else:
            high = middle
    return float(_GAMMAS[low])


def check_shrink(shrink: object) -> str | float:
    """The word "auto", or γ as a number."""
    if isinstance(shrink, str) and shrink == "auto":
        return shrink
    if (
        isinstance(shrink, numbers.Real)
        and not isinstance(shrink, bool)
        and 0 <= float(shrink) <= 1
    ):
        return float(shrink)
    raise OptionError(
        f"shrink must be 'auto' or a number from 0 (raw entries) to 1 (unbiased), not {shrink!r}."
    )
