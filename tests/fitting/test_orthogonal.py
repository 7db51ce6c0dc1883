"""Errors in x, against ODRPACK and a published line."""

import jax
import jax.numpy as jnp
import numpy as np
import odrpack
import pytest

import jaxlm

from ..common import close, differences, slow_unless

# Pearson (1901), with the weights of York (1966)
PEARSON_X = np.array([0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4])
PEARSON_Y = np.array([5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5])
YORK_X = np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1])
YORK_Y = np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500])


def decay(x, a, k, c):
    return a * np.exp(-k * x) + c


def measured(count):
    x, rng = np.linspace(0, 4, count), np.random.default_rng(count)
    return x + rng.normal(0, 0.05, count), decay(x, 3, 1, 1) + rng.normal(0, 0.03, count)


def by_odrpack(f, x, y, start, **options):
    call = lambda start: odrpack.odr_fit(
        lambda x, p: f(x, *p),
        x,
        y,
        np.array(start, float),
        sstol=1e-15,
        partol=1e-15,
        diff_scheme="central",
        maxit=500,
        **options,
    )
    return call(call(start).beta)


@pytest.mark.parametrize("x64", [True, slow_unless(False, False)])
def test_pearsons_line_with_yorks_weights(x64):
    with jax.enable_x64(x64):
        fit = jaxlm.curve_fit(
            lambda x, a, b: a + b * x,
            PEARSON_X,
            PEARSON_Y,
            [5, -1],
            YORK_Y**-0.5,
            True,
            sigma_x=YORK_X**-0.5,
        )
    # York, Evensen, Martínez and Delgado (2004)
    close(fit.params, [5.4799, -0.4805], 1e-4)
    close(fit.stderr, [0.2950, 0.0580], 1e-4)
    close(fit.chi_square / fit.dof, 1.4833, 1e-4)


@pytest.mark.parametrize("x64", [False, slow_unless(False, True)])
def test_many_points_match_odrpack(x64):
    x, y = measured(3000)
    with jax.enable_x64(x64):
        fit = jaxlm.curve_fit(decay, x, y, sigma=0.03, sigma_x=0.05)
    expected = by_odrpack(decay, x, y, [1, 1, 1], weight_x=0.05**-2, weight_y=0.03**-2)
    assert fit.success and fit.dof == 2997
    close(fit.params, expected.beta, 1e-6 if x64 else 1e-4)
    close(fit.stderr / expected.sd_beta, 1, 1e-4 if x64 else 1e-3)
    close(fit.solution.residual[1] * 0.05, expected.delta, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("origin", "baseline"), [(2000, 0), (0, 500)])
