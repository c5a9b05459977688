"""The page that `compare` writes: one file, with no script and nothing to fetch."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape
from importlib import resources

import matplotlib.style

from beam_sketch.api.report import figure_wording, plots
from beam_sketch.api.report.curves import Comparison, Point, curves_of, label_of, points_of
from beam_sketch.core.errors import counted
from beam_sketch.sketching.survey import Survey

_MEASURES = ("spectral_error", "left_capture", "right_capture")
_COLUMNS = ("method", "samples", "entries", "bytes", *_MEASURES)


def _row(name: str, cells: Iterable[str], tag: str = "td") -> str:
    rest = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells)
    return f"<tr><th>{escape(name)}</th>{rest}</tr>\n"


def _point_row(point: Point) -> str:
    sizes = [f"{point.median(key):,.0f}" for key in ("samples", "entries", "bytes")]
    return _row(label_of(point), [*sizes, *(f"{point.median(key):#.3g}" for key in _MEASURES)])


def _figure(heading: str, caption: str, svg: str) -> str:
    return f"<figure><figcaption><b>{heading}</b>{caption}</figcaption>\n{svg}</figure>\n"


def _sweep_figures(comparison: Comparison) -> str:
    curves, rank = curves_of(comparison["results"]), comparison["rank"]
    choice, error = comparison["recommendation"], comparison["error"]
    capture = (
        f"How much of A lies along the sketch's top {rank} {{}} singular vectors, against A's own."
        " Higher is better."
    )
    shown = (
        ("samples", "spectral_error", "Spectral error", "Lower is better, and a zero matrix scores "
         "1. An error of exactly 0 is not drawn."),
        ("bytes", "spectral_error", "Spectral error by size", "Methods store a sample in different "
         "numbers of bits. This is the fair view for storage."),
        ("samples", "left_capture", "Left capture", capture.format("left")),
        ("samples", "right_capture", "Right capture", capture.format("right")),
    )  # fmt: skip
    figures = ""
    for x, y, heading, caption in shown:
        axes = plots.new_axes()
        if y == "spectral_error":
            size = choice["bytes"] if x == "bytes" else choice["samples"]
            reached = choice["spectral_error"]
            plots.draw_curves(axes, curves, x, y, [(size, reached), (size, error)])
            plots.draw_target(axes, error, size, reached)
        else:
            plots.draw_curves(axes, curves, x, y)
        figures += _figure(heading, caption, plots.as_svg(axes))
    return figures


def _rho_figure(comparison: Comparison, survey: Survey) -> str:
    budgets = sorted({result["samples"] for result in comparison["results"]})
    axes = plots.new_axes()
    plots.draw_rho(axes, survey, sorted({budgets[0], budgets[len(budgets) // 2], budgets[-1]}))
    caption = "ρ is the chance that a draw falls in a row. More samples move it from l1 to row-l1."
    return _figure("How bernstein weighs the rows", caption, plots.as_svg(axes))


def _unbroken(piece: str) -> str:
    """A browser would break a line at any hyphen. Only a path too long for one may break."""
    kind = "flag" if piece.startswith(("-", "'-")) else "word"
    return f'<span class="{kind}">{escape(piece)}</span>'


def render_report(title: str, comparison: Comparison, command: list[str], survey: Survey) -> str:
    stats, points = comparison["stats"], points_of(comparison["results"] + comparison["search"])
    first, *others = (f"<p>{escape(text)}</p>" for text in figure_wording.advice(comparison))
    seeds = len(points[0].results)
    with matplotlib.style.context("default"):  # a user's settings may ask for LaTeX
        sweep, rho = _sweep_figures(comparison), _rho_figure(comparison, survey)
    table = "".join(
        _row(name, [text]) for name, text in figure_wording.statistics_table(stats).items()
    )
    conditions = "".join(
        f"<li>{escape(sentence)}</li>" for sentence in figure_wording.conditions(stats)
    )
    header = _row(_COLUMNS[0], (name.replace("_", " ") for name in _COLUMNS[1:]), "th")
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>beam-sketch: {escape(title)}</title>
<style>
{resources.files(__package__).joinpath("report.css").read_text()}</style>
</head>
<body>
<h1>Sketches compared</h1>
<p class="input">{escape(title)}</p>
<section class="advice">
<h2>Recommendation</h2>
{first}
<pre>{" ".join(map(_unbroken, command))}</pre>
{"".join(others)}
</section>
<h2>Accuracy</h2>
<p>A is the matrix and B a sketch. A line is the median over {counted(seeds, "seed")},
and its band runs from the least to the largest. A biased sketch does not average out to A;
<code>top</code> keeps the largest entries, and <i>shrunk</i> is read with
<code class="flag">--shrink auto</code>.</p>
<div class="pairs">
{sweep}</div>
<h2>The matrix</h2>
<div class="pairs">
<div><table><tbody>
{table}</tbody></table>
<p>The conditions of a “Data matrix” (Achlioptas, Karnin and Liberty, 2013):</p>
<ol>{conditions}</ol>
<p>{escape(figure_wording.conclusion(stats))}</p></div>
{rho}</div>
<h2>All figures</h2>
<details><summary>Medians over the seeds</summary>
<div class="wide"><table><thead>{header}</thead><tbody>
{"".join(map(_point_row, points))}</tbody></table></div>
</details>
</body>
</html>
"""
