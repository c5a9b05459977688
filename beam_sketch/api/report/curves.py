"""The results of a sweep as curves over the budget, and the point to recommend."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

Result = dict[str, Any]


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


def recommend(results: list[Result], error: float) -> dict[str, Any]:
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
