"""Long curved valleys, and starts whose cost is astronomical."""

import jax.numpy as jnp
import numpy as np


def chained_parabolas():
    """Twelve unknowns, each the square of the last: CUTEst's EXTROSNB, from near its start."""

    def residual(x, _):
        return jnp.concatenate([x[:1] - 1, 10 * (x[1:] - x[:-1] ** 2)])

    draw = lambda rng, i: (-1 + 0.1 * rng.normal(size=12) * (i > 0), [0], np.ones(12))
    return dict(residual=residual, draw=draw)


def polynomial_and_pole():
    """An even polynomial that nearly cancels a Lorentzian, as in CUTEst's PALMER fits."""
    u = np.linspace(-1.75, 1.75, 31) ** 2
    model = lambda p: p[0] + p[1] * u + p[2] * u**2 + p[3] * u**3 + p[4] / (p[5] + u)

    def draw(rng, i):
        truth = [-500, 100, -10, 1, 2600, 5] * rng.uniform(0.8, 1.2, 6)
        return np.ones(6), model(truth) + 1e-4 * rng.normal(size=31), truth

    return dict(residual=lambda p, y: model(p) - y, draw=draw)


def growth_from_a_rate_far_too_high():
    """Exponential growth, from a start whose residual is 10⁴⁰ to 10¹³⁰."""
    t = np.linspace(0, 100, 40)
    model = lambda p: p[0] * jnp.exp(p[1] * t) + p[2]

    def draw(rng, i):
        truth = [rng.uniform(2, 8), rng.uniform(0.02, 0.04), 2]
        return [1, rng.uniform(1, 3), 1], model(truth) + 0.1 * rng.normal(size=40), truth

    return dict(residual=lambda p, y: model(p) - y, draw=draw)
