"""An unbiased sample S of A in memory: sketches that are fitted to it, and their errors."""

from __future__ import annotations

import ctypes
import math
import sys
from typing import NamedTuple

import numpy as np

from beam_sketch.core.blocks import Block
from beam_sketch.core.cells import number_ids
from beam_sketch.core.sketch_part import SketchPart
from beam_sketch.sketching.derived.estimate import (
    Estimate,
    Floats,
    SampledEntries,
    exact_shares,
    top_eigenvalue,
)
from beam_sketch.sketching.derived.tuned.fit import Places, fit, highest
from beam_sketch.sketching.derived.tuned.subspace import Pair, part_above
from beam_sketch.sketching.derived.tuned.tiles import Tiles

# A sample is noisy where the norm of its noise passes this share of its own.
_NOISY = 0.5
# Shrinking aims at this squared noise, over ‖A‖₂².
_BEARABLE_NOISE = 0.25
# These centre the estimate on the true errors of the test matrices, at all levels of noise.
_HIDDEN_NOISE, _HIDDEN_WITH_REPLACEMENT, _NOISY_MARGIN = 1.2, 4, 1.03
# Lanczos tells no smaller difference between two norms.
_WORSE_THAN_ZERO = 1.002
_LARGE_SAMPLE = 1 << 20


class Candidate(NamedTuple):
    """A value for each cell of the sample, most of them 0, and the estimate of ‖A − B‖₂ / ‖A‖₂."""

    value: Floats
    error: float


def _release_freed_memory() -> None:
    """glibc keeps what the threads of the draw have freed, where the fit cannot reuse it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _tiles_of(block: Block) -> tuple[Tiles, Places]:
    """Numbered by their ids alone, with the shorter side as rows."""
    lines = [number_ids(keys, keys)[1] for keys in (block.row_key, block.col_key)]
    return Tiles.of(*sorted(lines, key=np.max))


class Sample:
    """Its values are over `2**exponent`, so that their squares neither overflow nor vanish.

    Attributes:
        order: where each cell is in the block that was given.
        norm: ‖S‖₂.
    """

    def __init__(self, whole: SketchPart, seed: int) -> None:
        if len(whole) > _LARGE_SAMPLE:
            _release_freed_memory()
        block, deviation = whole.held_block(), whole.deviations()
        self._cells, self.order = _tiles_of(block)
        self._seed = seed
        # A symmetric sketch keeps its diagonal as it is, and chooses among the other cells.
        self._free: Places | slice = slice(None)
        self._free_cells, self._mirrors = self._cells, None
        if whole.info.get("symmetric"):
            self._free = np.flatnonzero(np.not_equal(*self._cells.lines))
            self._free_cells = self._cells.take(self._free)
            self._mirrors = self._free_cells.mirrors()
        self.exponent = math.frexp(max(np.abs(block.value).max(), deviation.max()))[1]
        self._value = np.ldexp(block.value[self.order], -self.exponent)
        self._deviation = np.ldexp(deviation[self.order], -self.exponent)
        self.norm = self._norm_of(self._value)
        flipped = np.random.default_rng(seed).integers(2, size=len(self), dtype=bool)
        self._noise = self._norm_of(np.where(flipped, -self._deviation, self._deviation))
        self._is_noisy = self._noise > _NOISY * self.norm
        self._signal = self._mean_norm_of(self._value) if self._is_noisy else self.norm

    def __len__(self) -> int:
        return len(self._value)

    def _norm_of(self, value: Floats) -> float:
        if not (largest := float(np.abs(value).max())):
            return 0.0
        cells, value = self._cells, value / largest
        start = np.random.default_rng(0).random(cells.shape[0]) - 0.25
        top = top_eigenvalue(lambda x: cells.times(value, cells.times(value, x, 1), 0), start)
        return largest * math.sqrt(max(top, 1))

    def _mean_norm_of(self, value: Floats) -> float:
        """The norm of a matrix that has the sample's noise, without that; 0 if it is hidden."""
        row, col = (line.astype(np.int64) for line in self._cells.lines)
        info = {"shape": self._cells.shape}
        part = SketchPart(row, col, value, None, None, 0, 1, info, deviation=self._deviation)
        entries = SampledEntries([part], len(part))
        return math.sqrt(Estimate(entries).squared_norm()) / entries.scale

    def _shrunk(self, share: float) -> Floats:
        """From the matrix's own values, at 0, to the unbiased ones, at 1."""
        if not self._noise or share >= 1:
            return self._value
        return self._value * (share + (1 - share) * exact_shares(self._value, self._deviation))

    def _sketch_with(self, free: Floats) -> Floats:
        value = self._value.copy()
        value[self._free] = free
        return value

    def _denoised(self) -> tuple[Floats, Pair | None]:
        """What to fit to: the free cells' values, and a matrix of low rank that is added to them.

        A fit would follow a noisy sample's noise. So its stand-ins for the unseen entries are
        shrunk, and less so in the directions that stand out of the noise.
        """
        if not self._is_noisy:
            return self._value[self._free], None
        share = _BEARABLE_NOISE * (self._signal / self._noise) ** 2
        low_rank, lost = None, (self._signal / self.norm) ** 2 - share
        if lost > 0:
            unseen = lost * (self._value - self._shrunk(0))[self._free].astype(np.float32)
            low_rank = part_above(self._free_cells, unseen, lost * self._noise, self._seed)
        return self._shrunk(share)[self._free], low_rank

    def _hidden_share(self, value: Floats) -> float:
        """How much of the sample's squared noise a fit took over, which S − B does not show."""
        if not self._noise:
            return 0.0
        own = self._shrunk(0)
        taken = max(((self._value - own) * value).sum() / np.square(self._deviation).sum(), 0)
        # A single draw with replacement does not tell its cell's own value, and misleads more.
        if (np.abs(own) < 1e-9 * self._deviation).mean() > 0.01:
            return min(_HIDDEN_WITH_REPLACEMENT * taken, 1)
        return _HIDDEN_NOISE * taken

    def _fitted(self, entries: int) -> Candidate:
        free = fit(self._free_cells, *self._denoised(), self._mirrors, entries, self._seed)
        value = self._sketch_with(free)
        hidden = math.sqrt(self._hidden_share(value)) * self._noise
        error = math.hypot(self._norm_of(self._value - value), hidden) / self.norm
        return Candidate(value, error * _NOISY_MARGIN if self._is_noisy else error)

    def _largest(self, entries: int) -> Candidate:
        own = self._shrunk(0)[self._free]
        value = self._sketch_with(own * highest(np.abs(own), entries, self._mirrors))
        if not self._signal:
            return Candidate(value, 1.0)
        error = self._norm_of(self._value - value) / self.norm
        if self._is_noisy:
            error = min(error, self._mean_norm_of(self._value - value) / self._signal or error)
        return Candidate(value, error)

    def sketch(self, entries: int) -> Candidate:
        """The best of a fit, the largest entries and a zero matrix."""
        entries = max(entries - (len(self) - len(self._free_cells)), 0)
        entries -= 0 if self._mirrors is None else entries % 2
        largest = self._largest(entries)
        if not self._signal or not entries:
            return largest
        best = min(self._fitted(entries), largest, key=lambda one: one.error)
        if best.error <= _WORSE_THAN_ZERO:
            return best
        return Candidate(largest.value, 1.0) if self._is_noisy else self._largest(0)
