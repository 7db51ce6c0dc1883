import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.lib import NumpyVersion

import jaxlm
from jaxlm import Status

from ..common import U, close, differences

X = np.linspace(0, 4, 30)
Y = 2.5 * np.exp(-1.3 * X) + 0.5 + np.random.default_rng(0).normal(0, 0.05, 30)
HOLED = np.where(np.arange(30) % 7 == 2, np.nan, Y)
CORRELATED = 0.01 * 0.5 ** np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
WOBBLE = np.array([0.1, -0.1, -0.1, 0.1])


def model(x, a, k, c):
    return a * jnp.exp(-k * jnp.asarray(x)) + c


def slopes(x, a, k, c):
    return jnp.stack([jnp.exp(-k * x), -a * x * jnp.exp(-k * x), jnp.ones_like(x)], axis=1)


def line(x, a, b):
    return a * x + b


def cauchy_as_scipy_wants(z):
    return jnp.stack([jnp.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2])


CALLS = {
    "defaults": {},
    "lists": {"xdata": X.tolist(), "ydata": Y.tolist(), "p0": (2, 1, 0)},
    "pandas": {"xdata": pd.Series(X), "ydata": pd.Series(Y, index=np.arange(30)[::-1])},
    "integers": {
        "xdata": np.arange(30),
        "ydata": np.rint(100 * Y).astype(int),
        "p0": [200, 0.2, 50],
    },
    "scalar sigma": {"sigma": 0.05, "absolute_sigma": True},
    "sigma": {"sigma": 0.05 + X / 20},
    "covariance": {"sigma": CORRELATED, "absolute_sigma": True},
    "bounds": {"bounds": (0, [3, 1, 2])},
    "Bounds": {"bounds": scipy.optimize.Bounds([0] * 3, [2] * 3), "p0": [1, 1, 1]},
    "omit": {"ydata": HOLED, "nan_policy": "omit", "sigma": 0.05 + X / 20},
    "omit x": {"xdata": X + 0 * HOLED, "nan_policy": "omit", "sigma": CORRELATED},
    "jac": {"jac": slopes, "sigma": CORRELATED},
    "predictors": {"f": lambda x, a, b: a * x[0] + jnp.exp(b * x[1]), "xdata": (X, np.cos(X))},
    "callable loss": {
        "loss": lambda z: (
            cauchy_as_scipy_wants(z)
            if isinstance(z, jax.Array)
            else np.array(cauchy_as_scipy_wants(z))
        ),
        "f_scale": 0.2,
    },
} | {name: {"loss": name, "f_scale": 0.06} for name in ("soft_l1", "huber", "cauchy", "arctan")}


@pytest.mark.filterwarnings("ignore:.*matched by position")
@pytest.mark.parametrize("name", CALLS)
def test_scipys_calls_mean_the_same(name):
    call = {"f": model, "xdata": X, "ydata": Y, **CALLS[name]}
    tight = {
        "method": "trf",
        "ftol": 1e-15,
        "xtol": 1e-15,
        "gtol": 1e-15,
        "jac": "3-point",
        "full_output": True,
    }
    if "nan_policy" in call and "sigma" in call and NumpyVersion(scipy.__version__) < "1.15.0":
        pytest.skip("This SciPy omits no entries of `sigma`.")
    writable = lambda *args: np.array(call["f"](*args))  # SciPy 1.14 scales residuals in place.
    theirs = {**tight, **call, "f": functools.wraps(call["f"])(writable)}
    values, covariance, *_ = scipy.optimize.curve_fit(**theirs)
    popt, pcov = jaxlm.curve_fit(**call)
    np.testing.assert_allclose(popt, values, rtol=1e-6)
    np.testing.assert_allclose(pcov, covariance, rtol=1e-4)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_the_robust_cost_is_scipys(loss):
    fn, options = (lambda p: model(X, *p) - Y), {"loss": loss, "f_scale": 0.06}
    tight, writable = {"ftol": 1e-14, "xtol": 1e-14}, lambda p: np.array(fn(p))
    theirs = scipy.optimize.least_squares(writable, [2.5, 1.3, 0.5], **tight, **options)
    ours = jaxlm.least_squares(fn, jnp.array([2.5, 1.3, 0.5]), **options)
    close(ours.cost, theirs.cost, 1e-10)
    close(ours.residual, theirs.fun, 1e-5)


