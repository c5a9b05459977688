"""Arithmetic that shows neither the processor nor the order of a sum, and totals of any size."""

import math
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beam_sketch.core.kernels import kernel

_BITS = 24
# Sums of ordinary decimals often land exactly half way between two 24-bit numbers, where their
# last bit would decide. No ordinary sum lands on this irrational point.
_ROUND_UP_FROM = 2 - math.sqrt(2)


@kernel
def _logarithms(values: NDArray, out: NDArray) -> None:
    for at in range(len(out)):
        out[at] = math.log(values[at])


@kernel
def _powers_of_e(values: NDArray, out: NDArray) -> None:
    for at in range(len(out)):
        out[at] = math.exp(values[at])


def log(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """By the C library. NumPy's own has another last digit where the processor has AVX-512."""
    _logarithms(np.ascontiguousarray(values), out := np.empty(len(values)))
    return out


def exp(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """By the C library, as `log` is."""
    _powers_of_e(np.ascontiguousarray(values), out := np.empty(len(values)))
    return out


def round_to_single(magnitudes: ArrayLike) -> NDArray[np.float64]:
    """Non-negative numbers at float32's precision, keeping float64's range."""
    mantissa, exponent = np.frexp(magnitudes)
    with np.errstate(over="ignore"):
        return np.ldexp(np.floor(mantissa * 2.0**_BITS + (1 - _ROUND_UP_FROM)), exponent - _BITS)


def rounded_log(total: Fraction) -> float:
    """The logarithm of a positive total of any size, after `round_to_single`."""
    shift = total.numerator.bit_length() - total.denominator.bit_length()
    mantissa, exponent = math.frexp(round_to_single(float(total / Fraction(2) ** shift)))
    return math.log(mantissa) + (exponent + shift) * math.log(2)


def scaled_magnitudes(value: NDArray[np.float64]) -> tuple[NDArray[np.float64], int]:
    """A new array |value| / 2**exponent that is safe to square and add up, and the exponent."""
    magnitudes = np.abs(value)
    exponent = math.frexp(magnitudes.max())[1]
    if abs(exponent) < 100:
        return magnitudes, 0
    return np.ldexp(magnitudes, -exponent, out=magnitudes), exponent


def scaled_total(values: NDArray[np.float64], exponent: int) -> Fraction:
    """sum(values) * 2**exponent."""
    total = Fraction(float(values.sum()))
    return total * Fraction(2) ** exponent if exponent else total
