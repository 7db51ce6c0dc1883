"""Each function of one entry: its error against mpmath, and its special values against XLA."""

import itertools
import re

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax import lax

from ..common import ROOT
from .compare import matches_xla, on_backend

FLOATS = [np.float32, np.float64]
WIDE = "every exponent"
# The exact function, and the ranges to draw from.
ACCURACY = {
    "exp": (mp.exp, [(-1, 1), (-85, 85), (-700, 700)]),
    "exp2": (lambda x: 2**x, [(-1, 1), (-120, 120)]),
    "expm1": (mp.expm1, [(-1, 1), (-50, 50), WIDE]),
    "log": (mp.log, [(0.5, 2), WIDE]),
    "log1p": (mp.log1p, [(-1, 2), WIDE]),
    "cbrt": (lambda x: mp.sign(x) * mp.cbrt(abs(x)), [(-9, 9), WIDE]),
    "rsqrt": (lambda x: 1 / mp.sqrt(x), [WIDE]),
    "logistic": (lambda x: 1 / (1 + mp.exp(-x)), [(-80, 80), (-3, 3)]),
    "sin": (mp.sin, [(-7, 7), (-5e3, 5e3), (-2e6, 2e6), WIDE]),
    "cos": (mp.cos, [(-7, 7), (-5e3, 5e3), (-2e6, 2e6), WIDE]),
    "tan": (mp.tan, [(-7, 7), WIDE]),
    "asin": (mp.asin, [(-1, 1), WIDE]),
    "acos": (mp.acos, [(-1, 1)]),
    "atan": (mp.atan, [(-3, 3), WIDE]),
    "sinh": (mp.sinh, [(-2, 2), (-89, 89), WIDE]),
    "cosh": (mp.cosh, [(-2, 2), (-89, 89), (700, 711)]),
    "tanh": (mp.tanh, [(-2, 2), (-25, 25), WIDE]),
    "asinh": (mp.asinh, [(-3, 3), WIDE]),
    "acosh": (mp.acosh, [(1, 3), WIDE]),
    "atanh": (mp.atanh, [(-1, 1), WIDE]),
    "erf": (mp.erf, [(-7, 7), (-1.2, 1.2), WIDE]),
    "erfc": (mp.erfc, [(-7, 7), (0, 27)]),
    "erf_inv": (mp.erfinv, [(-1, 1), (0.999, 1), (0, 0.02)]),
    "bessel_i0e": (lambda x: mp.besseli(0, x) / mp.exp(abs(x)), [(-9, 9), (8, 900)]),
    "bessel_i1e": (lambda x: mp.besseli(1, x) / mp.exp(abs(x)), [(-9, 9), (8, 900)]),
    "lgamma": (mp.loggamma, [(0, 15), (0.999, 1.001), (1.99, 2.01), (10, 1e6), (0, 1e-3)]),
    "digamma": (mp.digamma, [(-9, 15), (10, 1e6), (0, 1e-3)]),
}


def stated_error(name):
    """From the table in the docs, so that it says what these tests hold."""
    page = (ROOT / "docs" / "reference" / "backends.md").read_text(encoding="utf-8")
    (most,) = re.findall(rf"^\|.*`{name}`(?:,[^|]*| )\| (\d+)", page, re.MULTILINE)
    return int(most)


def each(function, *arrays):
    return np.asarray(jax.jit(jax.vmap(on_backend(function)))(*arrays))


