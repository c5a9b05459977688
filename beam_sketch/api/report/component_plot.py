"""A model's picture: the scree plot, and the columns on the first two components.

This module needs matplotlib.
"""

from __future__ import annotations

import io

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure
from numpy.typing import NDArray

from beam_sketch.components.doubts import explained_quantity
from beam_sketch.components.model import Model
from beam_sketch.core.errors import counted

_POINTS = 20_000
# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = np.array(["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"])


def component_picture(model: Model, groups: NDArray[np.integer] | None = None) -> bytes:
    """A PNG. `groups` colours the points: a small number for each integer column id."""
    ratio, (ids, vectors) = model.explained_variance_ratio, model.some_columns(_POINTS)
    figure = Figure(figsize=(9, 3.8), dpi=100)
    scree, cloud = figure.subplots(1, 2, width_ratios=(4, 5))
    figure.subplots_adjust(left=0.095, right=0.98, bottom=0.14, top=0.91, wspace=0.25)

    scree.plot(np.arange(1, len(ratio) + 1), ratio, "o-", color=_COLOURS[0], markersize=4)
    whole = explained_quantity(model.info["center"])
    title = f"{counted(len(ratio), 'component')}: {ratio.sum():.1%} of the {whole}"
    scree.set(title=title, xlabel="component", ylabel=f"share of the {whole}", ylim=(0, None))
    scree.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    scree.yaxis.set_major_formatter(ticker.PercentFormatter(1))

    colour = _COLOURS[0] if groups is None else _COLOURS[groups[ids.to_numpy()] % len(_COLOURS)]
    if len(ratio) > 1:
        size, alpha = (4, 0.4) if len(vectors) > 1000 else (16, 0.8)
        cloud.scatter(*vectors[:, :2].T, s=size, c=colour, alpha=alpha, linewidths=0)
        cloud.set(ylabel=f"component 2 ({ratio[1]:.1%})")
    else:
        cloud.hist(vectors[:, 0].astype(float), 50, color=_COLOURS[0])
        cloud.set(ylabel="columns")
    total = model.info["columns"]
    shown = f"{len(vectors):,} of {total:,}" if len(vectors) < total else f"{total:,}"
    cloud.set(title=f"{shown} columns", xlabel=f"component 1 ({ratio[0]:.1%})")
    for axes in (scree, cloud):
        axes.spines[["top", "right"]].set_visible(False)
    png = io.BytesIO()
    figure.savefig(png, format="png", metadata={"Software": None})
    return png.getvalue()
