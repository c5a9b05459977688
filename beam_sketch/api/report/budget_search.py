"""The budget that just meets an error. It seldom is one of those that a sweep was given."""

from __future__ import annotations

import math
from collections.abc import Callable

from beam_sketch.api.report.curves import Point, Result, curves_of

Measure = Callable[[str, int], list[Result]]

_MOST_STEPS = 6
# An error within this share of the target just meets it.
_NEAR = 0.96
# Methods whose sizes look closer than this are all searched.
_RIVAL_BYTES = 1.15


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