def draw(ranges, dtype, count=150):
    rng, reach = np.random.default_rng(0), np.finfo(dtype).maxexp - 3
    wide = rng.choice([-1, 1], count) * 2 ** rng.uniform(-reach / 2, reach, count)
    wide[::3] = 2 ** rng.uniform(-30, 5, count // 3)
    parts = [wide if ends == WIDE else rng.uniform(*ends, count) for ends in ranges]
    return np.concatenate(parts).astype(dtype)


def ulps(found, exact, *arguments, least=0):
    """The errors, wherever the exact result is a normal number."""
    limits, errors = np.finfo(found.dtype), []
    with mp.workprec(100):
        for value, *point in zip(found.tolist(), *(a.tolist() for a in arguments), strict=True):
            right = exact(*map(mp.mpf, point))
            if not right.imag and float(limits.tiny) < abs(right) < float(limits.max):
                spacing = np.spacing(found.dtype.type(max(abs(right), least)))
                errors.append(float(abs(value - right) / float(spacing)))
    assert len(errors) > len(found) / 4
    return np.array(errors)


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("name", ACCURACY)
def test_a_function_is_within_its_stated_error(name, dtype):
    exact, ranges = ACCURACY[name]
    x = draw(ranges, dtype)
    x = x[np.abs(x) < 1e3] if name in ("expm1", "sinh") else x
    errors = ulps(each(getattr(lax, name), x), exact, x, least=name == "digamma")
    assert errors.max() <= stated_error(name)


@pytest.mark.parametrize("dtype", FLOATS)
def test_lgamma_of_negative_numbers_is_within_its_stated_error(dtype):
    x = draw([(-9, 0), (-40, -9)], dtype)
    errors = ulps(each(lax.lgamma, x), lambda x: mp.loggamma(x).real, x, least=1)
    assert errors.max() <= stated_error(r"lgamma\(-x\)")


@pytest.mark.parametrize("dtype", FLOATS)
def test_functions_of_two_arguments_are_within_their_stated_errors(dtype):
    x, y = draw([(0.01, 3), (0, 1e3)], dtype), draw([(-9, 9), (-4, 4)], dtype)[::-1]
    assert ulps(each(lax.pow, x, y), mp.power, x, y).max() <= stated_error("pow")
    assert ulps(each(lax.atan2, y, x - 2), mp.atan2, y, x - 2).max() <= stated_error("atan2")
    order = np.floor(np.abs(y) / 3) + 1
    errors = ulps(each(lax.polygamma, order, x), lambda n, x: mp.psi(int(n), x), order, x)
    assert errors.max() <= stated_error("polygamma")
    wide = draw([WIDE, WIDE], dtype)
    for a, b in ((wide, y), (y, x), (wide, wide[::-1])):
        np.testing.assert_array_equal(each(lax.rem, a, b), np.fmod(a, b))


def specials(dtype):
    limits = np.finfo(dtype)
    sizes = np.array([0, limits.tiny * 64, 0.5, 1, 2, 2.5, 3, 1e3, limits.max / 64, np.inf], dtype)
    return np.concatenate([sizes, -sizes, np.array([np.nan], dtype)])


def same_specials(functions, *arguments):
    def every(*arguments):
        return {name: function(*arguments) for name, function in functions.items()}

    found, expected = (jax.jit(jax.vmap(f))(*arguments) for f in (on_backend(every), every))
    for name in functions:
        a, b = np.asarray(found[name]), np.asarray(expected[name])
        if a.dtype.kind == "f":
            limits = np.finfo(a.dtype)  # Some C libraries don't flush subnormal results.
            np.testing.assert_allclose(a, b, 1e3 * limits.eps, limits.tiny, err_msg=name)
            np.testing.assert_array_equal(np.signbit(a[b == 0]), np.signbit(b[b == 0]), name)
        else:
            np.testing.assert_array_equal(a, b, name)


@pytest.mark.parametrize("dtype", FLOATS)
def test_special_values_of_one_argument_are_xlas(dtype):
    names = [*ACCURACY, *"abs neg sign floor ceil round sqrt square is_finite".split()]
    names += "log2 log2p1 sinpi cospi asinpi acospi atanpi".split()  # Only in a newer JAX.
    functions = {name: getattr(lax, name) for name in names if hasattr(lax, name)}
    # Some versions of XLA miss its zeros by a rounding error.
    functions["lgamma"] = lambda x: 1 + lax.lgamma(x)
    functions["digamma"] = lambda x: lax.digamma(jnp.where(x == 0, 1, x))
    functions |= {f"power {n}": lambda x, n=n: x**n for n in (-2, 0, 3)}
    functions |= {
        kind: lambda x, kind=kind: x.astype(kind)
        for kind in ("bool", "int8", "uint8", "int32", "uint32", "int64", "float32", "float64")
    }
    same_specials(functions | {"rint": jnp.rint, "sign bit": jnp.signbit}, specials(dtype))
    # Older versions of XLA have NaN at this pole.
    poles = jax.vmap(on_backend(lax.digamma))(np.array([0.0, -0.0], dtype))
    np.testing.assert_array_equal(poles, [-np.inf, np.inf])


@pytest.mark.parametrize("dtype", FLOATS)
def test_special_values_of_two_arguments_are_xlas(dtype):
    names = "add sub mul div rem pow atan2 max min eq ne lt le gt ge".split()
    functions = {name: getattr(lax, name) for name in names}
    functions |= {
        "clamp": lambda a, b: lax.clamp(a, b, a + 1),
        "relu": lambda a, _: jnp.maximum(a, 0),
        "min with -0": lambda a, _: jnp.minimum(a, -0.0),
        "next": lambda a, b: lax.bitcast_convert_type(
            jnp.abs(lax.nextafter(a, b)), f"i{a.itemsize}"
        ),
        "zero times": lambda a, b: jnp.isnan(0 * a + 0 / b),
    }
    same_specials(functions, *np.array(list(itertools.product(specials(dtype), repeat=2))).T)


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int32, np.uint32, np.int64])
def test_integer_arithmetic_is_xlas_where_llvms_is_undefined(dtype):
    limits = np.iinfo(dtype)
    values = np.array([0, 1, -1, 2, 7, -7, 31, 32, 64, limits.min, limits.max]).astype(dtype)
    names = """add sub mul div rem max min lt ge eq bitwise_and bitwise_or bitwise_xor shift_left
    shift_right_logical shift_right_arithmetic""".split()
    functions = {name: getattr(lax, name) for name in names}
    functions |= {"mixed": lambda a, b: abs(a) + jnp.sign(b) - ~a, "float": lambda a, _: 1.0 * a}
    same_specials(functions, *np.array(list(itertools.product(values, repeat=2)), dtype).T)


