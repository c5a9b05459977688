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
# What is wrong with a cell that a normalisation cannot take.
FAULTS = {
    "log1p": "is {:g}, and log1p needs values above -1. Leave out --normalize.",
    "lognorm": (
        "is {:g}, and lognorm needs counts, which are never negative. If the values are "
        "normalised already, leave out --normalize, or read the counts with --layer."
    ),
}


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


def undefined_cells(panel: Panel, kind: Normalization) -> NDArray[np.bool_]:
    """For one of the `FAULTS`."""
    return panel.value <= -1 if kind == "log1p" else panel.value < 0


def normalized_panel(
    panel: Panel, kind: Normalization | None, idf: NDArray[np.float64] | None = None
) -> Panel:
    """The panel has no zeros. For `tfidf`, give a weight for each of its rows."""
    if kind is None or not len(panel):
        return panel
    if kind in FAULTS:
        refuse_cells(panel, undefined_cells(panel, kind), FAULTS[kind])
    if kind == "log1p":
        return replace(panel, value=_log1p(panel.value.astype(np.float64, copy=False)))
    value = _in_range(panel)
    if kind == "lognorm":
        sums = np.bincount(panel.col, value)
        factors = COLUMN_SUM / np.where(sums, sums, 1)
        return replace(panel, value=_log1p(value * factors.take(panel.col)))
    assert idf is not None
    value = value * panel.by_cell(idf)
    lengths = np.sqrt(np.bincount(panel.col, value * value))
    return replace(panel, value=value / np.where(lengths, lengths, 1).take(panel.col))
