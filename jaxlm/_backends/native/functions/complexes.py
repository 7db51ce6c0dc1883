"""Functions of a complex number, from the real ones. Infinite parts may give NaN."""

import math

from ..code.values import Complex, Value, maximum, minimum, where
from . import angles, exponentials, floats


def modulus(z: Complex) -> Value:
    a, b = abs(z.real), abs(z.imag)
    small, large = minimum(a, b), maximum(a, b)
    ratio = where(small.eq(0), 0, small / large)
    return where(a.eq(math.inf) | b.eq(math.inf), math.inf, large * floats.sqrt(1 + ratio * ratio))


def sign(z: Complex) -> Complex:
    size = where(z.eq(0), 1, modulus(z))
    return Complex(z.real / size, z.imag / size)


def exp(z: Complex) -> Complex:
    size = exponentials.exp(z.real)
    return Complex(
        size * angles.cos(z.imag), where(z.imag.eq(0), z.imag, size * angles.sin(z.imag))
    )


def expm1(z: Complex) -> Complex:
    half = angles.sin(0.5 * z.imag)
    return Complex(exponentials.expm1(z.real) * angles.cos(z.imag) - 2 * half * half, exp(z).imag)


def log(z: Complex) -> Complex:
    return Complex(exponentials.log(modulus(z)), angles.atan2(z.imag, z.real))


def log1p(z: Complex) -> Complex:
    far, excess = log(z + 1), z.real * (2 + z.real) + z.imag * z.imag
    return Complex(where(abs(excess) < 0.5, 0.5 * exponentials.log1p(excess), far.real), far.imag)


def sqrt(z: Complex) -> Complex:
    large = floats.sqrt(0.5 * modulus(z) + 0.5 * abs(z.real))
    small = where(large.eq(0), 0, 0.5 * abs(z.imag) / large)
    right = z.real >= 0
    return Complex(where(right, large, small), floats.copysign(where(right, small, large), z.imag))


def power(z: Complex, w: Complex) -> Complex:
    value = where(z.eq(0) & (w.real > 0), 0, exp(w * log(z)))
    return where(w.eq(0), 1, value)


def sinh(z: Complex) -> Complex:
    a, b = z.real, z.imag
    return Complex(exponentials.sinh(a) * angles.cos(b), exponentials.cosh(a) * angles.sin(b))


def cosh(z: Complex) -> Complex:
    a, b = z.real, z.imag
    return Complex(exponentials.cosh(a) * angles.cos(b), exponentials.sinh(a) * angles.sin(b))


def tanh(z: Complex) -> Complex:
    """In a form that can't overflow."""
    t, sech = exponentials.tanh(z.real), 1 / exponentials.cosh(z.real)
    sine, cosine = sech * angles.sin(z.imag), sech * angles.cos(z.imag)
    size = t * t + cosine * cosine
    return Complex(t / size, sine * cosine / size)


def _times_i(z: Complex) -> Complex:
    return Complex(-z.imag, z.real)


def sin(z: Complex) -> Complex:
    return -_times_i(sinh(_times_i(z)))


def cos(z: Complex) -> Complex:
    return cosh(_times_i(z))


def tan(z: Complex) -> Complex:
    return -_times_i(tanh(_times_i(z)))
