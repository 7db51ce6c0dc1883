"""Solvers inside JAX models: fits through diffrax, implicit layers, and wide fits."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from .workloads import Workload


def _lotka_volterra(t, y, p):
    return jnp.stack([p[0] * y[0] - p[1] * y[0] * y[1], p[2] * y[0] * y[1] - p[3] * y[1]])


def _robertson(t, y, p):
    """The unknowns are the logarithms of the rate constants, over their usual values."""
    k = jnp.exp(p) * np.array([0.04, 3e7, 1e4])
    slow, fast, back = k[0] * y[0], k[1] * y[1] ** 2, k[2] * y[1] * y[2]
    return jnp.stack([back - slow, slow - fast - back, fast])


def _trajectory(field, solver, y0, times, rtol, atol, p, **options):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        solver,
        0.0,
        times[-1],
        None,
        jnp.array(y0),
        p,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=rtol, atol=atol),
        **options,
    ).ys


def _fits(predict, truth, start, noise, rng):
    data = np.asarray(jax.jit(jax.vmap(predict))(truth))
    data = data + rng.normal(0, noise, data.shape)
    return Workload(lambda p, y: predict(p) - y, np.tile(start, (len(truth), 1)), data)


def predators(count, **options):
    """Lotka and Volterra's model, with both species seen at 20 times."""
    rng, start, times = np.random.default_rng(0), np.array([1.5, 1, 1, 3]), np.linspace(0.25, 5, 20)
    setup = (_lotka_volterra, diffrax.Tsit5(), [1.0, 1.0], times, 1e-8, 1e-8)
    truth = start * rng.uniform(0.9, 1.1, (count, 4))
    return _fits(partial(_trajectory, *setup, **options), truth, start, 0.02, rng)


def stiff_reactions(count, **options):
    """Robertson's reactions, with all three species seen at 12 times."""
    rng, times = np.random.default_rng(1), np.geomspace(1e-3, 100, 12)
    setup = (_robertson, diffrax.Kvaerno5(), [1.0, 0, 0], times, 1e-7, 1e-10)
    predict = lambda p: _trajectory(*setup, p, **options) * np.array([1, 2e4, 1])
    return _fits(predict, rng.uniform(-0.4, 0.4, (count, 3)), np.zeros(3), 0.005, rng)


def layer(z, weights, u):
    return jnp.tanh(weights @ z + u) - z


def layer_inputs(size, count, dtype=np.float64):
    rng = np.random.default_rng(2)
    weights = rng.normal(0, 0.8 / size**0.5, (size, size))
    return weights.astype(dtype), rng.normal(size=(count, size)).astype(dtype)


def network(width=20, points=500):
    """Two hidden layers on one input: 481 weights at the default width."""
    rng, x = np.random.default_rng(3), np.linspace(-3, 3, points)[:, None]
    sizes = [(1, width), (width, width), (width, 1)]
    ends = np.cumsum([(a + 1) * b for a, b in sizes])

    def fn(p, y):
        values = x
        for number, ((a, b), part) in enumerate(zip(sizes, jnp.split(p, ends[:-1]), strict=True)):
            values = jnp.tanh(values) if number else values
            values = values @ part[b:].reshape(a, b) + part[:b]
        return values[:, 0] - y

    y = np.sin(3 * x[:, 0]) * np.exp(-0.2 * x[:, 0] ** 2) + rng.normal(0, 0.02, points)
    return Workload(fn, rng.normal(0, 0.4, ends[-1]), y)


def spectrum(peaks=40, points=2000):
    rng, x = np.random.default_rng(4), np.linspace(0, peaks, points)

    def predict(p):
        height, centre, width = p.reshape(-1, 3).T
        return jnp.sum(height * jnp.exp(-0.5 * ((x[:, None] - centre) / width) ** 2), axis=1)

    start = np.stack([np.ones(peaks), np.arange(peaks) + 0.5, np.full(peaks, 0.2)], 1)
    truth = start + rng.uniform(-1, 1, start.shape) * [0.4, 0.1, 0.05]
    y = np.asarray(predict(truth)) + rng.normal(0, 0.02, points)
    return Workload(lambda p, y: predict(p) - y, start.ravel(), y)