def test_covariance_is_independent_of_units():
    close(jaxlm.curve_fit(line, U, 2 * U + WOBBLE).stderr, [0.0632456, 0.1732051])
    fit = jaxlm.curve_fit(lambda u, a, b: 1e-18 * a * u + b, U, 2 * U + 1 + WOBBLE)
    close([fit.params, fit.stderr], [[2e18, 1], [6.32456e16, 0.1732051]], 1e-6)
    small = jaxlm.curve_fit(
        line, U.astype(np.float32), (1e-25 * (2 * U + WOBBLE)).astype(np.float32), [0, 0]
    )
    assert small.stderr.dtype == np.float32
    close(1e25 * small.stderr, [0.0632456, 0.1732051], 1e-4)


@pytest.mark.filterwarnings("ignore:Covariance")
def test_only_undetermined_parameters_get_infinite_errors():
    fit = jaxlm.curve_fit(lambda u, a, b: (a + b) * u, U, 2 * U + WOBBLE)
    close([fit.params.sum(), fit.rank, *fit.stderr], [2, 1, np.inf, np.inf])
    fit = jaxlm.curve_fit(lambda u, a, b, c: a * b * u + c, U, 2 * U + WOBBLE)
    close(fit.stderr, [np.inf, np.inf, 0.1732051])
    assert fit.report().count("can't determine") == 2
    assert np.isinf(jaxlm.curve_fit(line, U[:2], U[:2]).stderr).all()


def test_names_fixed_parameters_and_bounds():
    reduced = jaxlm.curve_fit(lambda x, a, k: model(x, a, k, 0.5), X, Y)
    fit = jaxlm.curve_fit(model, X, Y, {"k": 1, "c": 0.5, "a": 1}, fixed=["c"])
    close([fit.params[n] for n in "akc"], [*reduced.params, 0.5])
    for held in (
        fit,
        jaxlm.curve_fit(model, X, Y, fixed={"c": 0.5}),
        jaxlm.curve_fit(model, X, Y, bounds=({"c": 0.5}, {"c": 0.5})),
    ):
        close(held.covariance, np.pad(reduced.covariance, (0, 1)))
        assert held.dof == 28
    assert (
        "fixed" in fit.report()
        and "at a bound" in jaxlm.curve_fit(model, X, Y, bounds=(0, 2)).report()
    )


def test_each_member_omits_its_own_points():
    rows = np.stack([Y, HOLED, np.where(X < 0.2, Y, np.nan)])
    fit = lambda y: jaxlm.curve_fit(model, X, y, nan_policy="omit")
    fits, kept = jax.vmap(fit)(rows), ~np.isnan(HOLED)
    assert fits.dof[:2].tolist() == [27, 23] and fits.solution.status[2] == Status.INVALID_INPUT
    close(fits.covariance[1], jaxlm.curve_fit(model, X[kept], Y[kept]).covariance)
    assert "1 of 3 INVALID_INPUT" in fits.report()
    gradient = jax.grad(lambda rows: jnp.nansum(jax.vmap(fit)(rows).stderr))(rows)
    assert np.isfinite(gradient).all() and not gradient[1, ~kept].any() and not gradient[2].any()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"loss": "soft_l1", "f_scale": 0.1}, {"estimator": "poisson"}], ids=str
)
def test_errors_are_differentiable(options):
    errors = jax.jit(lambda bend: jaxlm.curve_fit(model, X, Y + bend * np.sin(X), **options).stderr)
    close(jax.jacrev(errors)(0.1), differences(errors, 0.1, 1e-3), 1e-5)


