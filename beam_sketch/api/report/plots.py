"""The plots of a sweep. This module needs matplotlib. No name from the user gets into a plot."""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from beam_sketch.api.report.curves import Point
from beam_sketch.sketching.methods import METHODS, row_distribution
from beam_sketch.sketching.options import DEFAULT_DELTA
from beam_sketch.sketching.survey import Survey

# Okabe and Ito's colours and a violet, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#56b4e9", "#cc79a7", "#e69f00", "#000000", "#785ef0")
_MARKERS = "osD^vPX*"
_AXIS_NAMES = {
    "samples": "samples",
    "bytes": "bytes of Parquet",
    "spectral_error": "‖A − B‖₂ / ‖A‖₂",
    "left_capture": "left capture",
    "right_capture": "right capture",
}
_CURVE_POINTS = 100


def _tick_text(number: float, _: Any) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if size <= number < 1000 * size:
            return f"{number / size:g}{suffix}"
    return f"{number:g}"


def _log_axes(axes: Axes, x: Sequence[float], y: Sequence[float] | None) -> None:
    """Logarithmic, with plain numbers, and with limits that hold for one point or none."""
    for name, figures in (("x", x), ("y", y)):
        if figures is None:
            continue
        positive = [figure for figure in figures if figure > 0] or [1.0]
        low, high = min(positive), max(positive)
        margin = max((high / low) ** 0.04, (3 * low / high) ** 0.5)
        axes.set(**{f"{name}lim": (low / margin, high * margin)})
        getattr(axes, f"set_{name}scale")("log", nonpositive="mask")
        axis = getattr(axes, f"{name}axis")
        steps = (1, 2, 5) if high / low < (80 if name == "x" else 300) else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=7))
        axis.set_major_formatter(ticker.FuncFormatter(_tick_text))
        axis.set_minor_locator(ticker.NullLocator())
    axes.grid(color="#e6e6e6")
    axes.spines[["top", "right"]].set_visible(False)


def draw_curves(
    axes: Axes,
    curves: dict[str, list[Point]],
    x: str,
    y: str,
    in_view: Sequence[tuple[float, float]] = (),
) -> None:
    """Medians over the seeds, in a band from the least to the largest. Biased ones are dashed."""
    points = [point for curve in curves.values() for point in curve]
    heights = [end for point in points for end in point.span(y)] + [at[1] for at in in_view]
    widths = [point.median(x) for point in points] + [at[0] for at in in_view]
    _log_axes(axes, widths, heights if y == "spectral_error" else None)
    seen: set[str] = set()
    for label, curve in curves.items():
        method = curve[0]["method"]
        style = list(METHODS).index(method) % len(_COLOURS)
        colour, across = _COLOURS[style], [point.median(x) for point in curve]
        low, high = zip(*(point.span(y) for point in curve), strict=True)
        axes.fill_between(across, low, high, color=colour, alpha=0.15, linewidth=0)
        axes.plot(
            across,
            [point.median(y) for point in curve],
            label=label,
            color=colour,
            linestyle=":" if method in seen else "--" if curve[0]["biased"] else "-",
            linewidth=1.5,
            marker=_MARKERS[style],
            markersize=4,
            markerfacecolor="white" if method in seen else colour,
            zorder=3 - style / 10,
        )
        seen.add(method)
    axes.set(xlabel=_AXIS_NAMES[x], ylabel=_AXIS_NAMES[y])


def draw_target(axes: Axes, error: float, x: float, y: float) -> None:
    """The error that was asked for, and the recommended sketch."""
    axes.axhline(error, color="#b00020", linewidth=1, label=f"target: {error:g}", zorder=4)
    style: Any = {"markersize": 12, "markerfacecolor": "#ffd84d", "markeredgecolor": "black"}
    axes.plot([x], [y], "*", label="recommended", zorder=5, **style)


def draw_rho(axes: Axes, survey: Survey, budgets: Sequence[int]) -> None:
    z = np.sort(np.maximum(survey.rows.values / survey.rows.values.max(), 1e-100))
    shown = np.unique(np.searchsorted(z, np.geomspace(z[0], 1, _CURVE_POINTS)).clip(0, len(z) - 1))
    limits = {"l1: ρ ∝ norm": (z / z.sum(), "--"), "row-l1: ρ ∝ norm²": (z**2 / (z**2).sum(), ":")}
    _log_axes(axes, [z[0], 1], [rho[end] for rho, _ in limits.values() for end in (0, -1)])
    marker = "o" if len(shown) < 10 else ""
    shades = matplotlib.colormaps["viridis"](np.linspace(0.8, 0, len(budgets)))
    for samples, shade in zip(budgets, shades, strict=True):
        rho = row_distribution(z, samples, DEFAULT_DELTA, survey.totals.summary.n)
        axes.plot(z[shown], rho[shown], color=shade, marker=marker, label=f"{samples:,} samples")
    for label, (rho, dashes) in limits.items():
        axes.plot(z[shown], rho[shown], color="#666666", linestyle=dashes, label=label)
    axes.set(xlabel="row L1 norm / the largest", ylabel="ρ")


def new_axes() -> Axes:
    return Figure(figsize=(4.6, 4.1), layout="constrained").subplots()


def as_svg(axes: Axes) -> str:
    """The plot and its legend, as an element for an HTML page."""
    figure, text = axes.figure, io.StringIO()
    assert isinstance(figure, Figure)
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    no_metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "beam-sketch"}):
        figure.savefig(text, format="svg", metadata=no_metadata)
    return "<svg" + text.getvalue().partition("<svg")[2]
