"""Short values: each is rounded up or down at random, which keeps its mean.

A value goes to a multiple of a power of two, its *step*. The step is a quarter of the value's own
deviation or, for an entry with little or none, one step for the whole sketch. It never leaves
fewer than three bits of mantissa, so a light row keeps its shape.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_LEAST_BITS = 3
_MOST_BITS = 52
_LEAST_EXPONENT = -1074
# Probabilities and deviations serve only the estimate and shrinking: 3% will do.
_NOISE_BITS = 4


def _steps(value: Floats, deviation: Floats, least_step: float) -> Floats:
    """0 where a value stays as it is."""
    wanted = np.maximum(deviation / 4, least_step)
    leading = np.frexp(value)[1] - 1
    exponent = np.minimum(np.frexp(wanted)[1] - 1, leading - _LEAST_BITS)
    rounds = (wanted > 0) & (value != 0)
    rounds &= exponent > np.maximum(leading - _MOST_BITS, _LEAST_EXPONENT)
    return np.ldexp(rounds.astype(np.float64), exponent)


def rounded_at_random(value: Floats, deviation: Floats, least_step: float, u: Floats) -> Floats:
    """`u` holds a uniform number for each value."""
    step = _steps(value, deviation, least_step)
    with np.errstate(all="ignore"):
        multiple = value / step
        below = np.floor(multiple)
        rounded = (below + (u < multiple - below)) * step
        # Also where the next multiple is past float64's range.
        return np.where((step > 0) & np.isfinite(np.abs(value) + step), rounded, value)


def rounding_deviations(value: Floats, deviation: Floats, least_step: float) -> Floats:
    """What rounding added, for a value that lay anywhere within its step."""
    return _steps(value, deviation, least_step) / np.sqrt(6)


def coarse(numbers: NDArray) -> NDArray:
    """The nearest numbers with a few bits of mantissa."""
    mantissa, exponent = np.frexp(numbers)
    with np.errstate(over="ignore"):
        rounded = np.ldexp(np.rint(mantissa * 2 ** (_NOISE_BITS + 1)), exponent - _NOISE_BITS - 1)
    return np.where(np.isfinite(rounded), rounded, numbers).astype(numbers.dtype)


def coarse_probabilities(probability: Floats) -> Floats:
    """Near 1 it is the distance from 1 that matters."""
    return np.where(probability <= 0.5, coarse(probability), 1 - coarse(1 - probability))
