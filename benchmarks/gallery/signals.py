"""Curves, spectra and histograms."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats

from .model import Model, near, observed, repeated


def lifetimes(rng, count):
    """Microscopy: a fluorescence decay blurred by the instrument, fitted to photon counts."""
    t = np.arange(64) * 0.2
    response = np.exp(-((np.arange(9) - 4) ** 2) / 4)
    response /= response.sum()

    def counts(t, amplitude, lifetime, background):
        return jnp.convolve(amplitude * jnp.exp(-t / lifetime), response, "same") + background

    predict = lambda p: counts(t, *p)
    data = rng.poisson(observed(rng, predict, near(rng, [400, 2.5, 5], 0.3, count), 0))
    call = lambda lm, p0, y: lm.curve_fit(counts, t, y, p0, estimator="poisson")
    return Model(lambda p, y: predict(p) - y, repeated([300, 2, 3], count), data * 1.0, call)


def relaxation(rng, count):
    """MRI: T2 from magnitude images, whose noise has a Rician mean."""
    echoes, sigma = np.linspace(10, 240, 24), 20.0

    def magnitude(p):
        z = (p[0] * jnp.exp(-echoes / p[1]) / (2 * sigma)) ** 2
        return sigma * np.sqrt(np.pi / 2) * ((1 + 2 * z) * special.i0e(z) + 2 * z * special.i1e(z))

    fn = lambda p, y: magnitude(p) - y
    data = observed(rng, magnitude, near(rng, [800, 70], 0.4, count), sigma / 2)
    call = lambda lm, x0, y: lm.least_squares(fn, x0, (y,), bounds=(1, [5000, 2000]))
    return Model(fn, repeated([600, 50], count), data, call)


def raman(rng, count):
    """Spectroscopy: two pseudo-Voigt lines on a slope, with cosmic rays."""
    shift = np.linspace(-10, 10, 120)

    def spectrum(p):
        u = (shift[:, None] - p["centres"]) / p["widths"]
        lines = p["mix"] / (1 + u**2) + (1 - p["mix"]) * jnp.exp(-np.log(2) * u**2)
        return lines @ p["heights"] + jnp.polyval(p["baseline"], shift)

    def draw(spread):
        names = dict(centres=[-3, 2.5], widths=[1.2, 0.9], heights=[10, 6], baseline=[0.05, 1])
        values = {name: near(rng, centre, spread, count) for name, centre in names.items()}
        return values | {"mix": near(rng, [0.5], spread, count)[:, 0]}

    fn = lambda p, y: spectrum(p) - y
    data = observed(rng, spectrum, draw(0.15), 0.1) + 8 * (rng.random((count, 120)) < 0.02)
    call = lambda lm, x0, y: lm.least_squares(fn, x0, (y,), loss="soft_l1", f_scale=0.2)
    return Model(fn, draw(0), data, call)


def impedance(rng, count):
    """Electrochemistry: a Randles circuit with a constant phase element."""
    omega = 2 * np.pi * np.logspace(-1, 4, 40)

    def circuit(p):
        series, transfer, q, alpha, warburg = p
        faradaic = transfer + warburg * (1 - 1j) / jnp.sqrt(omega)
        return series + 1 / (1 / faradaic + q * (1j * omega) ** alpha)

    def fn(p, z):
        misfit = (circuit(p) - z) / jnp.abs(z)
        return jnp.concatenate([misfit.real, misfit.imag])

    data = observed(rng, circuit, near(rng, [20, 250, 4e-5, 0.85, 60], 0.1, count), 0.2)
    return Model(fn, repeated([15, 200, 3e-5, 0.8, 40], count), data)


def dose_response(rng, count):
    """Toxicology: a logistic curve in the log of the dose, with its Jacobian by hand."""
    log_dose = np.linspace(-9, -4, 12)

    def response(p):
        return p[0] + (p[1] - p[0]) * special.expit(p[3] * (log_dose - p[2]))

    def jac(p, y):
        s = special.expit(p[3] * (log_dose - p[2]))
        slope = (p[1] - p[0]) * s * (1 - s)
        return jnp.stack([1 - s, s, -p[3] * slope, (log_dose - p[2]) * slope], axis=1)

    fn = lambda p, y: response(p) - y
    data = observed(rng, response, near(rng, [5, 100, -6.5, 2.3], 0.1, count), 2)
    call = lambda lm, x0, y: lm.least_squares(fn, x0, (y,), jac=jac, history=True, max_steps=30)
    return Model(fn, repeated([0, 90, -6, 2], count), data, call)


def raindrops(rng, count):
    """Meteorology: a gamma distribution of drop sizes, and its mean volume."""
    sizes = np.linspace(0.2, 6, 30)
    density = lambda p: p[0] * stats.gamma.pdf(sizes, p[1], scale=p[2])

    def with_volume(p, y):
        return density(p) - y, p[2] ** 3 * jnp.exp(
            special.gammaln(p[1] + 3) - special.gammaln(p[1])
        )

    data = observed(rng, density, near(rng, [100, 3.5, 0.5], 0.25, count), 0.5)
    call = lambda lm, x0, y: lm.least_squares(with_volume, x0, (y,), has_aux=True)
    return Model(lambda p, y: density(p) - y, repeated([80, 3, 0.6], count), data, call)


def network(rng, count):
    """Machine learning: a small network, fine-tuned to each sensor's calibration."""
    inputs = rng.uniform(-2, 2, (60, 2))
    trained = {
        "first": np.array([[1.0, -0.8, 0.3], [0.4, 0.9, -1.2]]),
        "bias": np.array([0.5, -0.4, 0.2]),
        "second": np.array([1.0, -1.2, 0.8]),
    }

    def predict(weights):
        return jnp.tanh(inputs @ weights["first"] + weights["bias"]) @ weights["second"]

    def draw(spread):
        return jax.tree.map(lambda a: a + rng.normal(0, spread, (count, *a.shape)), trained)

    return Model(lambda w, y: predict(w) - y, draw(0), observed(rng, predict, draw(0.1), 0.01))


def yield_curve(rng, count):
    """Fixed income: zero rates at six knots, from the prices of coupon bonds."""
    knots, dates = jnp.array([0.5, 1, 2, 4, 7, 10]), np.arange(1, 21) / 2
    maturities = np.array([0.5, 1, 1.5, 2, 3, 4, 5, 7, 8, 10])

    def prices(rates):
        discounts = jnp.exp(-jnp.interp(dates, knots, rates) * dates)
        last = jnp.searchsorted(dates, maturities)
        return 2 * jnp.cumsum(discounts)[last] + 100 * discounts[last]

    truth = near(rng, [0.02, 0.025, 0.03, 0.035, 0.04, 0.042], 0.2, count)
    return Model(
        lambda r, y: prices(r) - y, repeated([0.03] * 6, count), observed(rng, prices, truth, 0.01)
    )


MODELS = [lifetimes, relaxation, raman, impedance, dose_response, raindrops, network, yield_curve]
