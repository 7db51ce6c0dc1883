"""The error, gamma and Bessel functions that fits use."""

import math
from functools import cache
from typing import Any

import numpy as np
import scipy  # It loads `special`, which is slow to import, only when that is used.

from ..code.values import Value, minimum, where
from .angles import cos_pi, sin_pi
from .exponentials import exp, log, log1p, power
from .floats import copysign, floor, rint, sqrt, two_product
from .polynomials import approximate, polynomial, series

_ERF_REST = series(  # erf(x) / x - 1, in x²
    lambda k: 2 / math.sqrt(math.pi) * (-1) ** k / (math.factorial(k) * (2 * k + 1)) - (k == 0)
)
_LGAMMA_REST = series(  # log Γ(2 + t) / t
    lambda k: (-1) ** (k + 1) * scipy.special.zetac(k + 1) / (k + 1) if k else 1 - np.euler_gamma
)
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # B₂, B₄, ...
# From here on, the asymptotic series of the gamma functions are exact to float64.
_FAR = 10


def _erfcx_of_ratio(t: Any) -> Any:
    """e^(x²)·erfc(x), made level, as a function of (x - 3) / (x + 3)."""
    x = 3 * (1 + t) / (1 - t)
    return (x + 3) * scipy.special.erfcx(x)


def _erfcx(x: Value, low: float, high: float, error: float) -> Value:
    inverse, ends = 1 / (x + 3), [(end - 3) / (end + 3) for end in (low, high)]
    return approximate(_erfcx_of_ratio, (x - 3) * inverse, ends[0], ends[1], error) * inverse


def erf(x: Value) -> Value:
    near = x + x * approximate(_ERF_REST, x * x, 0, 1, 0.2)
    # The exponential is the one in the derivative, which so costs nothing.
    far = 1 - exp(-(x * x)) * _erfcx(minimum(abs(x), 6), 1, 6, 2)
    return where(abs(x) < 1, near, copysign(far, x))


def erfc(x: Value) -> Value:
    size = minimum(abs(x), 28)
    square, error = two_product(size, size)
    tail = exp(-square, -error) * _erfcx(size, 0, 28, 1)
    return where(x < 0, 2 - tail, tail)


def erf_inv(y: Value) -> Value:
    """Halley's method, from Winitzki's (2008) approximation."""
    size, shape = abs(y), 0.147
    spread = -log1p(-size) - log1p(size)
    middle = 2 / (math.pi * shape) - 0.5 * spread
    root = sqrt(middle * middle + spread / shape)
    x = where(size < 0.01, size, sqrt(root - middle))
    for _ in range(3):
        near, far = y.code.outlined(erf, x) - size, 1 - size - y.code.outlined(erfc, x)
        excess = where(size < 0.5, near, far)
        step = excess * (math.sqrt(math.pi) / 2) * y.code.outlined(exp, x * x)
        x = x - step / (1 + x * step)
    return copysign(where(size.eq(1), math.inf, x), y)


def _shifted(x: Value) -> tuple[Value, Value, Value]:
    """For x > 0: a far argument, and the product of those skipped with its derivative."""
    product, slope = x.like(1), x.like(0)
    for k in range(_FAR):
        product, slope = product * (x + k), slope * (x + k) + product
    near = x < _FAR
    return where(near, x + _FAR, x), where(near, product, 1), where(near, slope, 0)


