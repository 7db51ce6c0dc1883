"""Models written with NumPy and SciPy, against NumPy's own values and differences."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.special as special
import scipy.stats

import jaxlm
from jaxlm._fitting.model import Model
from jaxlm._fitting.parameters import Parameters
from jaxlm._fitting.predictors import as_predictors

from ..common import close, differences

X, P = np.linspace(0.1, 3, 12), np.array([1.7, 0.6, 1.1])
COLUMN = pd.Series(np.cos(X), index=np.arange(12)[::-1])


def summed_in_place(x, a, b, c):
    y = np.zeros_like(x)
    for centre in (b, c):
        y += a * np.exp(-((x - centre) ** 2))
    y *= c
    return y


MODELS = {
    "ufuncs": lambda x, a, b, c: a * np.exp(-b * x) + np.hypot(c, x) ** b - abs(np.sin(c * x)) // 9,
    "where": lambda x, a, b, c: np.where((x < c) & ~(x < b), a * x, np.clip(b * x, 0, 1.5)),
    "special": lambda x, a, b, c: special.erf(a * x - c) + special.expit(b) * special.gamma(c + x),
    "beyond jax": lambda x, a, b, c: special.voigt_profile(x - c, a, b) + special.exprel(-b * x),
    "piecewise": lambda x, a, b, c: np.piecewise(x, [x < c], [lambda x: a * x, lambda x: b / x]),
    "select": lambda x, a, b, c: np.select([x < b, x < c], [a * x, b * x], c),
    "polyval": lambda x, *p: np.polyval(p, x) + np.polynomial.polynomial.polyval(x, p),
    "np.array": lambda x, *p: np.vander(x, 3) @ np.exp(np.array(p)) + np.dot(np.array(p), p),
    "sum of a list": lambda x, a, b, c: np.sum([a * np.exp(-k * x) for k in (b, c)], axis=0),
    "transposed": lambda x, a, b, c: np.array([a * x, np.sin(b * x), x]).T.dot([1, c, 2]),
    "in place": summed_in_place,
    "methods": lambda x, a, b, c: (
        (a * x).cumsum()[::-1].reshape(3, 4).T.ravel() / (b * x).max() + c
    ),
    "convolve": lambda x, a, b, c: np.convolve(np.exp(-b * x), [a, c, 1], mode="same"),
    "interp": lambda x, a, b, c: a * np.interp(x - b, [-1, 1, 4], [0, c, 1]),
    "outer": lambda x, a, b, c: np.add.reduce(np.multiply.outer(np.stack([a, b]), x + c)),
    "complex": lambda x, a, b, c: np.abs(a + 1 / (b + 1j * c * x)) + np.linalg.norm(a * x),
    "a Series": lambda x, a, b, c: a * x + COLUMN * b + np.exp(c * COLUMN),
    "then jax": lambda x, a, b, c: jnp.sin(np.exp(-a * x)) * b + c,
}


@pytest.mark.parametrize("name", MODELS)
def test_values_and_slopes_are_numpys(name):
    f, model = (
        MODELS[name],
        Model(Parameters(("a", "b", "c"), frozenset(), False), as_predictors(X)),
    )
    traced = lambda p: jnp.asarray(model("f", f, list(p)))
    value, slopes = jax.jit(lambda p: (traced(p), jax.jacfwd(traced)(p)))(P)
    close(value, f(X, *P), 1e-12)
    close(slopes, differences(lambda p: np.asarray(f(X, *p)), P), 1e-8)


def test_a_numpy_model_is_batched_and_differentiated_natively(monkeypatch):
    monkeypatch.setenv("JAXLM_BACKEND", "native")
    model = lambda x, a, k: a * np.exp(-k * np.sqrt(x))
    y = model(X, 2, 0.7)
    rate = lambda scale: jaxlm.curve_fit(model, scale * X, y).params[1]  # 0.7 / √scale
    rates, slopes = jax.vmap(jax.value_and_grad(rate))(np.array([1.0, 4]))
    close([rates, slopes], [[0.7, 0.35], [-0.35, -0.35 / 8]])


def test_concrete_predictors_may_be_used_in_any_way():
    def model(x, a):
        steps = np.zeros(len(x))
        steps[np.asarray(x, float) > 1] = math.pi
        return a * (steps + scipy.stats.norm.pdf(x))

    close(jaxlm.curve_fit(model, X, model(X, 3)).params, [3])


def written(x, a):
    y = np.zeros_like(x)
    y[:6] = a * x[:6]
    return y


def zeroed(x, a):
    y = np.exp(a * x)
    y[x > 1] = 0
    return y


def aliased(x, a):
    y = np.exp(a * x)
    half = y[:6]
    half += a
    return y


def branching(x, a):
    if a > 0:
        return a * x
    return x


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (written, r"y\[:6\] = a.*\n.*writes into an array.*where"),
        (zeroed, r"y\[x > 1\] = 0\n.*writes into an array.*where"),
        (aliased, "writes into an array"),
        (branching, r"line \d+ of .*test_numpy_models.py:\n +if a > 0:\n.*jnp.where"),
        (lambda x, a: math.exp(a) * x, "math.exp.*\n.*np.exp"),
        (lambda x, a: scipy.stats.norm.pdf(x, 0, a), "jax.scipy"),
        (lambda x, a: special.airy(a * x)[0], "JAX has no `airy`"),
    ],
)
def test_what_cannot_be_traced_is_named_with_its_line(model, words):
    with pytest.raises(TypeError, match=words):
        jaxlm.curve_fit(model, X, X)
