"""Models with loops, branches and derivative rules of their own."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .model import Model, near, observed, repeated


def drug(rng, count):
    """Pharmacokinetics: a tablet every eight hours, and an elimination that saturates."""

    def concentrations(p):
        absorption, volume, most = p

        def rates(amounts):
            level = amounts[1] / volume
            absorbed = absorption * amounts[0]
            return jnp.array([-absorbed, absorbed - most * level / (4 + level)])

        def half_hour(amounts, number):
            amounts = lax.cond(number % 16 == 0, lambda a: a.at[0].add(100), lambda a: a, amounts)
            amounts += 0.5 * rates(amounts + 0.25 * rates(amounts))
            return amounts, amounts[1] / volume

        return lax.scan(half_hour, jnp.zeros(2), jnp.arange(32))[1]

    data = observed(rng, concentrations, near(rng, [1, 20, 18], 0.3, count), 0.05)
    return Model(lambda p, y: concentrations(p) - y, repeated([0.8, 15, 15], count), data)


def planet(rng, count):
    """Astronomy: a star's radial velocity, with Kepler's equation solved inside the fit."""
    phases = np.linspace(0, 2 * np.pi, 16, endpoint=False)

    def velocities(p, anomaly_of):
        amplitude, e, omega, drift = p
        half = anomaly_of(e) / 2
        true = 2 * jnp.arctan2(jnp.sqrt(1 + e) * jnp.sin(half), jnp.sqrt(1 - e) * jnp.cos(half))
        return amplitude * (jnp.cos(true + omega) + e * jnp.cos(omega)) + drift

    def by_newton(e):
        step = lambda _, x: x - (x - e * jnp.sin(x) - phases) / (1 - e * jnp.cos(x))
        return lax.fori_loop(0, 6, step, jnp.asarray(phases))

    def call(lm, x0, y):
        kepler = lambda x, e, mean: x - e * jnp.sin(x) - mean
        by_root = lambda e: jax.vmap(lambda mean: lm.root(kepler, mean, (e, mean)).x)(phases)
        return lm.least_squares(lambda p: velocities(p, by_root) - y, x0)

    predict = lambda p: velocities(p, by_newton)
    data = observed(rng, predict, near(rng, [50, 0.3, 1, 5], 0.3, count), 1)
    return Model(lambda p, y: predict(p) - y, repeated([40, 0.2, 0.8, 1], count), data, call)


def pipes(rng, count):
    """Hydraulics: the flows in three parallel pipes, with Colebrook's friction by iteration."""
    diameters, lengths = np.array([0.02, 0.05, 0.08]), np.array([400.0, 150, 300])

    def colebrook(reynolds):
        improve = lambda pair: (-2 * jnp.log10(1e-4 + 2.51 * pair[0] / reynolds), pair[0])
        moving = lambda pair: jnp.abs(pair[0] - pair[1]) > 450 * jnp.finfo(pair[0]).eps
        return lax.while_loop(moving, improve, (7.0, 0.0))[0] ** -2

    def head_loss(flow, diameter, length):
        speed = flow / (np.pi * diameter**2 / 4)
        reynolds = jnp.abs(speed) * diameter / 1e-6
        between = lambda r: 0.032 + (colebrook(4000.0) - 0.032) * (r - 2000) / 2000
        regime = jnp.digitize(reynolds, jnp.array([2000.0, 4000]))
        friction = lax.switch(regime, [lambda r: 64 / r, between, colebrook], reynolds)
        return friction * length / diameter * speed * jnp.abs(speed) / (2 * 9.81)

    def fn(flows, total):
        losses = jnp.stack(
            [head_loss(*pipe) for pipe in zip(flows, diameters, lengths, strict=True)]
        )
        return jnp.append(jnp.diff(losses), 1000 * (flows.sum() - total))

    totals = rng.uniform(5e-4, 1e-2, count)
    call = lambda lm, x0, total: lm.root(fn, x0, (total,))
    return Model(fn, totals[:, None] * [0.05, 0.35, 0.6], totals, call)


@jax.custom_vjp
def _survivors(recruits, crowding):
    return recruits / (1 + crowding * recruits)


def _survivors_backward(saved, cotangent):
    recruits, crowding = saved
    common = cotangent / (1 + crowding * recruits) ** 2
    return common, -common * recruits**2


_survivors.defvjp(lambda *args: (_survivors(*args), args), _survivors_backward)


def fishery(rng, count):
    """Ecology: a Beverton-Holt stock over twelve years, with a reverse rule written by hand."""

    def stock(p):
        year = lambda i, sizes: sizes.at[i + 1].set(_survivors(p[0] * sizes[i], p[1]))
        return lax.fori_loop(0, 11, year, jnp.zeros(12).at[0].set(p[2]))

    data = observed(rng, stock, near(rng, [1.8, 0.004, 10], 0.15, count), 1)
    return Model(lambda p, y: stock(p) - y, repeated([1.6, 0.003, 8], count), data)


@jax.custom_jvp
def _lambert(log_x):
    w = jnp.logaddexp(0, log_x)
    return lax.fori_loop(0, 4, lambda _, w: w * (1 + log_x - jnp.log(w)) / (1 + w), w)


_lambert.defjvps(lambda tangent, w, _: tangent * w / (1 + w))


def solar_cell(rng, count):
    """Photovoltaics: the single-diode curve, through Lambert's W."""
    volts = np.linspace(0, 0.62, 32)

    def current(p):
        light, log_dark, thermal, series = p
        exponent = jnp.log(series / thermal) + log_dark + (volts + light * series) / thermal
        return light - thermal / series * _lambert(exponent)

    data = observed(rng, current, near(rng, [5, -18, 0.031, 0.02], 0.03, count), 0.005)
    return Model(lambda p, y: current(p) - y, repeated([4.8, -17, 0.033, 0.015], count), data)


MODELS = [drug, planet, pipes, fishery, solar_cell]