def test_rounding_that_the_slopes_do_not_show_ends_in_float32(origin, baseline):
    x, y = measured(3000)
    x, y = np.float32(x + origin), np.float32(y + baseline)
    model = lambda x, *p: decay(x - origin, *p) + baseline
    with jax.enable_x64(False):
        fit = jaxlm.curve_fit(model, x, y, [1, 1, 1], sigma=0.03, sigma_x=0.05)
    x, y = x.astype(float) - origin, y.astype(float) - baseline
    expected = by_odrpack(decay, x, y, [1, 1, 1], weight_x=0.05**-2, weight_y=0.03**-2)
    assert fit.success and fit.solution.steps < 150
    close(fit.params, expected.beta, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("is_dict", [False, True])
def test_two_predictors_with_holes_and_a_fixed_parameter(is_dict):
    (t, y), u = measured(40), np.cos(np.arange(40))
    stacked = lambda x, a, k, c, d: decay(x[0], a, k, c) + d * x[1] ** 2
    y, holed = y + 0.5 * u**2, np.where(np.arange(40) == 7, np.nan, t)
    errors = [np.linspace(0.02, 0.1, 40), 0.1]
    model, x = stacked, (holed, u)
    if is_dict:
        model = lambda x, a, k, c, d: stacked((x["t"], x["u"]), a, k, c, d)
        x, errors = {"t": holed, "u": u}, {"u": errors[1], "t": errors[0]}
    fit = jaxlm.curve_fit(
        model, x, y, sigma=0.03, sigma_x=errors, nan_policy="omit", fixed={"c": 1}
    )
    weights = np.delete(np.stack([np.linspace(0.02, 0.1, 40), 0 * t + 0.1]), 7, 1) ** -2
    expected = by_odrpack(
        stacked,
        np.delete([t, u], 7, 1),
        np.delete(y, 7),
        [3, 1, 1, 1],
        weight_x=weights,
        weight_y=0.03**-2,
        fix_beta=np.arange(4) == 2,
    )
    close(fit.params, expected.beta, 1e-6)
    close(fit.stderr, expected.sd_beta, 1e-5)


@pytest.mark.slow
def test_exact_x_is_the_ordinary_fit_intervals_and_all():
    x, y = measured(60)
    ordinary, fit = (jaxlm.curve_fit(decay, x, y, sigma_x=s, intervals=0.9) for s in (None, 0))
    close(fit.covariance, ordinary.covariance, 1e-9)
    close(fit.intervals, ordinary.intervals, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("count", [10, 60])
def test_derivatives_of_values_and_errors(count):
    x, y = measured(count)

    def total(change):
        fit = jaxlm.curve_fit(decay, x + change[0] * x**2, y, sigma=0.03, sigma_x=0.05 + change[1])
        return jnp.sum(fit.params + 10 * fit.stderr)

    close(jax.grad(total)(np.zeros(2)), differences(total, np.zeros(2)), 1e-5)


@pytest.mark.slow
def test_curves_of_unequal_length_and_a_bad_one():
    xs, ys = map(list, zip(*map(measured, [9, 14, 12]), strict=True))
    fits = jaxlm.fit_each(decay, xs, ys, sigma=0.03, sigma_x=[0.05, 0.1, -1])
    assert list(fits.success) == [True, True, False]
    expected = by_odrpack(decay, xs[0], ys[0], [1, 1, 1], weight_x=0.05**-2, weight_y=0.03**-2)
    close([fits.params[0], fits.stderr[0]], [expected.beta, expected.sd_beta], 1e-4)


@pytest.mark.slow
def test_a_model_that_mixes_points_is_refused():
    with pytest.raises(ValueError, match="that point's x alone"):
        jaxlm.curve_fit(lambda x, a, b: a * (x - x.mean()) + b, PEARSON_X, PEARSON_Y, sigma_x=1)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"sigma_x": -1}, "not negative"),
        ({"sigma_x": [1, 2]}, r"shape \(2,\)"),
        ({"loss": "huber"}, "robust"),
        ({"sigma": np.eye(10)}, "covariance matrix"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jaxlm.curve_fit(decay, PEARSON_X, PEARSON_Y, **{"sigma_x": 1} | options)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_exact_y_is_the_regression_of_x_on_y(x64):
    y = np.linspace(3, 21, 20)
    x = (y - 1) / 2 + np.random.default_rng(0).normal(0, 0.3, 20)
    (slope, offset), covariance = np.polyfit(y, x, 1, cov=True)
    with jax.enable_x64(x64):
        for unit, sigma in [(1, 1e-6), (1, 1e-12), (1e6, 1)]:
            fit = jaxlm.curve_fit(lambda x, a, b: a * x + b, x, y * unit, sigma=sigma, sigma_x=0.3)
            assert fit.success
            close(fit.params / unit, [1 / slope, -offset / slope], 1e-7 if x64 else 1e-3)
            close(fit.stderr[0] / unit, covariance[0, 0] ** 0.5 / slope**2, 1e-3)


@pytest.mark.slow
def test_an_exact_x_may_have_an_infinite_slope():
    power, x = lambda x, a, n: a * x**n, np.linspace(0, 10, 20)
    y = power(x, 2, 0.5) + np.random.default_rng(0).normal(0, 0.05, 20)
    options = {"sigma": 0.05, "absolute_sigma": True}
    fit, without = (
        jaxlm.curve_fit(power, x[i:], y[i:], sigma_x=0.02 * x[i:], **options) for i in (0, 1)
    )
    close([fit.params, fit.stderr], [without.params, without.stderr])
