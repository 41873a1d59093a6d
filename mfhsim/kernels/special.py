"""log, exp and the normal distribution on lanes, since libm takes one number at a time."""

import math
from typing import Any

import numpy as np

from .compiler import inline
from .lanes import LANES, absolute, lane_of, mantissa, power_of_two, shifted_exponent, splat, where

_SHIFT = 2.0**52 + 1023
_LOG2 = math.log(2)
_ATANH = tuple(2 / (2 * k + 1) for k in reversed(range(10)))
_EXP = tuple(1 / math.factorial(k) for k in reversed(range(13)))
_FAR = 9.0  # Phi(-9) is 1e-19


def _mills_ratio_polynomial() -> tuple[float, ...]:
    """Phi(-x) / phi(x) for 0 <= x <= 9, interpolated in t = (x - 4) / (x + 4), highest power first."""

    def ratio(t: np.ndarray) -> np.ndarray:
        points = 4 * (1 + t) / (1 - t)
        return np.array([math.erfc(x / 2**0.5) * math.exp(x * x / 2) * (math.pi / 2) ** 0.5 for x in points])

    series = np.polynomial.Chebyshev.interpolate(ratio, 15, domain=[-1, (_FAR - 4) / (_FAR + 4)])
    return tuple(float(c) for c in series.convert(kind=np.polynomial.Polynomial).coef[::-1])


_MILLS = _mills_ratio_polynomial()


@inline
def _horner(coefficients: Any, x: Any) -> Any:
    value = splat(coefficients[0])
    for k in range(1, len(coefficients)):
        value = value * x + coefficients[k]
    return value


@inline
def log(x: Any) -> Any:
    """log x by the series of 2 atanh((f - 1) / (f + 1)) in the mantissa f; NaN unless x > 0."""
    f, e = mantissa(x), shifted_exponent(x) - _SHIFT
    high = f > 2**0.5
    f, e = where(high, 0.5 * f, f), where(high, e + 1.0, e)
    t = (f - 1.0) / (f + 1.0)
    return where(x > 0.0, e * _LOG2 + t * _horner(_ATANH, t * t), np.nan)


@inline
def normal(x: Any) -> Any:
    """The standard normal distribution function and density, to about 1e-14."""
    size = absolute(x)
    size = where(size < _FAR, size, _FAR)
    exponent = -0.5 * size * size
    shifted = exponent * (1 / _LOG2) + _SHIFT  # the addition rounds to a whole number
    remainder = exponent - (shifted - _SHIFT) * _LOG2
    density = power_of_two(shifted) * _horner(_EXP, remainder) * (2 * math.pi) ** -0.5
    tail = density * _horner(_MILLS, (size - 4.0) / (size + 4.0))
    return where(x > 0.0, 1.0 - tail, tail), density


@inline
def total(x: Any) -> float:
    """The sum over lanes."""
    value = 0.0
    for lane in range(LANES):
        value += lane_of(x, lane)
    return value
