"""A global fit equals SciPy's dense fit of all the curves at once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import xarray as xr

import jaxlm
from jaxlm import fit_each

from ..common import close, compilations, differences
from .curves import START, T, decay, noisy, ragged


def as_one(xs, ys):
    """One model, whose parameters are k and then each curve's a and c; its data; and a start."""

    def model(_, k, *own):
        return jnp.concatenate(
            [own[2 * i] * jnp.exp(-k * x) + own[2 * i + 1] for i, x in enumerate(xs)]
        )

    return model, None, np.concatenate(ys), [1.0] + [2.0, 0.0] * len(xs)


def places(count):
    return np.array([[1 + 2 * i, 0, 2 + 2 * i] for i in range(count)])


def by_scipy(xs, ys, **options):
    def model(_, k, *own):
        return np.concatenate([decay(x, own[2 * i], k, own[2 * i + 1]) for i, x in enumerate(xs)])

    params, covariance = scipy.optimize.curve_fit(
        model, *as_one(xs, ys)[1:], ftol=1e-15, xtol=1e-15, **options
    )
    where = places(len(xs))
    return params[where], covariance[where[:, :, None], where[:, None]]


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_both_kinds_of_error_with_curves_that_fail_alone(x64):
    xs, ys = ragged([0, 1, 8, 2, *range(5, 35)], k=1.3)
    ys[2][3] = np.nan
    with jax.enable_x64(x64):
        fits = fit_each(decay, xs, ys, START, shared=["k"])
        with compilations() as events:
            fit_each(decay, xs, [2 * y for y in ys], START, shared=["k"])
    assert list(fits.solution.status[:4]) == [5, 5, 4, 0] and fits.success[3:].all() and not events
    params, covariance = by_scipy(xs[3:], ys[3:])
    stderr = np.diagonal(covariance, 0, 1, 2) ** 0.5
    tol = 1e-5 if x64 else 2e-3
    close(fits.params[3:], params, tol)
    close(fits.stderr[3:] / stderr, 1, tol)
    close((fits.covariance[3:] - covariance) / stderr[:, None] / stderr[..., None], 0, tol)
    close(fits.chi_square[5], np.sum((decay(xs[5], *params[2]) - ys[5]) ** 2), 10 * tol)
    assert np.isnan(fits.stderr[:3]).all() and list(fits.dof[3:6]) == [0, 3, 4]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"sigma": 0.1, "absolute_sigma": True, "intervals": 0.95},
        {"estimator": "poisson"},
        {"loss": "soft_l1", "f_scale": 0.03},
    ],
    ids=["intervals", "counts", "loss"],
)
def test_options_mean_what_they_do_for_one_dense_fit(options):
    y = noisy((3,), k=1.3) + 3
    y = np.round(y) if "estimator" in options else y
    fits = fit_each(decay, T, y, [2, 1, 1], shared="k", **options)
    dense = jaxlm.curve_fit(*as_one([T] * 3, y)[:3], [1.0] + [2.0, 1.0] * 3, **options)
    close(fits.params, dense.params[places(3)], 1e-5)
    close(fits.stderr, dense.stderr[places(3)], 1e-5)
    if "intervals" in options:
        close(fits.intervals, np.stack(dense.intervals)[:, places(3)], 1e-6)


@pytest.mark.slow
def test_what_the_data_cant_determine_is_infinite_and_the_rest_is_not():
    y = noisy((4,), k=1.3)
    model = lambda t, a, k, c, offset: decay(t, a, k, c) + offset
    fits = fit_each(model, T, y, [*START, 0], shared=["k", "offset"])
    assert fits.success.all() and np.isinf(fits.stderr[:, 2:]).all()
    close(fits.stderr[:, :2] ** 2, np.diagonal(by_scipy([T] * 4, y)[1], 0, 1, 2)[:, :2], 1e-7)


@pytest.mark.slow
def test_all_shared_with_a_bound_and_a_fixed_value_on_chunks():
    y = xr.DataArray(noisy((4,), k=1.3), {"t": T}, ("well", "t"))
    options = {"bounds": (0, [99, 1, 9]), "fixed": {"c": 0}}
    fits = fit_each(decay, "t", y.chunk(well=1), START, shared=["a", "k"], **options).compute()
    one = jaxlm.curve_fit(decay, np.tile(T, 4), y.values.ravel(), START, **options)
    assert (fits.k == 1).all()
    close([fits.a[2], fits.a_stderr[2], fits.c_stderr[2]], [one.params[0], one.stderr[0], 0], 1e-6)


@pytest.mark.slow
def test_errors_in_x_too():
    y = noisy((2,), k=1.3)
    fits = fit_each(decay, T, y, START, shared="k", sigma=0.03, sigma_x=0.01)

    def model(x, k, a, c, b, d):
        return np.where(np.arange(24) < 12, decay(x, a, k, c), decay(x, b, k, d))

    dense = jaxlm.curve_fit(model, np.tile(T, 2), y.ravel(), [1, 2, 0, 2, 0], 0.03, sigma_x=0.01)
    close(fits.params, dense.params[places(2)], 1e-6)
    close(fits.stderr, dense.stderr[places(2)], 1e-6)


@pytest.mark.slow
def test_derivatives_of_values_and_errors():
    y, holes = noisy((30,), k=1.3), np.zeros((30, 12))
    holes[1, 2] = np.nan

    def total(change):
        curves = y + change[0] * np.sin(T) + change[1] * y**2 / 100 + holes
        fits = fit_each(decay, T, curves, START, shared="k")
        return jnp.sum(jnp.where(fits.success[:, None], fits.params + 100 * fits.stderr, 0))

    close(jax.grad(total)(np.zeros(2)), differences(total, np.zeros(2)), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_a_well_with_no_response_fails_no_other(x64):
    hill, x = (
        lambda x, low, top, half, n: low + (top - low) / (1 + (half / x) ** n),
        np.logspace(-10, -5, 12),
    )
    clean = hill(x, 5, 100, np.logspace(-9, -6, 8)[:, None], 1.1)
    clean[0], failures = 5, 0
    with jax.enable_x64(x64):
        for seed in range(6):
            y = clean + np.random.default_rng(seed).normal(0, 3, clean.shape)
            fits, rest = (
                fit_each(hill, x, y[i:], [0, 90, 1e-7, 1], shared=["low", "top"]) for i in (0, 1)
            )
            assert fits.success[1:].all() and np.isfinite(fits.stderr[1:]).all()
            close(fits.params[1:, 1], rest.params[:, 1], 2e-2 if fits.success[0] else 1e-4)
            failures += not fits.success[0]
    assert failures
