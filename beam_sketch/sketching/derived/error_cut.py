"""Thins a sketch for as long as its estimated error stays within a target.

An entry has a weight w, as by `balanced`, and the priority w/u. At the threshold t it stays if its
priority is above t, which has the chance min(1, w/t). So samples nest, and as t rises the sketch is
a martingale. A rise is chosen without a look at which entries it drops, and is never taken back.
The last threshold is then a stopping time, and the sketch stays exactly unbiased, which the least
size that a bisection finds would not.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block
from beam_sketch.core.kernels import kernel
from beam_sketch.core.sketch_part import SketchPart
from beam_sketch.files.scratch import ScratchList
from beam_sketch.sketching.derived.estimate import (
    EntryChunk,
    Estimate,
    SampledEntries,
    exact_shares,
)
from beam_sketch.sketching.derived.thinning import thinned, uniforms

Singles = NDArray[np.float32]

# The estimate can be a few percent below the truth.
_MARGIN = 0.94
# The search ends when the squared noise has this share of its limit.
_NEAR_ENOUGH = 0.95
# Thresholds and weights lie on grids, so that the order of a sum cannot move them.
_LEVELS_TO_A_DOUBLING = 4096
_LONGEST_RISE = 8 * _LEVELS_TO_A_DOUBLING
_LEAST_SIZE = 2.0**-60
_ALWAYS_KEPT = 2.0**60


class _Weighed(NamedTuple):
    row: NDArray[np.int32]
    col: NDArray[np.int32]
    value: Singles
    deviation: Singles
    weight: Singles
    priority: Singles


@kernel
def _add_thinned_variances(
    row: NDArray,
    col: NDArray,
    value: NDArray,
    deviation: NDArray,
    weight: NDArray,
    priority: NDArray,
    kept_at: float,
    valued_at: float,
    rows: NDArray,
    columns: NDArray,
) -> int:
    kept = 0
    for at in range(len(row)):
        if priority[at] > kept_at:
            rise = max(1.0, valued_at / weight[at])
            variance = np.float64(deviation[at]) ** 2 + np.float64(value[at]) ** 2 * (rise - 1)
            rows[row[at]] += variance * rise
            columns[col[at]] += variance * rise
            kept += 1
    return kept


def _threshold(level: int) -> float:
    return 2.0 ** (level / _LEVELS_TO_A_DOUBLING)


class ErrorCut:
    """The threshold for a sketch. `apply` then cuts each of its parts.

    Attributes:
        uncut_error: the estimate before the cut. If that is too high, nothing is cut.
        entries: how many stay.
    """

    def __init__(self, entries: SampledEntries, error: float, salt: int, symmetric: bool) -> None:
        self._entries, self._salt, self._symmetric = entries, salt, symmetric
        self._keys = entries.keys(0), entries.keys(1)
        self._factors = self._balanced_factors()
        estimate = Estimate(entries)
        noise, signal = estimate.squared_noise(), estimate.squared_norm()
        self.uncut_error = math.sqrt(noise / signal) if signal else None if noise else 0.0
        self._weighed = ScratchList(map(self._weigh, entries.chunks))
        self._level = self._search(noise, (_MARGIN * error) ** 2 * signal)
        self.entries = self._variance_sums(self._level, self._level)[1]
        del self._weighed

    def _sizes(self, chunk: EntryChunk) -> NDArray[np.float64]:
        size = np.maximum(np.abs(chunk.value), np.abs(chunk.deviation)) * self._entries.scale
        return np.maximum(size, _LEAST_SIZE)

    def _balanced_factors(self) -> list[NDArray[np.float64]]:
        """From the sketch's own norms, which estimate the matrix's."""
        norms = self._entries.zeros()
        for chunk in self._entries.chunks:
            size = self._sizes(chunk)
            np.add.at(norms[0], chunk.row, size)
            np.add.at(norms[1], chunk.col, size)
        return [0.5 + sums * (sums.sum() / (np.square(sums).sum() or 1)) for sums in norms]

    def _weigh(self, chunk: EntryChunk) -> _Weighed:
        row, col, value, deviation = chunk
        weight = self._sizes(chunk) * (self._factors[0][row] + self._factors[1][col])
        # Two steps to a doubling, as in `balanced`: few distinct probabilities, which compress.
        steps = np.rint(2 * np.log2(weight)).astype(np.int32)
        weight = np.ldexp(np.where(steps & 1, math.sqrt(2), 1.0), steps >> 1).astype(np.float32)
        cells = Block(self._keys[0][row], self._keys[1][col], value)
        if self._symmetric:
            weight[cells.row == cells.col] = _ALWAYS_KEPT
        u = uniforms(cells, self._salt, self._symmetric)
        scale = self._entries.scale
        scaled = (value * scale, deviation * scale, weight, weight / u)
        return _Weighed(row, col, *(column.astype(np.float32) for column in scaled))

    def _variance_sums(self, kept_at: int, valued_at: int) -> tuple[float, int]:
        """Those of the entries above one level, rescaled for another, and their number."""
        sums, thresholds = self._entries.zeros(), (_threshold(kept_at), _threshold(valued_at))
        kept = sum(_add_thinned_variances(*chunk, *thresholds, *sums) for chunk in self._weighed)
        return float(sums[0].max() + sums[1].max()), kept

    def _level_below(self, least_value: float) -> int | None:
        """The highest level at which every entry of at least this size is sure to stay."""
        weights = (chunk.weight[np.abs(chunk.value) >= least_value] for chunk in self._weighed)
        least = min((float(some.min()) for some in weights if len(some)), default=None)
        return None if least is None else math.floor(_LEVELS_TO_A_DOUBLING * math.log2(least) - 0.5)

    def _squared_noise(self, level: int) -> float:
        """Of the sketch at a level, with an allowance where nearly all entries stay."""
        totals = np.zeros(2)

        def noise_of(weighed: _Weighed) -> EntryChunk:
            row, col, value, deviation, weight, _ = _above(weighed, level)
            rise = np.maximum(_threshold(level) / weight.astype(np.float64), 1)
            variance = (np.square(deviation, dtype=np.float64) + value**2 * (rise - 1)) * rise
            size = np.sqrt(variance)
            totals[:] += variance.sum(), (variance * exact_shares(value * rise, size)).sum()
            noise = np.copysign(size, deviation) / self._entries.scale
            return EntryChunk(row, col, noise, noise)

        chunks = ScratchList(map(noise_of, self._weighed))
        mean_chance = totals[1] / (totals[0] or 1)
        # The error is then a few whole entries, whose norm is above that of evenly spread noise.
        allowance = 1 + max(mean_chance - 0.75, 0)
        return allowance * Estimate(self._entries, chunks).squared_noise()

    def _search(self, noise: float, limit: float) -> int:
        """The level at which the squared noise nears its limit, from `noise` before any cut.

        The noise takes many products to find. So the variance sums, which take one pass, lead
        most of the way each time, and the noise then says how much further they may go.
        """
        level = self._level_below(0) or 0
        # The loss of one large entry is an error that the variances of the others do not show.
        ceiling = self._level_below(math.sqrt(limit) / 2)
        while noise < _NEAR_ENOUGH * limit:
            sums = self._variance_sums(level, level)[0]
            # The noise is at most about 2.5 times the sums, and their ratio drifts as entries go.
            allowed = max(limit / 2.5, sums * min((limit / noise) ** 0.8, 1.6) if noise else 0)
            if (higher := self._raised(level, allowed, ceiling)) == level:
                break
            level, noise = higher, self._squared_noise(higher)
        return level

    def _raised(self, level: int, allowed: float, ceiling: int | None) -> int:
        """Each rise keeps the variance sums within what is allowed, even if it drops nothing."""
        sums, held = self._variance_sums(level, level)
        kept = held
        while sums < 0.99 * allowed and kept:
            # Where no entry goes, the sums grow at least as fast as the threshold, or not yet.
            room = math.log2(allowed / sums) / 2 if sums else math.inf
            rise = int(min(_LEVELS_TO_A_DOUBLING * room, _LONGEST_RISE))
            rise = rise if ceiling is None else min(rise, ceiling - level)
            while rise and self._variance_sums(level, level + rise)[0] > allowed:
                rise //= 2
            if not rise:
                break
            level += rise
            sums, kept = self._variance_sums(level, level)
            if kept < held // 2:
                self._weighed, held = ScratchList(_above(one, level) for one in self._weighed), kept
        return level

    def apply(self, part: SketchPart) -> SketchPart:
        if not len(part):
            return part
        weighed = self._weigh(self._entries.chunk_of(part))
        kept = _kept(weighed, self._level)
        chance = weighed.weight[kept].astype(np.float64) / _threshold(self._level)
        return thinned(part, kept, np.minimum(chance, 1))


def _kept(weighed: _Weighed, level: int) -> NDArray[np.intp]:
    return np.flatnonzero(weighed.priority.astype(np.float64) > _threshold(level))


def _above(weighed: _Weighed, level: int) -> _Weighed:
    kept = _kept(weighed, level)
    return _Weighed._make(column[kept] for column in weighed)
