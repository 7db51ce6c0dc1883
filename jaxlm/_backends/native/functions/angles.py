"""The circular functions and their inverses, with IEEE special values."""

import math

import numpy as np

from ..code.memory import Index, embed
from ..code.values import Value, maximum, minimum, where
from .floats import copysign, digits, halves, is_negative, nearest, rint, sqrt, two_sum
from .polynomials import approximate, half_pi, pieces, series

# What is left of each after its first terms, as a function of x².
_SIN_REST = series(lambda k: -((-1) ** k) / math.factorial(2 * k + 3))
_COS_REST = series(lambda k: (-1) ** k / math.factorial(2 * k + 4))
_ATAN_REST = series(lambda k: -((-1) ** k) / (2 * k + 3))
_DIGIT_BITS, _DIGITS_USED = 24, 10


def _reduced(x: Value) -> tuple[Value, Value]:
    """x = k·π/2 + r, with |r| ≤ π/4. Returns an integer with the low bits of k, and r."""
    free = 20 if x.dtype == np.float64 else 12  # the bits of k
    first, second, third, last = pieces(half_pi(), digits(x) + 1 - free, 4)
    count, quadrant = nearest(x * (2 / math.pi))
    r, error = x - count * first, count * -last
    for piece in (second, third):
        before, r = r, r - count * piece
        error += before - r - count * piece
    r, code, huge = where(x.eq(0), x, r + error), x.code, abs(x) > 2.0**free

    def exactly() -> list[Value]:
        far, turns = (code.outlined(part, x.astype(np.float64)) for part in (_far_rest, _far_turns))
        last_bits = nearest(turns.astype(x.dtype))[1]
        return [where(huge, last_bits, quadrant), where(huge, far.astype(x.dtype), r)]

    quadrant, r = code.branch(huge, exactly, [quadrant, r], rare=True)
    return quadrant, r


def _far(x: Value) -> list[Value]:
    """x·2/π modulo 4, as an integer and two words of a fraction (Payne and Hanek, 1983)."""
    code, base = x.code, 1 << _DIGIT_BITS
    scaled = int(base**52 / half_pi())
    table = embed(code, np.array([scaled // base**k % base for k in range(52, -1, -1)], float))
    # Earlier digits of 2/π only add multiples of 4.
    skipped = Index.of(maximum(((x.bits >> 52) & 2047) - (1023 + 54), 0)) // _DIGIT_BITS
    parts = halves((x.bits - (skipped.value() * _DIGIT_BITS << 52)).bits_as(x.dtype))
    with code.count(_DIGITS_USED) as (loop, place):
        variables = [loop.carry(x.like(0), x.varying) for _ in range(3)]
        turns, head, tail = variables
        weight = ((1023 - place * _DIGIT_BITS) << 52).bits_as(x.dtype)
        digit = table.load(skipped + Index.of(place)) * weight
        for term in (part * digit for part in parts):
            head, error = two_sum(head, term - 4 * rint(0.25 * term))
            turns, head, tail = turns + rint(head), head - rint(head), tail + error
        for variable, value in zip(variables, (turns, head, tail), strict=True):
            loop.update(variable, value)
    return [turns, head, tail]


def _far_turns(x: Value) -> Value:
    return _far(x)[0]


def _far_rest(x: Value) -> Value:
    _, head, tail = _far(x)
    return (head + tail) * (math.pi / 2) + (x - x)


def _quadrant_sine_cosine(x: Value) -> tuple[Value, Value, Value]:
    quadrant, r = x.code.memorised((_reduced, x), _reduced, x)
    square, most = r * r, 0.618
    sine = copysign(r + r * square * approximate(_SIN_REST, square, 0, most, 0.2), r)
    cosine = 1 + square * (square * approximate(_COS_REST, square, 0, most, 0.2) - 0.5)
    return quadrant, sine, cosine


def _turned(quadrant: Value, sine: Value, cosine: Value) -> Value:
    value = where((quadrant & 1).eq(0), sine, cosine)
    return where((quadrant & 2).eq(0), value, -value)


def sin(x: Value) -> Value:
    return _turned(*_quadrant_sine_cosine(x))


def cos(x: Value) -> Value:
    quadrant, sine, cosine = _quadrant_sine_cosine(x)
    return _turned(quadrant + 1, sine, cosine)


def tan(x: Value) -> Value:
    return sin(x) / cos(x)


def sin_pi(x: Value) -> Value:
    whole = rint(x)
    value = sin(math.pi * (x - whole))
    return where(x.eq(whole), 0 * x, where(rint(0.5 * whole).eq(0.5 * whole), value, -value))


def cos_pi(x: Value) -> Value:
    return sin_pi(0.5 - abs(x - 2 * rint(0.5 * x)))


def atan2(y: Value, x: Value) -> Value:
    small, large = minimum(abs(x), abs(y)), maximum(abs(x), abs(y))
    scale = where(large > 4, x.like(0.25), 1)  # so that their sum can't overflow
    upper = small > 0.5 * large
    top = where(upper, (small - large) * scale, small)
    t = top / where(upper, small * scale + large * scale, large)
    t, upper = where(small.eq(large), 0, t), upper | small.eq(math.inf)
    angle = t + t * (t * t) * approximate(_ATAN_REST, t * t, 0, 0.25, 0.5)
    # Unfold the octants: the result is a number of eighths of a turn, plus or minus the angle.
    eighths = upper.astype(x.dtype)
    for mirrored, axis in ((abs(y) > abs(x), 2), (is_negative(x), 4)):
        eighths, angle = where(mirrored, axis - eighths, eighths), where(mirrored, -angle, angle)
    head, rest = pieces(half_pi() / 2, digits(x) - 2, 2)
    return copysign(eighths * head + (eighths * rest + angle), y)


def atan(x: Value) -> Value:
    return atan2(x, x.like(1))


def asin(x: Value) -> Value:
    return atan2(x, sqrt((1 - x) * (1 + x)))


def acos(x: Value) -> Value:
    return atan2(sqrt((1 - x) * (1 + x)), x)
