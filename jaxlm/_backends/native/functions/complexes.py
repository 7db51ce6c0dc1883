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
    size, angle = exponentials.exp(z.real), z.imag
    return Complex(size * angles.cos(angle), where(angle.eq(0), angle, size * angles.sin(angle)))


def expm1(z: Complex) -> Complex:
    half = angles.sin(0.5 * z.imag)
    return Complex(exponentials.expm1(z.real) * angles.cos(z.imag) - 2 * half * half, exp(z).imag)


def log(z: Complex) -> Complex:
    return _log_near_circle(z, _plus_squares(z.real.like(-1), z.real, z.imag))


def _plus_squares(start: Value, a: Value, b: Value) -> Value:
    """start + a² + b², as if in twice the precision."""
    total, errors = start, start.like(-0.0)
    for square, error in (floats.two_product(a, a), floats.two_product(b, b)):
        total, lost = floats.two_sum(total, square)
        errors += lost + error
    return total + errors


def _log_near_circle(z: Complex, excess: Value) -> Complex:
    """log(z), given the excess of |z|² over 1."""
    size = where(abs(excess) < 0.5, 0.5 * exponentials.log1p(excess), exponentials.log(modulus(z)))
    return Complex(size, angles.atan2(z.imag, z.real))


def log1p(z: Complex) -> Complex:
    return _log_near_circle(Complex(z.real + 1, z.imag), _plus_squares(2 * z.real, z.real, z.imag))


def sqrt(z: Complex) -> Complex:
    large = floats.sqrt(0.5 * modulus(z) + 0.5 * abs(z.real))
    small = where(large.eq(0), 0, 0.5 * abs(z.imag) / large)
    real, imag = where(z.real >= 0, large, small), where(z.real >= 0, small, large)
    return Complex(real, where(z.imag < 0, -imag, imag))  # On the cut, XLA takes -0 for 0.


def rsqrt(z: Complex) -> Complex:
    root = sqrt(z)  # Here XLA does heed the sign of a zero.
    return 1 / Complex(root.real, floats.copysign(root.imag, z.imag))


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
