"""Profile-likelihood intervals, and errors propagated to first order."""

import os

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats

import jaxlm
from jaxlm._fitting.covariance import Noise
from jaxlm._fitting.intervals import threshold

from ..common import close, differences, slow_unless

X, START = np.linspace(0, 2, 12), [3.0, 1.0, 1.0]


def decay(x, a, k, c):
    return a * np.exp(-k * x) + c


def line(x, slope, offset):
    return slope * x + offset


Y = decay(X, *START) + np.random.default_rng(0).normal(0, 0.15, 12)


@pytest.mark.parametrize("x64", [True, False])
def test_they_match_lmfit(x64):
    with jax.enable_x64(x64):
        fit = jaxlm.curve_fit(decay, X, Y, dict(zip("akc", START, strict=True)), intervals=0.95)
    expected = lmfit.Model(decay).fit(Y, x=X, a=3, k=1, c=1).conf_interval(sigmas=[0.95])
    for name, ((_, lower), _, (_, upper)) in expected.items():
        close([end[name] for end in fit.intervals], [lower, upper], 1e-4 if x64 else 1e-3)
    assert list(fit.intervals[0]) == list("akc") and "95% interval" in fit.report()
    assert f"{fit.intervals[1]['k']:.6g}" in fit.report()


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999999])
def test_the_threshold_is_the_quantile_of_f(level):
    dof = np.array([1, 2, 9, 256, 257, 1000, 10**8])
    rise = threshold(jnp.float64(1), dof, level, Noise(None, 0, absolute=False)).allowed ** 2
    close(rise * dof / scipy.stats.t.isf((1 - level) / 2, dof) ** 2, 1, 1e-10)
    close(
        threshold(jnp.float64(1), dof, level, Noise(None, 0, absolute=True)).allowed ** 2,
        scipy.stats.chi2.ppf(level, 1),
        1e-9,
    )


def test_a_batch_has_exact_intervals_for_a_line_and_covers_the_truth():
    y = line(X, 2, 1) + np.random.default_rng(1).normal(size=(2000, 12))
    y[::2, 3:10], y[0], y[1, 2:], y[3] = np.nan, np.nan, np.nan, 0
    one = lambda y: jaxlm.curve_fit(line, X, y, nan_policy="omit", intervals=0.9)
    fits = jax.jit(jax.vmap(one))(y)
    lower, upper = np.stack(fits.intervals)
    assert np.isnan(lower[0]).all() and (upper[1] == np.inf).all() and (lower[1] == -np.inf).all()
    half = scipy.stats.t.ppf(0.95, fits.dof[2:, None]) * fits.stderr[2:]
    close([lower[2:], upper[2:]], [fits.params[2:] - half, fits.params[2:] + half])
    assert abs(np.mean((lower[4:, 0] < 2) & (upper[4:, 0] > 2)) - 0.9) < 0.02


@pytest.mark.slow
def test_they_cover_a_curved_model_better_than_standard_errors():
    y = decay(X, *START) + np.random.default_rng(2).normal(0, 0.15, (4000, 12))
    fits = jaxlm.fit_each(decay, X, y, START, intervals=0.95)
    lower, upper = fits.intervals
    covered = np.mean((lower < START) & (upper > START), 0)
    plain = np.mean(np.abs(fits.params - START) < 1.96 * fits.stderr, 0)
    assert np.all(np.abs(covered - 0.95) < 0.012) and np.all(plain < covered)


@pytest.mark.slow
def test_counts_use_chi_square():
    fit = jaxlm.curve_fit(
        lambda x, mean: mean, [0, 1, 2], [0, 1, 3], estimator="poisson", intervals=0.95
    )
    excess = lambda m: 2 * (3 * m - 4 - 4 * np.log(3 * m / 4)) - scipy.stats.chi2.ppf(0.95, 1)
    expected = [scipy.optimize.brentq(excess, *span) for span in [(0.01, 4 / 3), (4 / 3, 9)]]
    close(np.ravel(fit.intervals), expected)


