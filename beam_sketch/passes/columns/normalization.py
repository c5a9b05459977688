"""What `--normalize` does to the summed cells of whole columns."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.kernels import kernel
from beam_sketch.core.normalizations import Normalization
from beam_sketch.passes.columns.panels import Panel, refuse_cells

COLUMN_SUM = 10_000


@kernel
def _fill_log1p(x: NDArray, logs: NDArray) -> None:
    for at in range(len(x)):
        logs[at] = math.log1p(x[at])


def _log1p(x: NDArray[np.float64]) -> NDArray[np.float64]:
    """NumPy's last digit depends on the processor, and a seeded sketch on every digit."""
    logs = np.empty_like(x)
    _fill_log1p(x, logs)
    return logs


def inverse_frequencies(columns_with_row: NDArray[np.int64], columns: int) -> NDArray[np.float64]:
    """1 + log((1 + n) / (1 + columns with the row))."""
    return 1 + _log1p((columns - columns_with_row) / (1 + columns_with_row))


def _in_range(panel: Panel) -> NDArray[np.float64]:
    """The values, each column times a power of two where its squares would leave float64."""
    value = panel.value.astype(np.float64, copy=False)
    size = np.abs(value)
    if size.min(initial=1) > 1e-100 and size.max(initial=1) < 1e100:
        return value
    largest = np.zeros(len(panel.columns))
    np.maximum.at(largest, panel.col, size)
    return np.ldexp(value, -np.frexp(largest)[1][panel.col])


def normalized_panel(
    panel: Panel, kind: Normalization | None, idf: NDArray[np.float64] | None = None
) -> Panel:
    """The panel has no zeros. For `tfidf`, give a weight for each of its rows."""
    if kind is None or not len(panel):
        return panel
    if kind == "log1p":
        fault = "is {:g}, and log1p needs values above -1. Leave out --normalize."
        refuse_cells(panel, panel.value <= -1, fault)
        return replace(panel, value=_log1p(panel.value.astype(np.float64, copy=False)))
    value = _in_range(panel)
    if kind == "lognorm":
        fault = (
            "is {:g}, and lognorm needs counts, which are never negative. If the values are "
            "normalised already, leave out --normalize."
        )
        refuse_cells(panel, panel.value < 0, fault)
        sums = np.bincount(panel.col, value)
        factors = COLUMN_SUM / np.where(sums, sums, 1)
        return replace(panel, value=_log1p(value * factors.take(panel.col)))
    assert idf is not None
    value = value * panel.by_cell(idf)
    lengths = np.sqrt(np.bincount(panel.col, value * value))
    return replace(panel, value=value / np.where(lengths, lengths, 1).take(panel.col))
