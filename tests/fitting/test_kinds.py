"""Complex data, points without weight, stacks of images, and SciPy's signal functions."""

import jax
import numpy as np
import pytest
import scipy.fft
import scipy.optimize
import xarray as xr
from scipy import signal
from scipy.signal import fftconvolve

import jaxlm

from ..common import close, differences, slow_unless

W, START = np.geomspace(0.1, 30, 14), [1.0, 4, 0.3]
NOISE = np.random.default_rng(0).normal(0, 0.05, (2, 14))


def impedance(w, series, parallel, capacity):
    return series + parallel / (1 + 1j * w * parallel * capacity)


def in_parts(w, *params):
    return np.append(impedance(w, *params).real, impedance(w, *params).imag)


Z = impedance(W, 2, 5, 0.2) + NOISE[0] + 1j * NOISE[1]


@pytest.mark.parametrize("x64", [False, slow_unless(False, True)])
def test_a_complex_point_is_two_residuals(x64, backend):
    y, sigma = np.stack([Z, 30 * Z]), (1 + W) + 1j * np.sqrt(1 + W)
    y[1, 3] = np.nan
    with jax.enable_x64(x64):
        fits = jaxlm.fit_each(impedance, W, y, START, sigma=sigma, nan_policy="omit")
    errors = np.append(sigma.real, sigma.imag)
    params, covariance = scipy.optimize.curve_fit(
        in_parts, W, np.append(Z.real, Z.imag), START, errors
    )
    assert fits.success.all() and list(fits.dof) == [25, 23]
    close([fits.params[0], fits.stderr[0]], [params, np.diag(covariance) ** 0.5], 1e-4)
    close(fits.solution.residual[0].imag, (impedance(W, *params) - Z).imag / sigma.imag, 1e-4)


def _slopes(w, series, parallel, capacity):
    square = (1 + 1j * w * parallel * capacity) ** 2
    return np.stack([1 + 0 * square, 1 / square, -1j * w * parallel**2 / square], 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"jac": _slopes},
        {"starts": 64},
        {"intervals": 0.9},
        {"loss": "huber", "f_scale": 0.05},
        {"sigma_x": 0},
    ],
    ids=lambda options: "".join(options),
)
def test_complex_data_with_each_option(options):
    fit = jaxlm.curve_fit(impedance, W, Z, START, **options)
    same = {name: value for name, value in options.items() if name not in ("jac", "sigma_x")}
    real = jaxlm.curve_fit(in_parts, W, np.append(Z.real, Z.imag), START, **same)
    close(
        [fit.params, fit.stderr, *(fit.intervals or ())],
        [real.params, real.stderr, *(real.intervals or ())],
        1e-6,
    )


@pytest.mark.slow
def test_a_complex_fit_is_differentiable():
    total = lambda c: sum(jaxlm.curve_fit(impedance, W, Z + c[0] * 1j * W, START).stderr)
    close(jax.grad(total)(np.zeros(1)), differences(total, np.zeros(1)), 1e-6)


def test_complex_numbers_where_they_have_no_meaning():
    with pytest.raises(TypeError, match="`f` is complex, but `ydata` is real"):
        jaxlm.curve_fit(impedance, W, Z.real)
    with pytest.raises(TypeError, match="Counts can't be complex"):
        jaxlm.curve_fit(impedance, W, Z, estimator="poisson")


@pytest.mark.parametrize("form", [lambda s: s, lambda s: np.diag(s**2)], ids=["errors", "matrix"])
def test_an_infinite_error_is_no_weight(form):
    line, y = lambda x, a, b: a * x + b, np.where(W > 20, 1e9, 2 * W + NOISE[0])
    sigmas = np.stack([form(np.where(W > least, np.inf, 1)) for least in (20, 0.11)])
    params, covariance = np.polyfit(W[:-1], y[:-1], 1, cov=True)
    fits = jax.vmap(lambda sigma: jaxlm.curve_fit(line, W, y, sigma=sigma))(sigmas)
    assert list(fits.solution.status) == [0, jaxlm.Status.INVALID_INPUT] and fits.dof[0] == 11
    close([fits.params[0], fits.stderr[0]], [params, np.diag(covariance) ** 0.5])
    close(jaxlm.curve_fit(line, W, y, sigma=sigmas[0]).covariance, covariance)


def test_a_plain_infinity_among_complex_errors_is_of_both_parts():
    y, sigma = np.where(W > 20, 1e9, Z), np.where(W > 20, np.inf, 1 + 2j)
    fit, without = (jaxlm.curve_fit(impedance, W[s], y[s], sigma=sigma[s]) for s in np.s_[:, :-1])
    close([*fit.params, fit.dof], [*without.params, without.dof], 1e-6)


def spot(xy, height, u, v):
    return height * np.exp(-((xy[0] - u) ** 2 + (xy[1] - v) ** 2) / 4)


GRID, SPOTS = np.meshgrid(np.arange(6.0), np.arange(5.0)), np.array([[3, 2, 2], [90, 3.5, 1]])
IMAGES = np.stack([spot(GRID, *params) for params in SPOTS], 1)  # row, frame, column


def test_a_stack_of_images():
    fits = jaxlm.fit_each(spot, GRID, IMAGES, [1, 2, 2], axis=(0, 2), sigma=1 + GRID[0])
    assert list(fits.dof) == [27, 27] and fits.solution.residual.shape == (2, 5, 6)
    close(fits.params, SPOTS)
    with pytest.raises(ValueError, match="`axis` must"):
        jaxlm.fit_each(spot, GRID, IMAGES, axis=(0, 0))


@pytest.mark.parametrize("is_lazy", [False, slow_unless(False, True)])
def test_a_labelled_stack_of_images(is_lazy):
    stack = xr.DataArray(IMAGES, {"x": np.arange(6.0), "y": np.arange(5.0)}, ("y", "frame", "x"))
    stack = stack.chunk(frame=1, x=2) if is_lazy else stack
    fits = jaxlm.fit_each(spot, ("x", "y"), stack, [1, 2, 2], axis=("x", "y"), sigma=1 + stack.y)
    close(np.stack([fits.height, fits.u, fits.v], 1), SPOTS)


def _imports(y):
    from scipy.signal import oaconvolve

    return oaconvolve(y, W[:5], "same")


FILTERS = {
    "by its own name": lambda y: fftconvolve(y, W[:4], mode="same"),
    "a longer kernel": lambda y: signal.convolve(y[:6], np.cos(W), "same"),
    "correlate": lambda y: signal.correlate(y, W[:4], "same"),
    "valid": lambda y: scipy.signal.correlate(W[:4], y, "valid"),
    "2-D": lambda y: signal.convolve2d(y.reshape(2, 7), np.ones((2, 3)), "same").ravel(),
    "fft": lambda y: scipy.fft.irfft(scipy.fft.rfft(y, workers=2) / (1 + scipy.fft.rfftfreq(14))),
    "dct": lambda y: scipy.fft.dct(y, norm="ortho"),
    "imported inside": _imports,
}


@pytest.mark.parametrize("name", [slow_unless(name == "by its own name", name) for name in FILTERS])
def test_scipys_signal_and_fft_functions(name):
    apply = FILTERS[name]
    model = lambda w, a, k: apply(a * np.exp(-k * w))
    close(jaxlm.curve_fit(model, W, model(W, 3, 0.7), [2, 0.3]).params, [3, 0.7])
