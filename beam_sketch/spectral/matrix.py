"""A matrix of any size, made ready for many passes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from beam_sketch.core.blocks import Block, Source
from beam_sketch.core.errors import DataError
from beam_sketch.spectral import panels
from beam_sketch.spectral.panels import Census, KeptPanel, Layout, Panel, Pile
from beam_sketch.spectral.passes import Engine, Fold, Held, InProcess, Summing

# A survey folds the columns into 2**21 buckets, so beyond this it no longer counts them.
_COUNTABLE_COLUMNS = 1_800_000
_MAX_PANELS = 1 << 16


class Matrix:
    """Reads the sources twice, and keeps their entries on the engine's shelf.

    Attributes:
        records, cells: the input as it is, and with the records of each cell added up.
        margins: the L1 norms of the rows and columns of the cells.
        repeated, identical: records that join an earlier one's cell, and those with its value too.
        exponent: passes work on A / 2**exponent, which is safe to square twice.
        passes: how many have run.
    """

    def __init__(self, engine: Engine, sources: Sequence[Source]) -> None:
        self._input_engine = self._engine = engine
        self._sources, self.passes = sources, 0
        self.records: Census = self.fold_input(panels.CensusFold)
        self._require_entries(self.records)
        self.layout, self._piles = self._deal()
        if len(self._piles) == 1:
            # A job for each pass would cost more than the pass.
            self._engine = InProcess()
            self._piles = [Pile([Held(block) for block in self._piles[0].blocks()])]
        self.shelf = self._engine.shelf

        built = self.sum_over_records(partial(panels.build_panel, self.shelf, self.layout))
        self._panels: list[KeptPanel] = built[0]
        self.cells, self.margins, largest, self.repeated, self.identical = built[1:]
        self._require_entries(self.cells)
        exponent = math.frexp(largest.value)[1]
        self.exponent = exponent if abs(exponent) > 64 else 0

    def _require_entries(self, census: Census) -> None:
        if not census.summary.records:
            skipped = self.records.summary.skipped
            raise DataError(
                f"the matrix has no valid non-zero entry: {skipped:,} records were skipped. "
                "Run without --skip-invalid to see why."
                if skipped
                else "the matrix is empty or all zero. Check the path, and that --columns names "
                "the right value column."
            )

    def _deal(self) -> tuple[Layout, list[Pile]]:
        survey, first = self.records.survey, self.records.summary
        tall = len(survey.columns) < min(len(survey.rows), _COUNTABLE_COLUMNS)
        count = min(-(-first.records // panels.PANEL_RECORDS), _MAX_PANELS)
        dealer = partial(panels.DealFold, self._engine.shelf, tall, count)
        second, lots, short_keys = self.fold_input(dealer)
        if (second.records, second.fingerprint) != (first.records, self.records.fingerprint):
            raise DataError(
                "the input changed between two passes, or the runner lost data. "
                "Run again on files that nothing is writing to."
            )
        layout = Layout(tall, count, np.unique(np.concatenate(short_keys)))
        return layout, [Pile(shares) for shares in zip(*lots, strict=True)]

    def fold_input(self, new_fold: Callable[[], Fold]) -> Any:
        """One pass over the input itself."""
        self.passes += 1
        return self._input_engine.fold(f"pass {self.passes}", self._sources, new_fold)

    def sum_over_records(self, function: Callable[[Block], Sequence[Any]]) -> Sequence[Any]:
        """One pass. Each block holds whole lines of the long side, with keys for ids."""
        return self._sum(self._piles, function)

    def sum_over_panels(self, function: Callable[[Panel], Sequence[Any]]) -> Sequence[Any]:
        return self._sum(self._panels, function)

    def _sum(self, sources: Sequence[Any], function: Callable[[Any], Sequence[Any]]) -> list[Any]:
        self.passes += 1
        seen, *sums = self._engine.fold(f"pass {self.passes}", sources, partial(Summing, function))
        if seen != len(sources):
            raise DataError("the runner lost or repeated a part of the matrix. Run again.")
        return sums

    def unscaled(self, figure: float) -> float | None:
        """A norm of the scaled matrix as that of A; None where float64 cannot hold it."""
        try:
            return math.ldexp(figure, self.exponent)
        except OverflowError:
            return None
