"""Ordinary fits from careless starts: all ones, or the truth off by up to ten times."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf


def _span(low, high, count=30):
    return np.linspace(low, high, count)


def _bell(x, centre, width):
    return jnp.exp(-((x - centre) ** 2) / (2 * width**2))


# name: (model, x, typical parameters)
CURVES = {
    "decay": (lambda x, a, k, c: a * jnp.exp(-k * x) + c, _span(0, 5), [80, 0.7, 5]),
    "slow decay": (lambda x, a, k, c: a * jnp.exp(-k * x) + c, _span(0, 3), [2000, 0.25, 40]),
    "late decay": (lambda x, a, k, c: a * jnp.exp(-k * x) + c, _span(20, 90), [30, 0.04, 2]),
    "lifetime": (lambda x, a, tau, c: a * jnp.exp(-x / tau) + c, _span(0, 400), [900, 90, 30]),
    "growth": (lambda x, a, k: a * jnp.exp(k * x), _span(0, 30), [4, 0.15]),
    "charging": (lambda x, a, k: a * (1 - jnp.exp(-k * x)), _span(1, 60), [220, 0.06]),
    "two decays": (
        lambda x, a, k, b, slow: a * jnp.exp(-k * x) + b * jnp.exp(-slow * x),
        _span(0, 12, 40),
        [6, 2, 3, 0.2],
    ),
    "stretched": (lambda x, a, tau, b: a * jnp.exp(-((x / tau) ** b)), _span(0, 20), [7, 4, 0.6]),
    "peak": (lambda x, a, c, w: a * _bell(x, c, w), _span(-4, 10), [25, 3, 1.2]),
    "far peak": (lambda x, a, c, w, b: a * _bell(x, c, w) + b, _span(40, 80), [9, 60, 4, 2]),
    "lorentzian": (lambda x, a, c, w: a / (1 + ((x - c) / w) ** 2), _span(0, 12), [40, 5, 0.9]),
    "edge": (lambda x, a, c, w, b: a * erf((x - c) / w) + b, _span(-5, 12), [6, 4, 2, 10]),
    "logistic": (lambda x, a, k, c: a / (1 + jnp.exp(-k * (x - c))), _span(0, 40), [300, 0.3, 18]),
    "gompertz": (lambda x, a, b, k: a * jnp.exp(-b * jnp.exp(-k * x)), _span(0, 25), [70, 5, 0.25]),
    "hill": (
        lambda x, low, top, half, n: low + (top - low) / (1 + (half / x) ** n),
        np.append(0, np.geomspace(0.1, 300, 15)),
        [4, 95, 8, 1.5],
    ),
    "enzyme": (lambda x, v, k: v * x / (k + x), _span(5, 900, 12), [0.02, 120]),
    "power": (lambda x, a, k: a * x**k, _span(1, 200), [0.03, 1.7]),
    "power and offset": (lambda x, a, k, c: a * x**k + c, _span(0.05, 2), [3, -0.6, -2]),
    "shifted log": (lambda x, a, s, c: a * jnp.log(x + s) + c, _span(0, 50), [12, 3, -7]),
    "arrhenius": (lambda x, a, e: a * jnp.exp(-e / x), _span(280, 420, 12), [2e4, 2500]),
    "antoine": (lambda x, a, b, c: a - b / (x + c), _span(0, 300), [8, 1700, 230]),
    "rational": (lambda x, a, b, c: (a + b * x) / (1 + c * x**2), _span(0, 10), [2, 6, 0.3]),
    "saturation": (lambda x, a, w, b: a * jnp.tanh(x / w) + b * x, _span(-60, 60), [15, 12, 0.05]),
    "ringing": (lambda x, a, k, w: a * jnp.exp(-k * x) * jnp.cos(w * x), _span(0, 6), [8, 0.4, 2]),
    "catenary": (lambda x, a, c, b: a * jnp.cosh((x - c) / a) + b, _span(-8, 12), [7, 2, -3]),
    "pulse": (lambda x, a, n, k: a * x**n * jnp.exp(-k * x), _span(0, 20), [5, 2.5, 0.6]),
    "hinge": (lambda x, a, c, b: a * jnp.maximum(x - c, 0) + b, _span(0, 10, 15), [3, 4, 2]),
}


class Fits(NamedTuple):
    fn: object  # fn(p, y)
    truth: np.ndarray
    x0: np.ndarray
    data: np.ndarray


def fits(name, count, dtype=np.float64, seed=0):
    """Half of the members start from ones. The noise is 1% of the range of the curve."""
    (model, x, typical), rng = CURVES[name], np.random.default_rng(seed)
    truth = typical * rng.uniform(0.7, 1.3, (count, len(typical)))
    clean = np.asarray(model(jnp.asarray(x), *truth.T[..., None]))
    data = clean + 0.01 * np.ptp(clean, axis=1, keepdims=True) * rng.normal(size=clean.shape)
    x0 = truth * 10 ** rng.uniform(-1, 1, truth.shape)
    x0[::2] = 1
    fn = lambda p, y: model(jnp.asarray(x, p.dtype), *p) - y
    return Fits(fn, truth, x0.astype(dtype), data.astype(dtype))
