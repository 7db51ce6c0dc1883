"""Errors in x, against ODRPACK and a published line."""

import jax
import jax.numpy as jnp
import numpy as np
import odrpack
import pytest
import scipy.optimize

import jaxlm
from benchmarks.errors_in_x import FAMILIES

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


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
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


def by_scipy(f, x, y, start, sigma, sigma_x, lowest=-np.inf):
    """The least chi-square, with the parameters and every x as unknowns."""
    k, flat = len(start), x.ravel()
    residual = lambda q: np.r_[
        np.ravel(f(q[k:].reshape(x.shape), *q[:k]) - y) / sigma, (q[k:] - flat) / sigma_x
    ]
    bounds = np.r_[np.full(k, -np.inf), np.full(x.size, lowest)], np.inf
    unknowns = np.r_[start, np.maximum(flat, lowest + 1e-6)]
    return (
        2
        * scipy.optimize.least_squares(
            residual, unknowns, "3-point", bounds, xtol=1e-14, ftol=1e-14
        ).cost
    )


def test_falling_lines_from_the_default_start_are_demings(backend):
    rng, t = np.random.default_rng(0), np.linspace(0, 10, 10)
    x, y = (
        t + rng.normal(0, 0.5, (20, 10)),
        50 - np.geomspace(0.1, 99, 20)[:, None] * t + rng.normal(0, 0.5, (20, 10)),
    )
    fits = jaxlm.fit_each(lambda x, k, c: k * x + c, x, y, sigma=0.5, sigma_x=0.5)
    axes = [np.linalg.eigh(np.cov(*pair))[1][:, 1] for pair in zip(x, y, strict=True)]
    assert fits.success.all()
    close(fits.params[:, 0], [v / u for u, v in axes], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_a_point_at_zero_under_a_power(x64):
    model, x = lambda x, a, n, c: a * x**n + c, np.linspace(0, 4, 12)
    truths = np.array([[2, 0.5, 1], [2, 0.5, 1], [2, 1.5, 1]])
    y = model(x, *truths.T[..., None]) + np.random.default_rng(1).normal(0, 0.05, (3, 12))
    y[:2, 0] = 0.8, 1.3  # One point stays at zero, and the other leaves it.
    with jax.enable_x64(x64):
        fits = jaxlm.fit_each(model, x, y, 0.8 * truths, sigma=0.05, sigma_x=0.05)
    assert fits.success.all() and np.isfinite(fits.stderr).all()
    close(
        fits.chi_square,
        [by_scipy(model, x, *pair, 0.05, 0.05, 0) for pair in zip(y, truths, strict=True)],
        1e-3,
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two outputs", "two of each"])
@pytest.mark.parametrize("is_transposed", [False, True])
def test_several_outputs_match_odrpack(name, is_transposed):
    model, truth, sigma_x, sigma, x, _ = FAMILIES[name]
    rng = np.random.default_rng(0)
    x, y = rng.normal(x, sigma_x), rng.normal(model(x, *truth), sigma)
    call = (lambda x, *p: model(x.T, *p).T, x.T, y.T) if is_transposed else (model, x, y)
    fit = jaxlm.curve_fit(*call, truth, sigma, True, sigma_x=sigma_x)
    expected = by_odrpack(model, x, y, truth, weight_x=sigma_x**-2, weight_y=sigma**-2)
    close([*fit.params, fit.chi_square], [*expected.beta, expected.sum_square], 1e-6)
    close(fit.covariance, expected.cov_beta, 1e-6)
    moves = fit.solution.residual[1] if x.ndim == 2 else fit.solution.residual[2]
    close(sigma_x * (moves.T if is_transposed else moves), expected.delta, 1e-5)


@pytest.mark.slow
def test_a_point_may_lie_on_a_kink_that_moves():
    vee, x = lambda x, b, c: 2 * np.abs(x - c) + b, np.linspace(-2, 2, 9)
    y = np.where(x == 0, -1, 2 * np.abs(x)) + np.random.default_rng(0).normal(0, 0.1, 9)
    fit = jaxlm.curve_fit(vee, x, y, [0.2, 0.1], sigma_x=1)

    def residual(p):
        return np.r_[((vee(x, *p) - y) / 5**0.5)[x != 0], p[0] - y[4], p[1]]

    assert fit.success
    close(fit.params, scipy.optimize.least_squares(residual, [0, 0]).x, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["custom_vjp", "while"])
def test_a_model_with_one_mode_of_derivative(rule):
    exp = jax.custom_vjp(jnp.exp)
    exp.defvjp(lambda u: (jnp.exp(u),) * 2, lambda value, change: (value * change,))
    if rule == "while":
        exp = lambda u: jax.lax.while_loop(
            lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] ** 2), (0, jnp.exp(u / 4))
        )[1]
    x, y = measured(10)

    def total(model, change):
        fit = jaxlm.curve_fit(model, x + change * x**2, y, sigma=0.03, sigma_x=0.05)
        return jnp.sum(fit.params if rule == "while" else fit.params + fit.stderr)

    models = decay, lambda x, a, k, c: a * exp(-k * x) + c
    close(*(jax.value_and_grad(total, 1)(model, 0.0) for model in models), 1e-6)


@pytest.mark.slow
def test_second_derivatives():
    x, y = measured(10)
    slope = jax.jit(
        jax.jacfwd(
            lambda c: jaxlm.curve_fit(decay, x + c[0] * x**2, y, sigma=0.03, sigma_x=0.05).params
        )
    )
    close(jax.jacfwd(slope)(np.zeros(1)), differences(slope, np.zeros(1)), 1e-5)
