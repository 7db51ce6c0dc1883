"""Everyday fits, some of them under several options."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erf

from .model import Model, near, observed, repeated


def epidemic(rng, count):
    """An ODE in `lax.scan`, by the classical Runge-Kutta method."""

    def infected(p):
        def rates(y):
            return jnp.array([-p[0] * y[0] * y[1], (p[0] * y[0] - p[1]) * y[1]])

        def day(y, _):
            a = rates(y)
            b = rates(y + a / 2)
            c = rates(y + b / 2)
            y = y + (a + 2 * b + 2 * c + rates(y + c)) / 6
            return y, y[1]

        return lax.scan(day, jnp.array([1 - p[2], p[2]]), length=24)[1]

    data = observed(rng, infected, near(rng, [0.6, 0.2, 0.02], 0.2, count), 0.002)
    return Model(lambda p, y: infected(p) - y, repeated([0.5, 0.25, 0.015], count), data)


_PIXELS = np.mgrid[:11, :11].reshape(2, -1).astype(float)


def _photons(pixels, total, x, y, width, background):
    def share(offset):
        return (erf((offset + 0.5) / (2**0.5 * width)) - erf((offset - 0.5) / (2**0.5 * width))) / 2

    return total * share(pixels[0] - x) * share(pixels[1] - y) + background


def image(rng, count):
    """A spot integrated over 11 × 11 pixels."""
    predict = lambda p: _photons(_PIXELS, *p)
    data = rng.poisson(observed(rng, predict, near(rng, [2000, 5, 5, 1.3, 10], 0.1, count), 0))
    return Model(lambda p, y: predict(p) - y, repeated([1500, 5, 5, 1.5, 8], count), data * 1.0)


def image_poisson(rng, count):
    call = lambda lm, p0, y: lm.curve_fit(_photons, _PIXELS, y, p0, estimator="poisson")
    return image(rng, count)._replace(call=call)


_TIMES, _BOX = np.linspace(0, 10, 100), ([0, 0, 0, -np.pi], [10, 5, 10, np.pi])


def _ringing(p):
    return p[0] * jnp.exp(-p[1] * _TIMES) * jnp.cos(p[2] * _TIMES + p[3])


def _misfit(p, y):
    return _ringing(p) - y


def wave(rng, count):
    """A damped wave, with bounds."""
    data = observed(rng, _ringing, near(rng, [2, 0.3, 2, 0.5], 0.1, count), 0.05)
    call = lambda lm, x0, y: lm.least_squares(_misfit, x0, (y,), bounds=_BOX)
    return Model(_misfit, repeated([1.5, 0.4, 2, 0.3], count), data, call)


def wave_huber(rng, count):
    def call(lm, x0, y):
        return lm.least_squares(_misfit, x0, (y,), bounds=_BOX, loss="huber", f_scale=0.1)

    plain = wave(rng, count)
    outliers = rng.normal(0, 2, plain.data.shape) * (rng.random(plain.data.shape) < 0.05)
    return plain._replace(data=plain.data + outliers, call=call)


def wave_gradient(rng, count):
    """The frequency's gradient is returned as `aux`."""
    plain = wave(rng, count)

    def call(lm, x0, y):
        def frequency(y):
            sol = plain.call(lm, x0, y)
            return sol.x[2], sol

        gradient, sol = jax.grad(frequency, has_aux=True)(y)
        return type(sol)(**vars(sol) | {"aux": gradient})

    return plain._replace(call=call)


def peaks(rng, count):
    """Four Gaussians."""

    def curve(p):
        heights, centres, widths = p.reshape(3, 4)
        return jnp.sum(heights * jnp.exp(-(((_TIMES[:, None] - centres) / widths) ** 2) / 2), 1)

    centre = [3, 2, 4, 1.5, 2, 4, 6, 8, 0.4, 0.5, 0.45, 0.6]
    data = observed(rng, curve, near(rng, centre, 0.04, count), 0.05)
    return Model(lambda p, y: curve(p) - y, repeated(centre, count), data)


def contact(rng, count):
    """A nonlinear complementarity problem in six unknowns."""
    root = rng.normal(size=(6, 6))
    matrix = root @ root.T / 6 + np.eye(6)
    gap = lambda x, load: matrix @ x + 0.1 * x**3 + load
    call = lambda lm, x0, load: lm.complementarity(gap, x0, (load,))
    fn = lambda x, load: jnp.hypot(x, gap(x, load)) - x - gap(x, load)
    return Model(fn, np.ones((count, 6)), rng.normal(0, 2, (count, 6)), call)


MODELS = [epidemic, image, image_poisson, wave, wave_huber, wave_gradient, peaks, contact]
