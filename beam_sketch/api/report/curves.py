"""The results of a sweep as curves over the budget, the search for the budget that just meets an
error, and the point to recommend.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NotRequired, TypedDict

import numpy as np

from beam_sketch.measures.statistics import Statistics

Result = dict[str, Any]

Measure = Callable[[str, int], list[Result]]

_MOST_STEPS = 6
# An error within this share of the target just meets it.
_NEAR = 0.96
# Methods whose sizes look closer than this are all searched.
_RIVAL_BYTES = 1.15


class Recommendation(TypedDict):
    method: str
    samples: int
    bytes: int
    spectral_error: float
    meets_error: bool
    command: NotRequired[str]


class Comparison(TypedDict):
    """What `compare` gives. `search` holds the results of budgets that it tried near the error."""

    stats: Statistics
    rank: int
    error: float
    results: list[Result]
    search: list[Result]
    recommendation: Recommendation


@dataclass(frozen=True)
class Point:
    """The results of one method at one budget, one for each seed."""

    results: list[Result]

    def __getitem__(self, key: str) -> Any:
        """Something that the seeds share."""
        return self.results[0][key]

    def median(self, key: str) -> float:
        return float(np.median([result[key] for result in self.results]))

    def span(self, key: str) -> tuple[float, float]:
        figures = [result[key] for result in self.results]
        return min(figures), max(figures)


def label_of(result: Result | Point) -> str:
    shrunk = ", shrunk" if result["shrink"] else ""
    return result["method"] + shrunk + (" (biased)" if result["biased"] else "")


def curves_of(results: Iterable[Result]) -> dict[str, list[Point]]:
    """For each label, its points by rising budget."""
    grouped: dict[str, dict[int, Point]] = {}
    for result in results:
        points = grouped.setdefault(label_of(result), {})
        points.setdefault(result["samples"], Point([])).results.append(result)
    return {label: [points[s] for s in sorted(points)] for label, points in grouped.items()}


def points_of(results: Iterable[Result]) -> list[Point]:
    return [point for curve in curves_of(results).values() for point in curve]


def recommend(results: list[Result], error: float) -> Recommendation:
    """The smallest unbiased sketch that met the error with every seed, or else the closest.

    A biased method is recommended only where no other was measured.
    """
    points = points_of(results)
    points = [point for point in points if not point["biased"]] or points
    met = [point for point in points if point.span("spectral_error")[1] <= error]
    if met:
        best = min(met, key=lambda point: point.median("bytes"))
    else:
        best = min(points, key=lambda point: point.median("spectral_error"))
    return {
        "method": best["method"],
        "samples": best["samples"],
        "bytes": round(best.median("bytes")),
        "spectral_error": best.median("spectral_error"),
        "meets_error": bool(met),
    }


def _worst(point: Point) -> float:
    return point.span("spectral_error")[1]


def _bracket(curve: list[Point], error: float) -> tuple[Point | None, Point] | None:
    """The first point that meets the error, and the one before it."""
    met = next((at for at, point in enumerate(curve) if _worst(point) <= error), None)
    return None if met is None else (curve[met - 1] if met else None, curve[met])


def _guess(low: Point | None, high: Point, error: float, key: str) -> float:
    """Where `key` lies at the error, on the straight line of a log-log plot."""
    aim = error * (1 + _NEAR) / 2
    if low is None:
        return high.median(key) * min(max((_worst(high) / aim) ** 2, 0.1), 1)
    way = 0.5
    if _worst(high) > 1e-3 * error:
        way = math.log(_worst(low) / aim) / math.log(_worst(low) / _worst(high))
    return low.median(key) * (high.median(key) / low.median(key)) ** min(max(way, 0.05), 0.95)


def _narrowed(low: Point | None, high: Point, error: float, measure: Measure) -> list[Result]:
    results: list[Result] = []
    for _ in range(_MOST_STEPS):
        guess = _guess(low, high, error, "samples")
        samples = round(float(f"{guess:.3g}"))
        is_new = (low["samples"] if low else 0) < samples < high["samples"]
        if _worst(high) >= _NEAR * error or not is_new:
            break
        point = Point(measure(high["method"], samples))
        results += point.results
        low, high = (low, point) if _worst(point) <= error else (point, high)
    return results


def search_budgets(results: list[Result], error: float, measure: Measure) -> list[Result]:
    """More results, near the error: of the most promising unbiased methods, and of `top`."""
    curves = [curve for curve in curves_of(results).values() if not curve[0]["shrink"]]
    brackets = [bracket for curve in curves if (bracket := _bracket(curve, error))]
    unbiased = sorted(
        (bracket for bracket in brackets if not bracket[1]["biased"]),
        key=lambda bracket: _guess(bracket[0], bracket[1], error, "bytes"),
    )[:2]
    sizes = [_guess(low, high, error, "bytes") for low, high in unbiased]
    chosen = unbiased[: sum(size <= _RIVAL_BYTES * sizes[0] for size in sizes)]
    chosen += [bracket for bracket in brackets if bracket[1]["method"] == "top"]
    return [result for bracket in chosen for result in _narrowed(*bracket, error, measure)]