@pytest.mark.parametrize("x64", [True, slow_unless(False, False)])
def test_an_end_that_the_data_dont_limit_is_the_bound_or_infinite(x64):
    model = lambda x, top, half, floor: top * x / (half + x) + floor
    y = model(X, 9, 8, 0) + np.random.default_rng(0).normal(0, 0.1, 12)
    options = {"sigma": 0.2, "absolute_sigma": True, "fixed": "floor", "intervals": 0.95}
    with jax.enable_x64(x64):
        fits = jaxlm.fit_each(
            model, X, np.stack([y, y]), [5, 5, 0], bounds=(0, {"half": [np.inf, 50]}), **options
        )
    lower, upper = fits.intervals
    assert list(upper[0]) == [np.inf, np.inf, 0] and upper[1, 1] == 50 and upper[1, 0] < np.inf

    def chi_square(half):
        return np.linalg.lstsq((X / (half + X))[:, None] / 0.2, y / 0.2)[1][0]

    close(chi_square(lower[0, 1]) - fits.chi_square[0], 3.841459, 1e-6 if x64 else 1e-3)


@pytest.mark.slow
def test_no_trial_leaps_over_zero():
    y = decay(X, 3, 0.1, 1) + np.random.default_rng(0).normal(0, 0.02, 12)
    fit = jaxlm.curve_fit(decay, X, y, START, intervals=0.95)
    assert fit.stderr[0] > fit.params[0] / 2 and 0 < fit.intervals[0][0] < fit.params[0]


@pytest.mark.slow
def test_first_and_second_derivatives():
    def total(change):
        y = Y + change[0] * np.sin(5 * X)
        fit = jaxlm.curve_fit(
            decay, X, y, START, bounds=(-9, [9, 9, 1.1 + change[1]]), intervals=0.9
        )
        return jnp.sum(jnp.stack(fit.intervals) ** 2)

    gradient, zero = jax.jit(jax.grad(total)), np.zeros(2)
    close(gradient(zero), differences(total, zero), 1e-6)
    close(jax.jacfwd(gradient)(zero), differences(gradient, zero), 1e-5)


@pytest.mark.parametrize("level", [95, 0, True, "0.9"])
def test_a_level_must_be_a_probability(level):
    with pytest.raises(ValueError, match="`intervals` must"):
        jaxlm.curve_fit(decay, X, Y, intervals=level)


def test_a_band_and_a_numpy_quantity():
    fit = jaxlm.curve_fit(decay, X, Y, START)
    g = lambda p: np.append(decay(X, *p), np.log(2) / p[1])
    (value, stderr), slopes = jaxlm.propagate(g, fit), differences(g, fit.params)
    close(value, g(np.asarray(fit.params)))
    close(stderr**2, np.diag(slopes @ fit.covariance @ slopes.T), 1e-9)
    with pytest.raises(TypeError, match="`g` can't be traced"):
        jaxlm.propagate(lambda p: 1 if p[0] > 0 else 0, fit)


def test_a_batch_with_fixed_undetermined_and_failed_parameters():
    model, y = lambda x, a, b, c, d: (a + b) * x + c + d, np.stack([Y, Y * np.nan])
    fits = jaxlm.fit_each(model, X, y, dict.fromkeys("abcd", 0.0), fixed="d")
    _, stderr = jaxlm.propagate(
        lambda p: {"a": p["a"], "rest": [p["c"] * 1e-200 + p["d"] ** 0.5, 7]}, fits
    )
    assert stderr["a"][0] == np.inf and stderr["rest"][1][0] == 0 and np.isnan(stderr["a"][1])
    close(stderr["rest"][0][0] * 1e200, np.polyfit(X, Y, 1, cov=True)[1][1, 1] ** 0.5)


@pytest.mark.slow
def test_a_propagated_error_is_differentiable():
    def error(change):
        fit = jaxlm.curve_fit(decay, X, Y + change[0] * X**2, START)
        return jaxlm.propagate(lambda p: decay(change[1], *p), fit)[1]

    close(jax.grad(error)(np.array([0.0, 3])), differences(error, [0.0, 3]), 1e-6)