@pytest.mark.parametrize(("dtype", "tol"), [(np.complex64, 2e-5), (np.complex128, 1e-13)])
def test_complex_functions_are_xlas(dtype, tol):
    names = "exp expm1 log log1p sqrt rsqrt sin cos tan sinh cosh tanh sign abs conj square".split()

    def every(z, w):
        pairs = [
            z * w,
            z / w,
            z - w,
            z**w,
            z**3,
            z**0.5,
            z == w,
            jnp.angle(z),
            z.real + 1j * w.imag,
        ]
        return [*(getattr(lax, name)(z) for name in names), *pairs]

    z, w = (np.random.default_rng(0).normal(0, 1.5, (2, 200, 2)) @ [1, 1j]).astype(dtype)
    matches_xla(every, z, w, tol=tol)


def test_complex_functions_take_xlas_side_of_a_branch_cut():
    every = lambda z: [lax.sqrt(z), lax.rsqrt(z), lax.log(z), lax.log1p(z), z**0.3]
    matches_xla(every, np.array([complex(-2, -0.0), complex(-2, 0.0)]))


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_the_complex_logarithm_is_accurate_near_the_unit_circle(dtype):
    z = np.array([1 + 1e-4j, 1 + 1e-3j, np.exp(1e-3 + 2j), np.exp(-1e-5 - 1j)], dtype)
    with mp.workprec(200):
        expected = [float(mp.log(complex(value)).real) for value in z]
    np.testing.assert_allclose(each(jnp.log, z).real, expected, rtol=8 * np.finfo(dtype).eps)


def test_zeta_has_xlas_poles():
    orders, places = np.array(list(itertools.product([1, 2, 2.5, 3], [-2, -1.5, 0, 1.0]))).T
    same_specials({"zeta": lax.zeta}, orders, places)
