"""A symmetric sketch: sample one cell of each mirrored pair, mirror it, and keep the diagonal."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block, Source, concatenate
from beam_sketch.core.cells import cell_shards, sum_duplicates
from beam_sketch.core.errors import DataError
from beam_sketch.core.hashing import mix, mix_one
from beam_sketch.core.kernels import kernel
from beam_sketch.core.sketch_part import SketchPart
from beam_sketch.core.summary import Summary, summarise
from beam_sketch.sketching.derived.thinning import joined
from beam_sketch.sketching.options import SketchOptions

# Of the Frobenius norm. It lets a product such as X Xᵀ pass, which float32 has rounded unevenly.
_TOLERANCE = 1e-6
_PROBES = 3
_LEAVE_OUT = "Leave out --keep-symmetry (keep_symmetry=)"


@kernel
def _add_probes(row: NDArray, col: NDArray, value: NDArray, probes: NDArray) -> None:
    """Each pair of cells has random weights. A cell adds with them, and its mirror subtracts."""
    for at in range(len(row)):
        low, high = min(row[at], col[at]), max(row[at], col[at])
        signed = value[at] * (int(row[at] < col[at]) - int(row[at] > col[at]))
        hashed = mix_one(mix_one(low) ^ np.uint64(high))
        for probe in range(len(probes)):
            bits = hashed >> np.uint64(21 * probe) & np.uint64(2**21 - 1)
            probes[probe] += signed * (float(bits) * 2.0**-20 - 1)


@dataclass(frozen=True, eq=False)
class SymmetrySurvey:
    """What one pass shows of a matrix's symmetry. Surveys add up.

    Attributes:
        probes: sums of the entries of A − Aᵀ, with random weights between −1 and 1.
        triangles: how many records lie above the diagonal, and how many below.
    """

    summary: Summary
    diagonal: Block
    probes: NDArray[np.float64]
    frobenius: float
    triangles: tuple[int, int]

    @classmethod
    def of(cls, block: Block) -> SymmetrySurvey:
        block, summary = summarise(block, fingerprint=True)
        row, col, probes = block.row_key, block.col_key, np.zeros(_PROBES)
        _add_probes(row, col, block.value, probes)
        largest = float(np.abs(block.value).max(initial=0)) or 1.0
        frobenius = largest * math.sqrt(np.square(block.value / largest).sum())
        triangles = int((row < col).sum()), int((row > col).sum())
        return cls(summary, block.take(np.flatnonzero(row == col)), probes, frobenius, triangles)

    @classmethod
    def total(cls, surveys: Sequence[SymmetrySurvey]) -> SymmetrySurvey:
        return cls(
            sum((one.summary for one in surveys), Summary()),
            concatenate([one.diagonal for one in surveys]),
            sum((one.probes for one in surveys), np.zeros(_PROBES)),
            math.hypot(*(one.frobenius for one in surveys)),
            (sum(one.triangles[0] for one in surveys), sum(one.triangles[1] for one in surveys)),
        )

    @property
    def nbytes(self) -> int:
        return self.diagonal.nbytes

    def checked(self) -> SymmetrySurvey:
        """The survey of a whole matrix, with one record for each cell of the diagonal."""
        if cause := self._asymmetry():
            raise DataError(f"the matrix is not symmetric: {cause}")
        diagonal = sum_duplicates(self.diagonal) if len(self.diagonal) else self.diagonal
        return dataclasses.replace(self, diagonal=diagonal.take(np.flatnonzero(diagonal.value)))

    def _asymmetry(self) -> str | None:
        text, (rows, columns) = self.summary.text or (False, False), self.summary.shape
        if text[0] != text[1]:
            return f"only one axis has text ids. {_LEAVE_OUT}, or pass --ids text."
        if not all(self.triangles) and any(self.triangles):
            return (
                "it has entries on one side of the diagonal only. If each stands for its mirror "
                f"image too, read it with --symmetric (symmetric=True). {_LEAVE_OUT} otherwise."
            )
        gap = math.sqrt(6 * np.square(self.probes / (self.frobenius or 1)).mean())
        if gap > _TOLERANCE:
            return (
                f"it differs from its transpose by roughly {gap:.0e} of its Frobenius norm. "
                f"{_LEAVE_OUT}, or sketch (A + Aᵀ)/2."
            )
        if not text[0] and rows != columns:
            return f"it has {rows:,} rows and {columns:,} columns. {_LEAVE_OUT}."
        return None

    def options_for_half(self, options: SketchOptions) -> SketchOptions:
        """The diagonal is paid for first, and each sampled pair takes two entries."""
        budget = options.samples_for(self.summary.records)
        pairs = (budget - len(self.diagonal)) // 2
        if pairs < (1 if any(self.triangles) else 0):
            raise DataError(
                f"a symmetric sketch keeps the diagonal, whose {len(self.diagonal):,} entries "
                f"leave no room in a budget of {budget:,}. Raise --samples (samples=) to at "
                f"least {len(self.diagonal) + 2:,}."
            )
        return dataclasses.replace(options, budget=max(pairs, 1))

    def mirrored(self, half: SketchPart) -> SketchPart:
        """A part of the sketch of `Half`, with its mirror image and its share of the diagonal."""
        diagonal, summary = self.diagonal, self.summary
        diagonal = diagonal.take(np.flatnonzero(cell_shards(diagonal, half.parts) == half.index))
        exact = {"value": diagonal.value, "probability": np.ones(len(diagonal))}
        held = half.held()
        pieces = [
            half,
            half.changed(row=held["col"], col=held["row"]),
            half.changed(row=diagonal.row, col=diagonal.col, identical_records=0, **exact),
        ]
        info = {
            **half.info,
            "samples": len(self.diagonal) + 2 * half.info["samples"],
            "shape": [None, None] if summary.text and summary.text[0] else list(summary.shape),
            "input_entries": summary.records,
            "input_fingerprint": f"{summary.fingerprint:016x}",
            "skipped_records": summary.skipped,
            "symmetric": True,
        }
        return joined(pieces).changed(info=info)


class SymmetrySurveyor:
    """Surveys the blocks that it is given."""

    def __init__(self) -> None:
        self._surveys: list[SymmetrySurvey] = []

    def add(self, block: Block) -> None:
        self._surveys.append(SymmetrySurvey.of(block))
        if len(self._surveys) > 64:
            self._surveys = [self.total()]

    def total(self) -> SymmetrySurvey:
        return SymmetrySurvey.total(self._surveys)


def survey_symmetry(sources: Iterable[Source]) -> SymmetrySurvey:
    surveyor = SymmetrySurveyor()
    for source in sources:
        for block in source.blocks():
            surveyor.add(block)
    return surveyor.total().checked()


@dataclass(frozen=True)
class Half(Source):
    """One cell of each pair off the diagonal.

    A hash picks it. In one triangle, the first rows and the last columns would seem heavy.
    """

    whole: Source

    @property
    def size(self) -> int:
        return getattr(self.whole, "size", 0)

    def blocks(self, rows_only: bool = False) -> Iterator[Block]:
        for block in self.whole.blocks():
            row, col = block.row_key, block.col_key
            takes_upper = mix(mix(row) + mix(col) + np.uint64(1)).view(np.int64) < 0
            yield block.take(np.flatnonzero(np.where(takes_upper, row < col, row > col)))
