"""Counts whose mean reaches zero, against a minimisation under constraints."""

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxlm

from ..common import close, differences, slow_unless

X = np.linspace(0, 1, 25)


def parabola(x, a, b, c):
    return a + b * x + c * x * x


COUNTS = np.random.default_rng(14).poisson(np.maximum(parabola(X, 9, -4, -6), 0), (12, 25))


def least_deviance(counts, *pinned):
    def deviance(p):
        mean = np.maximum(parabola(X, *p), 1e-300)
        return 2 * np.sum(parabola(X, *p) - counts + special.xlogy(counts, counts / mean))

    rules = [{"type": "ineq", "fun": lambda p: parabola(X, *p)}]
    rules += [{"type": "eq", "fun": lambda p: p[pinned[0]] - pinned[1]}] if pinned else []
    found = optimize.minimize(deviance, [5, 0, 0], method="SLSQP", constraints=rules, tol=1e-10)
    assert found.success
    return found.fun


@pytest.mark.parametrize("x64", [False, slow_unless(False, True)])
def test_the_minimum_is_reached_where_a_mean_is_zero(x64, backend):
    with jax.enable_x64(x64):
        fits = jaxlm.fit_each(parabola, X, COUNTS, [5, 0, 0], estimator="poisson")
    assert fits.success.all() and np.sum(np.abs(fits.params.sum(1)) < 1e-3) > 6
    assert np.all(fits.stderr > 0.1) and np.isfinite(fits.stderr).all()
    close(fits.chi_square, list(map(least_deviance, COUNTS)), 1e-6 if x64 else 2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_intervals_follow_the_limit_of_zero(x64):
    with jax.enable_x64(x64):
        fits = jaxlm.fit_each(
            parabola, X, COUNTS[:4], [5, 0, 0], estimator="poisson", intervals=0.95
        )
    for counts, *sides in zip(COUNTS[:4], *fits.intervals, strict=True):
        ends = [
            least_deviance(counts, i, float(end)) for side in sides for i, end in enumerate(side)
        ]
        close(
            np.array(ends) - least_deviance(counts), stats.chi2.ppf(0.95, 1), 1e-4 if x64 else 3e-3
        )


@pytest.mark.slow
def test_derivatives_keep_a_mean_at_zero():
    fit = lambda c: (
        jaxlm.curve_fit(
            parabola, X, COUNTS[0] * (1 + c[0] * X), [5, 0, 0], estimator="poisson"
        ).params
    )
    slopes = jax.jacfwd(fit)(np.zeros(1))
    close(slopes, differences(fit, np.zeros(1), 1e-2), 1e-3)
    close(slopes.sum(), 0, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_no_counts_at_all_give_an_upper_limit(x64):
    shape = np.exp(-X * X)
    with jax.enable_x64(x64), pytest.warns(optimize.OptimizeWarning):
        fit = jaxlm.curve_fit(lambda x, a: a * x, shape, 0 * X, estimator="poisson", intervals=0.95)
    close(fit.intervals[1], stats.chi2.ppf(0.95, 1) / (2 * shape.sum()), 1e-4)
