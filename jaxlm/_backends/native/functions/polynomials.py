"""The polynomials and constants behind the elementary functions, worked out when first needed."""

import math
from collections.abc import Callable, Sequence
from decimal import Context
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from ..code.values import Value

# So many more nodes than terms that the rounding of the samples averages out.
_NODES, _MOST_TERMS = 256, 40
_PI_BITS = 1400

LOG_2 = Fraction(Context(prec=40).ln(2))


def _arctan_of_reciprocal(n: int) -> int:
    terms = range(int(_PI_BITS / math.log2(n * n)) + 1)
    return sum((-1) ** k * ((1 << _PI_BITS) // ((2 * k + 1) * n ** (2 * k + 1))) for k in terms)


@cache
def half_pi() -> Fraction:
    """By Machin's formula, to enough bits to reduce the largest float64."""
    return Fraction(8 * _arctan_of_reciprocal(5) - 2 * _arctan_of_reciprocal(239), 1 << _PI_BITS)


@cache
def pieces(number: Fraction, bits: int, count: int) -> list[float]:
    """Floats that sum to `number`. All but the last have `bits` bits, for exact products."""
    if count == 1:
        return [float(number)]
    unit = Fraction(2) ** (math.frexp(number)[1] - bits)
    head = round(number / unit) * unit
    return [float(head), *pieces(number - head, bits, count - 1)]


def series(term: Callable[[int], float]) -> Callable[[Any], Any]:
    """The function whose Taylor coefficients are `term(k)`, for small arguments."""
    return lambda x: np.polyval([term(k) for k in range(_MOST_TERMS, -1, -1)], x)


@cache
def _fitted(function: Callable[..., Any], low: float, high: float, error: float) -> list[float]:
    """A truncated Chebyshev series, which is nearly the best polynomial of its degree."""
    odd = 2 * np.arange(_NODES) + 1

    def cosines(order: int) -> Any:
        turns = (order * odd + 2 * _NODES) % (4 * _NODES) - 2 * _NODES
        return np.sin((_NODES - np.abs(turns)) * (np.pi / 2 / _NODES))

    samples = function(low + (high - low) * (cosines(1) + 1) / 2)
    mean = math.fsum(samples) / _NODES
    terms = [mean]
    while max(map(abs, terms[-2:])) > error and len(terms) < _MOST_TERMS:
        terms.append(2 * math.fsum((samples - mean) * cosines(len(terms))) / _NODES)
    return Chebyshev(terms[:-2], [low, high]).convert(kind=Polynomial).coef.tolist()  # pyright: ignore


def approximate(
    function: Callable[..., Any], x: Value, low: float, high: float, error: float
) -> Value:
    """`function(x)` on an interval that reaches 0, to within about `error` times eps."""
    return polynomial(_fitted(function, low, high, error * float(np.finfo(x.dtype).eps)), x)


def polynomial(coefficients: Sequence[Any], x: Value) -> Value:
    """Lowest power first. Estrin's scheme has shorter chains of dependence than Horner's."""
    terms = [x.like(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        paired = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = paired + terms[2 * len(paired) :], x * x
    return terms[0]
