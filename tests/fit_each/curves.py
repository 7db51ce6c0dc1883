"""Decays of unequal difficulty, and their fits by SciPy."""

import numpy as np
import scipy.optimize

T = np.linspace(0, 4, 12)
START = [2.0, 1.0, 0.0]
NAMES = ["a", "k", "c"]


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


def noisy(shape=(), t=T, seed=0, k=None):
    rng = np.random.default_rng(seed)
    a, rate, c = (rng.uniform(*span, (*shape, 1)) for span in [(1, 30), (0.5, 3), (-1, 1)])
    return decay(t, a, k or rate, c) + rng.normal(0, 0.03, (*shape, np.shape(t)[-1]))


def ragged(lengths, k=None):
    xs = [np.linspace(0, 4, n) for n in lengths]
    return xs, [noisy((), x, seed, k) for seed, x in enumerate(xs)]


def by_scipy(x, y, f=decay, p0=START, **options):
    """The parameters, then their standard errors."""
    params, covariance = scipy.optimize.curve_fit(f, x, y, p0, ftol=1e-14, xtol=1e-14, **options)
    return np.append(params, np.diag(covariance) ** 0.5)


def found(fit):
    return np.concatenate([fit.params, fit.stderr], -1)


def tabled(table):
    return np.stack([table[name + end] for end in ("", "_stderr") for name in NAMES], -1)