def lgamma(x: Value) -> Value:
    """Below `_FAR`, a series about 2 and the recurrence keep the zeros at 1 and 2 exact."""
    size = abs(x)
    whole, near = rint(size), size < _FAR
    t, product = size - whole, where(whole < 2, where(whole < 1, size * (1 + size), size), 1)
    for k in range(2, _FAR):
        product *= where(whole > k, t + k, 1)
    logarithm = log(where(near, product, size))
    rest = approximate(_LGAMMA_REST, t, -0.5, 0.5, 0.05)
    small = t * rest + where(whole < 2, -logarithm, logarithm)
    terms = [b / ((2 * k + 1) * (2 * k + 2)) for k, b in enumerate(_BERNOULLI)]
    stirling = polynomial(terms, 1 / (size * size)) / size + (math.log(2 * math.pi) - 1) / 2
    value = where(near, small, (size - 0.5) * (logarithm - 1) + stirling)

    def reflected() -> list[Value]:
        mirrored = math.log(math.pi) - log(abs(x)) - log(abs(sin_pi(x))) - value
        return [where(x < 0, where(rint(x).eq(x), math.inf, mirrored), value)]

    return where(x.eq(math.inf), x, x.code.branch(x < 0, reflected, [value], True)[0])


def digamma(x: Value) -> Value:
    far, product, slope = _shifted(where(x < 0, 1 - x, x))
    terms = [0, *(b / (2 * k + 2) for k, b in enumerate(_BERNOULLI))]
    value = log(far) - 0.5 / far - polynomial(terms, 1 / (far * far)) - slope / product

    def reflected() -> list[Value]:
        mirrored = where(rint(x).eq(x), math.nan, value - math.pi * cos_pi(x) / sin_pi(x))
        return [where(x < 0, mirrored, value)]

    value = where(x.eq(0), -1 / x, value)
    return x.code.branch(x < 0, reflected, [value], True)[0]


def zeta(s: Value, q: Value) -> Value:
    """Hurwitz's, by the Euler-Maclaurin formula. It is NaN below q = -1000."""
    code, least = s.code, _FAR + minimum(s, 100)
    defined = (s >= 1) & (q > -1000)

    def add_term(q: Value, total: Value) -> tuple[Value, Value]:
        return q + 1, total + code.outlined(power, q, -s)

    start = code.spread(q, s.varying), q.like(0)
    far, total = code.repeat(lambda q, _: defined & (q < least), add_term, *start)
    rest, factor = far / (s - 1) + 0.5, s / far
    for k, bernoulli in enumerate(_BERNOULLI, 1):
        rest += bernoulli / math.factorial(2 * k) * factor
        factor *= (s + (2 * k - 1)) * (s + 2 * k) / (far * far)
    value = where(far.eq(math.inf), 0, total + code.outlined(power, far, -s) * rest)
    has_no_limit = (q <= 0) & floor(q).eq(q) & rint(0.5 * s).ne(0.5 * s)  # a pole of odd order
    return where(s.eq(1), math.inf, where(defined & ~has_no_limit, value, math.nan))


def polygamma(n: Value, x: Value) -> Value:
    factorial = exp(lgamma(n + 1)) if n.known is None else n.like(scipy.special.gamma(n.known + 1))
    value = where(rint(0.5 * n).eq(0.5 * n), -factorial, factorial) * zeta(n + 1, x)
    return where(floor(n).ne(n) | (n < 0), math.nan, where(n.eq(0), digamma(x), value))


@cache
def _bessel_parts(order: int) -> tuple[Any, Any]:
    """The scaled function made level, on -1 ≤ t ≤ 1 for x below 8 and for x above."""
    function = scipy.special.i1e if order else scipy.special.i0e
    return (
        lambda t: function(4 * (t + 1)) * (1 + 1 / (4 * (t + 1))) ** order,
        lambda t: function(16 / (t + 1)) * np.sqrt(16 / (t + 1)),
    )


def _bessel(order: int, x: Value) -> Value:
    (below, above), size = _bessel_parts(order), abs(x)
    near = approximate(below, 0.25 * size - 1, -1, 1, 0.1) * (size / (1 + size) if order else 1)
    return where(size < 8, near, approximate(above, 16 / size - 1, -1, 1, 0.1) / sqrt(size))


def bessel_i0e(x: Value) -> Value:
    return _bessel(0, x)


def bessel_i1e(x: Value) -> Value:
    return copysign(_bessel(1, x), x)