def test_poisson_is_the_maximum_likelihood_with_fishers_errors():
    counts = np.random.default_rng(1).poisson(8 * np.exp(-1.3 * X) + 0.5)
    fit = jaxlm.curve_fit(model, X, counts, [5, 1, 1], estimator="poisson")
    mean, jacobian = model(X, *fit.params), slopes(X, *fit.params)
    assert fit.success and (counts == 0).sum() > 5
    close((counts / mean - 1) @ jacobian, 0, 1e-5)
    close(fit.covariance, np.linalg.inv(jacobian.T / mean @ jacobian))
    close(fit.chi_square, 2 * scipy.special.kl_div(counts, mean).sum())


@pytest.mark.parametrize("estimator", ["least_squares", "poisson"])
def test_intervals_cover_the_truth(estimator):
    rng, truth = np.random.default_rng(2), np.array([200, 1.3, 10])
    mean = np.broadcast_to(model(X, *truth), (10_000, 30))
    data = rng.poisson(mean) if estimator == "poisson" else rng.normal(mean, 3)
    fits = jax.vmap(lambda y: jaxlm.curve_fit(model, X, y, [150, 1, 5], estimator=estimator))(data)
    reach = scipy.stats.norm.ppf(0.975) if estimator == "poisson" else scipy.stats.t.ppf(0.975, 27)
    coverage = np.mean(np.abs(fits.params - truth) < reach * fits.stderr, axis=0)
    assert fits.success.all() and np.all(np.abs(coverage - 0.95) < 0.01)


def test_a_failed_fit_raises_only_when_unpacked_eagerly():
    fit = lambda y: jaxlm.curve_fit(model, X, y, max_steps=1)
    assert "The fit failed" in fit(Y).report()
    with pytest.raises(RuntimeError, match="max_steps.*starts"):
        _, _ = fit(Y)
    assert jax.jit(lambda y: fit(y)[0])(Y).shape == (3,)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"xdata": X[1:]}, "same length"),
        ({"xdata": [], "ydata": []}, "empty"),
        ({"xdata": X[:2], "ydata": Y[:2]}, "fewer data points"),
        ({"sigma": X}, "positive"),
        ({"sigma": np.ones(3)}, "`sigma` has shape"),
        ({"sigma": np.ones((30, 30))}, "positive definite"),
        ({"ydata": -Y, "estimator": "poisson"}, "negative counts"),
        ({"sigma": 1, "estimator": "poisson"}, "Leave out `sigma`"),
        ({"ydata": HOLED}, "nan_policy"),
        ({"nan_policy": "propagate"}, "omit"),
        ({"f": lambda x, *p: p[0] * x}, "Give `p0`"),
        ({"p0": [1, 2]}, "a, k, c"),
        ({"p0": {"a": 1}}, "no start for k, c"),
        ({"fixed": "z"}, "a, k, c"),
        ({"maxfev": 10, "max_steps": 20}, "only one of"),
        ({"method": "newton"}, "trf"),
        ({"method": "lm", "bounds": (0, 9)}, "takes no `bounds`"),
        ({"method": "trf", "bounds": (2, 9), "p0": [1, 1, 1]}, "outside `bounds`"),
        ({"callback": print}, "no `callback`"),
        ({"args": (1,)}, "closure"),
        ({"maxfevs": 10}, "maxfev"),
        ({"starts": 0}, "positive integer"),
    ],
)
def test_mistakes_are_named(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxlm.curve_fit(**{"f": model, "xdata": X, "ydata": Y, **change})


@pytest.mark.filterwarnings("ignore:Covariance")
def test_timestamps_in_float32_get_a_warning():
    with jax.enable_x64(False), pytest.warns(UserWarning, match="jax_enable_x64"):
        jaxlm.curve_fit(line, 1.7e9 + X, Y)


def test_the_plotted_band_is_the_error_of_a_line():
    fit = jaxlm.curve_fit(line, U, 2 * U + WOBBLE, history=True)
    band = (
        jaxlm.plot.fit(fit, line, U, 2 * U + WOBBLE).axes[0].collections[-1].get_paths()[0].vertices
    )
    close(band[:, 1].max(), 8 + 1.959964 * np.sqrt(0.02 * (1 / 4 + 1.5**2 / 5)), 1e-6)
    costs = jaxlm.plot.history(fit).axes[0].lines[0].get_ydata()
    close(costs[-1], 0.02)
