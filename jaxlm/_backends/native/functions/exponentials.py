"""Exponentials, logarithms, powers and the hyperbolic functions, with IEEE special values."""

import math
from typing import Any

import numpy as np

from ..code.values import Value, minimum, where
from . import floats
from .floats import copysign, digits, is_finite, rint, sqrt, two_product, two_sum
from .polynomials import LOG_2, approximate, pieces, series

_EXP_REST = series(lambda k: 1 / math.factorial(k + 2))  # (eˣ - 1 - x) / x²
_LOG_REST = series(lambda k: 2 / (2 * k + 3))  # (2·atanh(s) - 2s) / s³, in s²
# Beyond this, eˣ hides 1 and e⁻ˣ in any precision.
_LARGE = 40


def _log_2_pieces(x: Value) -> list[float]:
    return pieces(LOG_2, digits(x) - 11, 2)


def _reduced(x: Value, tail: Any = -0.0) -> tuple[Value, Value, Value]:
    """eˣ = 2ᵏ·(1 + r + rest). Returns k, in the place of a float's exponent, r and the rest."""
    (count, bits), (head, rest) = floats.nearest(x * (1 / math.log(2))), _log_2_pieces(x)
    r = x - count * head - count * rest + tail
    return bits << digits(x), r, r * r * approximate(_EXP_REST, r, -0.3466, 0.3466, 2)


def exp(x: Value, tail: Any = -0.0, halved: bool = False) -> Value:
    """e to the power x + tail. Halving it here postpones the overflow."""
    limits, (power, r, rest) = np.finfo(x.dtype), _reduced(x, tail)
    result = ((1 + r + rest).bits + (power - (halved << digits(x)))).bits_as(x.dtype)
    shift = halved * math.log(2)
    low, high = (x.dtype.type(math.log(end) + shift) for end in (limits.tiny, limits.max))
    if float(high) > math.log(limits.max) + shift:
        high = np.nextafter(high, low)
    return where(x <= high, where(x < low, 0, result), x + math.inf)


def exp2(x: Value) -> Value:
    head, rest = pieces(LOG_2, digits(x) + 1, 2)
    product, error = two_product(x, head)
    return exp(product, error + x * rest)


def expm1(x: Value) -> Value:
    power, r, rest = _reduced(x)
    scale = (power + x.like(1).bits).bits_as(x.dtype)
    return where(abs(x) < _LARGE, copysign(scale * (r + rest) + (scale - 1), x), exp(x) - 1)


def _split(x: Value) -> tuple[Value, Value, Value]:
    """x = 2ᵏ·(1 + f), with log(1 + f) = f - f²/2 + rest. Returns k, f and the rest."""
    power = (x.bits - x.like(math.sqrt(0.5)).bits) >> digits(x)
    f = (x.bits - (power << digits(x))).bits_as(x.dtype) - 1
    s = f / (2 + f)
    rest = s * (0.5 * f * f + s * s * approximate(_LOG_REST, s * s, 0, 0.02944, 2))
    return power.astype(np.int32).astype(x.dtype), f, rest


def _log_or_special(x: Value, usual: Value) -> Value:
    return where(x > 0, where(x < math.inf, usual, x), where(x.eq(0), x.like(-math.inf), math.nan))


def log(x: Value, tail: Any = -0.0) -> Value:
    """log(x) + tail."""
    (count, f, rest), (head, low) = _split(x), _log_2_pieces(x)
    return _log_or_special(x, count * head + (f - (0.5 * f * f - (rest + (count * low + tail)))))


def log1p(x: Value) -> Value:
    near = 1 + x
    return where(x.eq(0), x, log(near, (x - (near - 1)) / near))


def power(x: Value, y: Value) -> Value:
    """The logarithm is taken in two words, as y multiplies its error."""
    size = abs(x)
    (count, f, rest), (head, low) = _split(size), _log_2_pieces(x)
    square, square_error = two_product(-0.5 * f, f)
    fraction, first_error = two_sum(f, square)
    total, second_error = two_sum(count * head, fraction)
    total, tail = two_sum(total, rest + (count * low + square_error + first_error + second_error))
    product, error = two_product(_log_or_special(size, total), y)
    result = where(y.eq(0) | size.eq(1) & ~(y.is_nan & (x < 0)), 1, exp(product, error + tail * y))
    whole = rint(y).eq(y)
    result = where(floats.is_negative(x) & whole & rint(0.5 * y).ne(0.5 * y), -result, result)
    return where((x < 0) & is_finite(x) & ~whole, math.nan, result)


def cbrt(x: Value) -> Value:
    guess = copysign(exp(log(abs(x)) * (1 / 3)), x)
    return where(is_finite(x) & x.ne(0), guess + (x / (guess * guess) - guess) * (1 / 3), x)


def logistic(x: Value) -> Value:
    return 1 / (1 + exp(-x))


def sinh(x: Value) -> Value:
    rise = expm1(abs(x))
    near = 0.5 * (rise + rise / (rise + 1))
    return copysign(where(abs(x) < _LARGE, near, exp(abs(x), halved=True)), x)


def cosh(x: Value) -> Value:
    half = exp(abs(x), halved=True)
    return half + 0.25 / half


def tanh(x: Value) -> Value:
    fall = expm1(-2 * minimum(abs(x), _LARGE / 2 - 1))
    return copysign(fall / (fall + 2), x)


def asinh(x: Value) -> Value:
    return copysign(_log_of_twice(abs(x), abs(x) + x * x / (1 + sqrt(1 + x * x))), x)


def acosh(x: Value) -> Value:
    return where(x < 1, math.nan, _log_of_twice(x, x - 1 + sqrt((x - 1) * (x + 1))))


def _log_of_twice(x: Value, excess: Value) -> Value:
    """log1p(excess), which tends to log(2x), and can't be formed for a huge x."""
    huge = x > 2.0**30
    return log1p(where(huge, x, excess)) + where(huge, math.log(2) - 1 / x, 0)


def atanh(x: Value) -> Value:
    return copysign(0.5 * log1p(2 * abs(x) / (1 - abs(x))), x)
