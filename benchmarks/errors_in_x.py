"""`python -m benchmarks.errors_in_x`: how many fits with `sigma_x` are solved, beside odrpack.

A run is solved if it reports success within 1% of the least chi-square that either solver reached,
from the start or from the truth. odrpack always computes in float64.
"""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
import odrpack

import jaxlm

from .measure import table

RUNS, POINTS = 60, 25
LINE = np.linspace(0, 10, POINTS)


class Family(NamedTuple):
    model: Any
    truth: list
    sigma_x: float
    sigma: float
    x: np.ndarray = LINE
    start: Any = None  # by default, each parameter is up to a third off


def _peak(x, a, c, w):
    return a * np.exp(-0.5 * ((x - c) / w) ** 2)


def _turned(x, angle, u, v):
    cos, sin = np.cos(angle), np.sin(angle)
    return np.stack([cos * x[0] - sin * x[1] + u, sin * x[0] + cos * x[1] + v])


def _chain(t, a, k, j):
    return np.stack([a * np.exp(-k * t), a * k / (j - k) * (np.exp(-k * t) - np.exp(-j * t))])


PLANE = np.stack([LINE, 5 + 4 * np.cos(3 * LINE)])
FAMILIES = {
    "falling line, from ones": Family(lambda x, a, b: a * x + b, [-2, 50], 0.5, 0.5, start=1),
    "steep line, from ones": Family(lambda x, a, b: a * x + b, [-80, 3], 1, 0.1, start=1),
    "parabola, from ones": Family(
        lambda x, a, b, c: a * x * x + b * x + c, [1, -9, 3], 0.3, 0.3, start=1
    ),
    "decay, from ones": Family(
        lambda x, a, k, c: a * np.exp(-k * x) + c, [9, 0.6, 1], 0.2, 0.05, start=1
    ),
    "growth": Family(lambda x, a, k: a * np.exp(k * x), [2, 0.7], 0.1, 0.5),
    "power from zero": Family(lambda x, a, b, c: a * x**b + c, [2, 1.5, 1], 0.1, 0.2),
    "root from zero": Family(lambda x, a, b: a * np.sqrt(x) + b, [2, 1], 0.1, 0.05),
    "logarithm": Family(lambda x, a, b: a * np.log(x) + b, [2, 1], 0.1, 0.05, LINE + 0.4),
    "saturation": Family(lambda x, v, k: v * x / (k + x), [5, 1], 0.15, 0.05, LINE + 0.3),
    "hyperbola": Family(lambda x, a, b: a / (x - b), [3, -0.5], 0.1, 0.02),
    "peak": Family(_peak, [5, 5, 1.2], 0.2, 0.1),
    "step": Family(lambda x, a, c, w: a / (1 + np.exp((c - x) / w)), [5, 5, 0.4], 0.25, 0.05),
    "wave": Family(lambda x, a, b: a * np.sin(1.5 * x) + b * np.cos(1.5 * x), [2, 1], 0.2, 0.05),
    "broken line": Family(lambda x, a, b, c: a * np.maximum(x - c, 0) + b, [3, 1, 4], 0.3, 0.3),
    "vee": Family(lambda x, a, b, c: a * np.abs(x - c) + b, [2, 1, 5], 0.3, 0.2),
    "two predictors": Family(
        lambda x, a, b, c: a * x[0] ** 2 + b * x[0] * x[1] + c, [1, -2, 3], 0.2, 0.3, PLANE, 1
    ),
    "two outputs": Family(_chain, [5, 0.3, 1.1], 0.1, 0.05, LINE + 0.2),
    "two of each": Family(_turned, [0.6, 2, -3], 0.3, 0.1, PLANE),
}


def _runs(family):
    rng, truth = np.random.default_rng(0), np.array(family.truth, float)
    exact = family.model(family.x, *truth)
    x = family.x + family.sigma_x * rng.normal(size=(RUNS, *family.x.shape))
    x = np.where(family.x == 0, 0, np.abs(x)) if family.x.min() >= 0 else x
    y = exact + family.sigma * rng.normal(size=(RUNS, *exact.shape))
    near = truth * rng.uniform(2 / 3, 4 / 3, (RUNS, len(truth)))
    return (
        x,
        y,
        near if family.start is None else np.ones_like(near),
        np.broadcast_to(truth, near.shape),
    )


def _ours(family, x64):
    """The chi-square of each run, from its start and from the truth. It is inf for a failure."""
    x, y, *starts = _runs(family)
    one = lambda x, y, p0: jaxlm.curve_fit(
        family.model, x, y, p0, family.sigma, sigma_x=family.sigma_x
    )
    with jax.enable_x64(x64):
        run = jax.jit(jax.vmap(one))
        fits = [run(x, y, start) for start in starts]
    return [np.where(fit.success, fit.chi_square, np.inf) for fit in fits]


def _theirs(family):
    x, y, *starts = _runs(family)
    weights = {"weight_x": family.sigma_x**-2, "weight_y": family.sigma**-2}

    def one(x, y, p0):
        found = odrpack.odr_fit(
            lambda x, p: family.model(x, *p), x, y, p0.copy(), maxit=1000, **weights
        )
        return found.sum_square if found.success and np.isfinite(found.sum_square) else np.inf

    return [np.array(list(map(one, x, y, start))) for start in starts]


def solved(name):
    """By odrpack, and by jaxlm in float64 and in float32."""
    family = FAMILIES[name]
    with warnings.catch_warnings(action="ignore"):
        results = [_theirs(family), _ours(family, True), _ours(family, False)]
    least = np.min(results[:2], (0, 1))
    return [int(np.sum(np.isfinite(own) & (own <= 1.01 * least))) for own, _ in results]


if __name__ == "__main__":
    rows = ([name, *solved(name)] for name in FAMILIES)
    table(f"Solved, of {RUNS}", ["family", "odrpack", "float64", "float32"], rows)
