"""Ordinary fits in awkward units, or with many local minima, for the search for a start."""

import numpy as np
from scipy.special import erfc


def _bell(x, height, centre, width):
    return height * np.exp(-((x - centre) ** 2) / (2 * width**2))


# name: (model, x, true parameters)
CURVES = {
    "tone": (
        lambda t, a, f, phase, c: a * np.sin(2 * np.pi * f * t + phase) + c,
        np.linspace(0, 2e-3, 200),
        [0.3, 11_300, 1, 2.5],
    ),
    "rabi": (
        lambda t, a, tau, w, c: a * np.exp(-t / tau) * np.cos(w * t) + c,
        np.linspace(0, 4e-7, 120),
        [-0.4, 2e-7, 1.5e8, 0.5],
    ),
    "transit": (
        lambda t, a, centre, width, c: c - _bell(t, a, centre, width),
        2459000 + np.linspace(0, 1, 150),
        [0.01, 2459000.63, 0.02, 1],
    ),
    "resonance": (
        lambda f, a, f0, q, c: a / (1 + 4 * q**2 * (f / f0 - 1) ** 2) + c,
        np.linspace(5.99e9, 6.01e9, 150),
        [-3e-4, 6.002e9, 4000, 1e-3],
    ),
    "three lines": (
        lambda x, a, p, u, b, q, v, c, r, w: (
            _bell(x, a, p, u) + _bell(x, b, q, v) + _bell(x, c, r, w)
        ),
        np.linspace(400, 700, 150),
        [900, 450, 6, 300, 540, 14, 550, 640, 4],
    ),
    "diode": (
        lambda v, i, n: i * np.expm1(v / (0.02585 * n)),
        np.linspace(0, 0.7, 30),
        [2e-11, 1.4],
    ),
    "planck": (
        lambda wave, a, t: a / wave**5 / np.expm1(1.4388e-2 / (wave * t)),
        np.linspace(3e-7, 2e-6, 50),
        [3.7e-16, 5200],
    ),
    "population": (
        lambda year, k, r, mid: k / (1 + np.exp(-r * (year - mid))),
        np.arange(1900.0, 2021, 5),
        [1.2e9, 0.04, 1975],
    ),
    "growth by year": (
        lambda year, a, r: a * np.exp(r * year),
        np.arange(1990.0, 2020),
        [1e-41, 0.05],
    ),
    "binding": (
        lambda dose, low, top, half, n: low + (top - low) / (1 + (half / dose) ** n),
        np.geomspace(1e-11, 1e-4, 16),
        [12_000, 300, 4e-8, 0.9],
    ),
    "tailing peak": (
        lambda t, a, c, w, k: a * np.exp(k * (c - t)) * erfc((c + k * w**2 - t) / (1.414 * w)),
        np.linspace(100, 160, 90),
        [5e4, 118, 1.5, 0.2],
    ),
    "spot": (
        lambda g, a, x, y, w, c: _bell(g[0], a, x, w) * _bell(g[1], 1, y, w) + c,
        np.mgrid[500:512, 80:92].reshape(2, -1) * 1.0,
        [700, 507.2, 83.4, 1.3, 100],
    ),
}


def noisy(name):
    """The noise is 1% of the range of the curve."""
    model, x, truth = CURVES[name]
    clean = model(x, *truth)
    return clean + 0.01 * np.ptp(clean) * np.random.default_rng(0).normal(size=clean.shape)
