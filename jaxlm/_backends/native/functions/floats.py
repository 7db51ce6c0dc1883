"""Exact operations on floats: signs, rounding, remainders, and the errors of sums and products."""

import math
from typing import Any

import numpy as np

from ..code.values import Value, where


def digits(x: Value) -> int:
    """The bits of the mantissa that are stored."""
    return np.finfo(x.dtype).nmant


def sqrt(x: Value) -> Value:
    return x.code.call("sqrt", x)


def copysign(size: Value, sign: Value) -> Value:
    return size.code.call("copysign", size, sign)


def is_finite(x: Value) -> Value:
    return abs(x) < math.inf


def is_negative(x: Value) -> Value:
    """By its sign bit, so that -0 is."""
    return x.bits < 0


def times_reciprocal(a: Value, b: Value) -> Value:
    """a / b to an ulp or two, with no division of its own. It overflows only where a / b does."""
    if b.has_exact_reciprocal:
        return a / b
    scale = where(abs(b) > 2.0**100, b.like(2.0**-8), 1)
    return a * (1 / (b * scale)) * scale


def nearest(x: Value) -> tuple[Value, Value]:
    """The integer nearest to a smallish x, and an integer whose low bits are the same."""
    shift = 1.5 * 2.0 ** digits(x)
    return x + shift - shift, (x + shift).bits


def rint(x: Value) -> Value:
    if _has_rounding(x):
        return x.code.call("rint", x)
    whole = 2.0 ** digits(x)
    return where(abs(x) < whole, copysign(abs(x) + whole - whole, x), x)


def floor(x: Value) -> Value:
    return x.code.call("floor", x) if _has_rounding(x) else where(rint(x) > x, rint(x) - 1, rint(x))


def _has_rounding(x: Value) -> bool:
    """Without the instruction, LLVM would call the C library."""
    return x.code.target.has("sse4.1") or not x.code.target.is_x86


def round_half_away(x: Value) -> Value:
    below = floor(abs(x))
    return copysign(where(abs(x) - below >= 0.5, below + 1, below), x)


def remainder(a: Value, b: Value) -> Value:
    """C's fmod, by long division in binary."""
    size, mantissa = abs(b), (1 << digits(a)) - 1

    def subtract(left: Value) -> list[Value]:
        aligned = ((left.bits & ~mantissa) | (size.bits & mantissa)).bits_as(a.dtype)
        return [left - where(aligned > left, 0.5 * aligned, aligned)]

    defined = is_finite(a) & (size > 0)
    start = where(defined, abs(a), 0)
    (left,) = a.code.repeat(lambda left: defined & (left >= size), subtract, start)
    return where(defined, copysign(left, a), math.nan)


def next_after(a: Value, b: Value) -> Value:
    moved = (a.bits + where((a < b) ^ is_negative(a), a.bits.like(1), -1)).bits_as(a.dtype)
    moved = where(a.eq(0), copysign(a.bits.like(1).bits_as(a.dtype), b), moved)
    return where(a.is_nan | b.is_nan, math.nan, where(a.eq(b), b, moved))


def ordered(x: Value) -> Value:
    """An integer that sorts as x does in IEEE's total order."""
    if not x.is_float:
        return x
    return where(is_negative(x), x.bits ^ int(np.iinfo(x.bits.dtype).max), x.bits)


def halves(x: Value) -> tuple[Value, Value]:
    """Two floats that sum to x, each with half of its digits."""
    head = (x.bits & -(1 << (digits(x) + 2) // 2)).bits_as(x.dtype)
    return head, x - head


def two_sum(a: Value, b: Value) -> tuple[Value, Value]:
    """A sum and its rounding error."""
    a, b = a.rounded, b.rounded
    total = a + b
    return total, (a - (total - (total - a))) + (b - (total - a))


def two_product(a: Value, b: Any) -> tuple[Value, Value]:
    """A product and its rounding error."""
    b = a.like(b)
    product = (a * b).rounded
    if a.code.fuses:
        return product, a * b - product
    (a_head, a_tail), (b_head, b_tail) = halves(a), halves(b)
    return product, a_head * b_head - product + a_head * b_tail + a_tail * b_head + a_tail * b_tail
