"""Fits a matrix B of few entries to a sample S, so that the residual E = S − B has a small norm.

B starts as S and is pruned a little at each step. Between prunings its values descend on
Σ (σ_l − τ)², over the singular values of E above τ, which is a little below the largest. So the
entries that stay take over what the dropped ones gave to the directions that matter.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.kernels import kernel
from beam_sketch.sketching.derived.tuned.subspace import Pair, Singles, Subspace, Triples
from beam_sketch.sketching.derived.tuned.tiles import Tiles

# A small sample is given more steps, up to about the work of a large one.
_FEWEST_STEPS, _MOST_STEPS, _CELL_STEPS = 64, 128, 1 << 28
_PRUNING_SHARE = 0.7
_TAU = 0.9
_MOMENTUM = 0.5
_DAMPING = 0.1
# Pruning by size alone drops whole patterns at once, which the other entries cannot make up for.
_SCORE_NOISE = 0.3
_NOISE_TABLE = 1 << 12
_LEAST_WEIGHT = 0.1
_WEIGHT_MEMORY = 0.8
_REGROWTH_PERIOD, _REGROWTH_SHARE = 4, 0.3
# In units of the largest entry that cannot stay. Squares of more would overflow float32.
_LARGEST = 1e12
# A fitted value has this many bits below that unit.
_BITS = 7

Floats = NDArray[np.float64]
Places = NDArray[np.intp]


@kernel
def _score(
    row: NDArray, col: NDArray, size: NDArray, weights: Pair, noise: NDArray, out: NDArray
) -> None:
    for at in range(len(row)):
        i, j = row[at], col[at]
        draw = (int(i) * 40503 + 1) * (int(j) * 40503 + 1) >> 8
        out[at] = size[at] ** 2 * (weights[0][i] + weights[1][j]) * noise[draw % _NOISE_TABLE]


@kernel(fastmath=True)
def _scaled_gradient(
    row: NDArray, col: NDArray, u: NDArray, v: NDArray, curvatures: Pair, out: NDArray
) -> float:
    """Gives the inner product of the gradient and the scaled one."""
    slope = 0.0
    for at in range(len(row)):
        i, j, gradient = row[at], col[at], np.float32(0)
        for lane in range(u.shape[1]):
            gradient += u[i, lane] * v[j, lane]
        out[at] = gradient / (curvatures[0][i] + curvatures[1][j])
        slope += float(gradient * out[at])
    return slope


@kernel
def _move(
    places: NDArray, direction: NDArray, step: float, velocity: NDArray, residual: NDArray
) -> None:
    for at in range(len(places)):
        place = np.uint64(places[at])
        velocity[place] = _MOMENTUM * velocity[place] + step * direction[at]
        residual[place] -= velocity[place]


def highest(scores: NDArray, count: int, mirrors: Places | None = None) -> NDArray[np.bool_]:
    """Marks the `count` highest, or so many whole pairs. Of equal scores it takes the first."""
    if mirrors is not None:
        firsts = np.flatnonzero(mirrors > np.arange(len(mirrors)))
        marks = np.zeros(len(scores), bool)
        marks[firsts] = highest(scores[firsts] + scores[mirrors[firsts]], count // 2)
        return marks | marks[mirrors]
    if not count:
        return np.zeros(len(scores), bool)
    least = np.partition(scores, -count)[-count]
    marks = scores > least
    marks[np.flatnonzero(scores == least)[: count - np.count_nonzero(marks)]] = True
    return marks


class _Fit:
    """B is `sample - residual`, which is 0 except at `places`."""

    def __init__(
        self,
        cells: Tiles,
        sample: Singles,
        low_rank: Pair | None,
        mirrors: Places | None,
        seed: int,
    ) -> None:
        self._cells, self._sample, self._mirrors = cells, sample, mirrors
        self._rng = np.random.default_rng(seed)
        self._subspace = Subspace(cells, self._rng, low_rank)
        self.places, self._kept, self._kept_mirrors = np.arange(len(cells)), cells, mirrors
        self.residual, self._velocity = np.zeros_like(sample), np.zeros_like(sample)
        # What an error in each row and column costs: its recent share of the top directions.
        rows, columns = (np.full(length, 0.5, np.float32) for length in cells.shape)
        self._weights = rows, columns

    def _keep(self, places: Places) -> None:
        self.places, self._kept = places, self._cells.take(places)
        if self._mirrors is not None:
            among_kept = np.empty(len(self._cells), np.intp)
            among_kept[places] = np.arange(len(places))
            self._kept_mirrors = among_kept[self._mirrors[places]]

    def _scores(self, cells: Tiles, size: Singles) -> Singles:
        noise = self._rng.lognormal(0, _SCORE_NOISE, _NOISE_TABLE).astype(np.float32)
        (row, col), scores = cells.lines, np.empty_like(size)
        cells.in_slices(
            len(cells),
            lambda at: _score(row[at], col[at], size[at], self._weights, noise, scores[at]),
        )
        return scores

    def prune(self, entries: int) -> None:
        if entries >= len(self.places):
            return
        size = self._sample.take(self.places) - self.residual.take(self.places)
        stays = highest(self._scores(self._kept, size), entries, self._kept_mirrors)
        dropped = self.places.take(np.flatnonzero(~stays))
        self.residual[dropped], self._velocity[dropped] = self._sample[dropped], 0
        self._keep(self.places.take(np.flatnonzero(stays)))

    def _direction(self, cells: Tiles, u: Singles, v: Singles, pull: Pair) -> tuple[Singles, float]:
        """The gradient U Vᵀ on `cells`, each over the curvature of its row and its column."""
        kept = self._kept
        rows, columns = kept.sums_across(pull[1], 0), kept.sums_across(pull[0], 1)
        mean = float(rows @ kept.counts[0] + columns @ kept.counts[1]) / len(kept)
        curvatures = rows + np.float32(_DAMPING * mean + 1e-30), columns
        (row, col), direction = cells.lines, np.empty(len(cells), np.float32)
        slopes = cells.in_slices(
            len(cells),
            lambda at: _scaled_gradient(row[at], col[at], u, v, curvatures, direction[at]),
        )
        return direction, sum(slopes)

    def _regrow(self, direction: Singles, entries: int) -> None:
        """Takes back the dropped cells that would move most, as zeros."""
        scores = self._scores(self._cells, direction)
        scores[self.places] = np.inf
        self._keep(np.flatnonzero(highest(scores, min(entries, len(scores)), self._mirrors)))

    def descend(self, pace: float, regrowth: float) -> None:
        """One step on the kept values, after taking back `regrowth` times as many cells."""
        triples = self._subspace.step(self.residual, _TAU)
        u, v = triples.vectors
        excess = np.maximum(triples.values / triples.values[0] - _TAU, 0).astype(np.float32)
        # The share of each row and each column in the directions that are too large.
        pull = np.square(u) @ excess, np.square(v) @ excess
        if extra := int(regrowth * len(self.places)):
            everywhere, _ = self._direction(self._cells, u * excess, v, pull)
            self._regrow(everywhere, len(self.places) + extra)
        direction, slope = self._direction(self._kept, u * excess, v, pull)
        if self._kept_mirrors is not None:
            direction = (direction + direction[self._kept_mirrors]) / 2
        step = pace * triples.values[0] * slope / self._curvature(direction, triples, excess > 0)
        self._kept.in_slices(
            len(direction),
            lambda at: _move(self.places[at], direction[at], step, self._velocity, self.residual),
        )
        counts = self._kept.counts
        mean = float(pull[0] @ counts[0] + pull[1] @ counts[1]) / len(direction) + 1e-30
        for weight, share in zip(self._weights, pull, strict=True):
            weight += (1 - _WEIGHT_MEMORY) * (share / mean + _LEAST_WEIGHT - weight)

    def _curvature(self, direction: Singles, triples: Triples, counted: NDArray) -> float:
        """How much a unit step changes E V and Eᵀ U, squared."""
        changes = (self._kept.times(direction, triples.vectors[1 - side], side) for side in (0, 1))
        squares = sum(np.einsum("ij,ij->j", one, one)[counted].sum() for one in changes)
        return float(squares) / 2 + 1e-300


def fit(
    cells: Tiles,
    sample: Floats,
    low_rank: Pair | None,
    mirrors: Places | None,
    entries: int,
    seed: int,
) -> Floats:
    """The values of B, of which at most `entries` are not 0.

    Args:
        low_rank: U and V, if B is fitted to the sample plus U Vᵀ.
        mirrors: given where the sample is symmetric and has no diagonal. Then so is B.
    """
    if entries >= np.count_nonzero(sample):
        return sample
    unit = np.partition(np.abs(sample), -entries - 1)[-entries - 1]
    with np.errstate(over="ignore"):
        scaled = np.clip(sample / unit, -_LARGEST, _LARGEST).astype(np.float32)
    if low_rank is not None:
        low_rank = low_rank[0] / np.float32(unit), low_rank[1]
    state = _Fit(cells, scaled, low_rank, mirrors, seed)
    steps = min(max(_CELL_STEPS // len(cells), _FEWEST_STEPS), _MOST_STEPS)
    for step in range(1, steps + 1):
        done = step / steps
        to_prune = max(1 - done / _PRUNING_SHARE, 0) ** 2.5
        state.prune(round(entries * (len(cells) / entries) ** to_prune))
        regrows = step % _REGROWTH_PERIOD == 0 and 0.3 < done < 0.9
        pace = min(1, 4 * (1 - step / (steps + 1)))
        state.descend(pace, _REGROWTH_SHARE * (1 - done) if regrows else 0)
    value = np.zeros(len(cells))
    value[state.places] = _changed(sample[state.places], state.residual[state.places], unit)
    return value


def _changed(sample: Floats, residual: Singles, unit: float) -> Floats:
    """The values, without the digits that the fit cannot vouch for and that would not compress."""
    step = math.ldexp(1, math.frexp(unit)[1] - _BITS)
    value = sample - residual.astype(np.float64) * unit
    with np.errstate(all="ignore"):
        rounded = np.rint(value / step) * step
    return np.where(np.isfinite(rounded) & (np.abs(value - sample) > step), rounded, sample)
