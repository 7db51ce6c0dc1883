"""Data of many lengths share a program, and each gets the fit that it would get by itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import jaxlm
from jaxlm._tracing.functions import trace
from jaxlm._tracing.padding import padded

from ..common import close, compilations, slow_unless

START = np.array([1.5, 0.5, 0.3])


def decay(x, a, k, c):
    return a * np.exp(-k * x) + c


def slopes(x, a, k, c):
    return np.stack([np.exp(-k * x), -a * x * np.exp(-k * x), np.ones_like(x)], 1)


def curve(length, dtype=float):
    x, rng = np.linspace(0.1, 4, length), np.random.default_rng(length)
    return x.astype(dtype), (decay(x, 2, 0.7, 0.5) + rng.normal(0, 0.02, length)).astype(dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_new_lengths_compile_nothing_and_match_scipy(dtype):
    lengths, tol = [4, 5, 37, 64, 255, 256], 2e-3 if dtype == np.float32 else 1e-6
    jaxlm.curve_fit(decay, *curve(20, dtype), START.astype(dtype))
    with compilations() as events:
        fits = [jaxlm.curve_fit(decay, *curve(n, dtype), START.astype(dtype)) for n in lengths]
    assert len(events) <= 1  # the rare branches, if some length needs them
    for length, fit in zip(lengths, fits, strict=True):
        x, y = curve(length)
        params, covariance = scipy.optimize.curve_fit(decay, x, y, START, ftol=1e-14, xtol=1e-14)
        residual = fit.solution.residual
        assert fit.dof == length - 3 and isinstance(residual, jax.Array) and residual.dtype == dtype
        close(fit.params, params, tol)
        close(fit.covariance / covariance, 1, 100 * tol)
        close(residual, decay(x, *params) - y, tol)


def with_holes(length):
    return {
        "ydata": np.where(np.arange(length) % 4, curve(length)[1], np.nan),
        "nan_policy": "omit",
    }


OPTIONS = {
    "sigma": lambda n: {"sigma": np.linspace(1, 3, n), "bounds": (0, [9, 0.6, 9]), "fixed": "c"},
    "holes": with_holes,
    "counts": lambda n: {"ydata": np.round(9 * curve(n)[1]), "estimator": "poisson"},
    "loss": lambda n: {"loss": "soft_l1", "f_scale": 0.01},
    "jac": lambda n: {"jac": slopes, "history": True, "max_steps": 50},
    "reverse": lambda n: {"jac": "rev", "linear_solver": jaxlm.QR()},
}


@pytest.mark.parametrize(
    "name", [slow_unless(name in ("sigma", "counts"), name) for name in OPTIONS]
)
def test_a_padded_fit_is_the_unpadded_one(name):
    def fit(length):
        options = dict(zip(["xdata", "ydata"], curve(length), strict=True)) | OPTIONS[name](length)
        return jaxlm.curve_fit(decay, p0=START, **options)

    fit(20)
    with compilations() as events:
        found = fit(33)
    expected = jax.jit(lambda: fit(33))()
    assert not events and found.success and found.dof == expected.dof
    for part in ("params", "covariance", "chi_square"):
        close(getattr(found, part), getattr(expected, part), 1e-7)
    close(found.solution.residual, expected.solution.residual, 1e-7)


@pytest.mark.parametrize(
    "shape",
    [lambda x: x - x.mean(), slow_unless(False, lambda x: x / len(x) + np.arange(len(x)) / 9)],
    ids=["mean", "len"],
)
def test_a_model_that_mixes_points_sees_only_the_real_ones(shape):
    for length in (9, 12):
        x, y = curve(length)
        params, _, details, *_ = jaxlm.curve_fit(lambda x, a: a * shape(x), x, y, full_output=True)
        close(params, shape(x) @ y / (shape(x) @ shape(x)))
        assert details["fjac"].shape == (1, length)


@jax.custom_jvp
def coupled_slopes(x):
    return x


coupled_slopes.defjvps(lambda t, *_: t + t.sum())
X, TABLE = np.linspace(0.1, 2, 7), np.arange(21.0).reshape(7, 3)
APART = {
    "where": lambda p: jnp.where(X > p[0], p[1] * X, jnp.log(X)) / len(X),
    "rows": lambda p: jnp.asarray(TABLE.T)[1] * p[0] + jnp.asarray(TABLE)[:, 2] * p[1],
    "product": lambda p: jnp.sin(TABLE @ p) + jnp.cos(p @ TABLE.T),
    "peaks": lambda p: jnp.exp(-((X[:, None] - p) ** 2)).sum(1) + jnp.max(jnp.outer(p, X), 0),
    "stacked": lambda p: jnp.cumsum(jnp.stack([p[0] * X, X], 1), 1).reshape(7, 1, 2)[:, 0, 1],
    "rules": lambda p: jax.nn.softplus(p[0] * X) + jax.scipy.special.xlogy(p[1], X),
    "loops": lambda p: jnp.polyval(p, X) + jax.lax.cond(p[0] > 0, jnp.sin, jnp.cos, p[1] * X),
    "table": lambda p: p[(X > 1).astype(int)] * jax.scipy.special.gamma(p[0] * X),
    "interpolated": lambda p: jnp.interp(p[0] * X, jnp.arange(3.0), p),
    "complex": lambda p: jnp.abs(1 / (1 + 1j * p[0] * X)),
}
MIXING = {
    "mean": lambda p: p[0] * X - (p[0] * X).mean(),
    "running": lambda p: jnp.cumsum(p[0] * X),
    "mirrored": lambda p: (p[0] * X)[::-1],
    "rolled": lambda p: jnp.roll(p[0] * X, 1),
    "sorted": lambda p: jnp.sort(jnp.sin(p[0] * X)),
    "last": lambda p: X / (p[0] * X)[-1],
    "convolved": lambda p: jnp.convolve(X, p, "same"),
    "picked": lambda p: (p[0] * X)[np.arange(7) // 2],
    "resampled": lambda p: jnp.interp(p[0] * X, X, X),
    "square": lambda p: jnp.outer(X, p[0] * X) @ X,
    "inner": lambda p: X * ((p[0] * X) @ X),
    "refolded": lambda p: (p[0] * TABLE).reshape(3, 7)[0],
    "scanned": lambda p: jax.lax.scan(lambda c, x: (c + x, c), p[0], X)[1],
    "rule": lambda p: coupled_slopes(p[0] * X),
}


@pytest.mark.parametrize("name", [*APART, *MIXING])
def test_only_what_treats_points_apart_is_padded(name):
    fn = (APART | MIXING)[name]
    longer = padded(trace("fn", fn, START), 7, 16)
    assert (longer is not None) == (name in APART)
    if longer:
        found, expected = (
            jax.jit(lambda f=f: jax.jvp(f, (START,), (START,)))() for f in (longer, fn)
        )
        close(found, np.pad(expected, [(0, 0), (0, 9)]), 1e-13)


def test_a_fit_that_needs_a_rare_branch_gets_it():
    x, y = curve(20)
    jaxlm.curve_fit(decay, x, y, START)
    # Here J has a zero column, and the squares of the residual underflow.
    fit = jaxlm.curve_fit(decay, x, 1e-170 * y, [0, 1, 0])
    close(fit.params * np.array([1e170, 1, 1e170]), scipy.optimize.curve_fit(decay, x, y)[0], 1e-5)