@pytest.mark.slow
def test_units_dont_matter_in_float32():
    def scaled(unit):
        units = np.array([unit, 1, unit])
        return (
            np.stack(jaxlm.curve_fit(decay, X, Y * unit, START * units, intervals=0.9).intervals)
            / units
        )

    with jax.enable_x64(False):
        close([scaled(1e-20), scaled(1e15)], [scaled(1)] * 2, 1e-3)


@pytest.mark.slow
def test_a_valley_is_followed_while_another_parameter_shrinks_toward_zero():
    hill, x = (
        lambda x, low, top, half, n: low + (top - low) / (1 + (half / x) ** n),
        np.logspace(-10, -5, 12),
    )
    y = hill(x, 5, 100, 3e-10, 1.1) + np.random.default_rng(0).normal(0, 4, (4, 12))[3]
    lower, _ = jaxlm.curve_fit(hill, x, y, [1, 90, 3e-10, 1], intervals=0.95).intervals
    assert lower[0] == -np.inf and 0 <= lower[2] < 1e-15


@pytest.mark.parametrize(
    ("origin", "width", "degree"), [(2010, 10, 3), (59005, 5, 2), (1.7e9, 50, 1)]
)
def test_a_band_keeps_its_digits_far_from_the_origin(origin, width, degree):
    u, model = np.linspace(-1, 1, 30), lambda x, *p: np.polyval(np.stack(p), x)
    x, y = origin + width * u, np.cos(u) + np.random.default_rng(0).normal(0, 0.05, 30)
    fit = jaxlm.curve_fit(model, x, y, np.zeros(degree + 1))
    hat = np.vander(u, degree + 1) @ np.linalg.pinv(np.vander(u, degree + 1))
    expected = np.sqrt(np.diag(hat) * np.sum((y - hat @ y) ** 2) / (29 - degree))
    close(jaxlm.propagate(lambda p: model(x, *p), fit)[1] / expected, 1, 1e-4)


@pytest.mark.parametrize(("x64", "power"), [(False, 34.3), slow_unless(False, True, 171.1)])
def test_errors_are_right_where_a_ratio_nearly_overflows(x64, power, backend):
    huge, log = scipy.special.gamma, scipy.special.gammaln
    if os.environ["JAXLM_BACKEND"] == "xla":  # It takes a minute to compile Γ's slopes.
        factor = float(log(power)) / power**2
        huge, log = lambda e: np.exp(factor * e**2), lambda e: factor * e**2
    ratio = lambda x, a, e: a * x + huge(e) / (50 * huge(e - 0.5))
    safe = lambda p: p[0] * X + np.exp(log(p[1]) - log(p[1] - 0.5)) / 50
    options = dict(absolute_sigma=True, max_steps=0)
    with jax.enable_x64(x64):
        fit = jaxlm.curve_fit(ratio, X, safe([1, power]), [1, power], **options)
    expected = np.linalg.norm(np.linalg.pinv(differences(safe, [1, power], 0.1)), axis=1)
    close(fit.stderr / expected, 1, 1e-3)


@pytest.mark.slow
def test_no_interval_crosses_to_the_valley_with_the_labels_swapped():
    model = lambda x, a, b, s, t: a * np.exp(-x / s) + b * np.exp(-x / t)
    x = np.linspace(0.2, 9, 80)
    noise = np.stack([np.random.default_rng(seed).normal(0, 0.15, 80) for seed in (2, 15)])
    fits = jaxlm.fit_each(
        model, x, model(x, 2.5, -4, 1.8, 9) + noise, [4, -4, 2, 6], intervals=0.95
    )
    lower, upper = fits.intervals
    # The two lifetimes meet near 4.5, where the heights are infinite.
    assert np.all(upper[:, 2] < 5.5) and np.all(lower[:, 3] > 3.5) and np.all(upper[:, 3] > 11)


@pytest.mark.slow
def test_the_report_names_a_lower_minimum_that_the_search_passed():
    wells = lambda x, p: np.stack([0.4 * (p * p - 1), 0.1 * (p - 1)])
    options = {"absolute_sigma": True, "intervals": 0.95}
    worse, best = (jaxlm.curve_fit(wells, [0, 1], [0, 0], [start], **options) for start in (-1, 1))
    assert worse.params[0] < 0 and "chi-square lower" in worse.report()
    assert "chi-square lower" not in best.report()
