"""Equations, complementarity problems and KKT systems."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats

from .model import Model, near, repeated


def _complementary(a, b):
    """Fischer and Burmeister's function, for a peer that solves only equations."""
    return jnp.hypot(a, b) - a - b


def volatility(rng, count):
    """Option pricing: the volatility at which Black and Scholes give a call's price."""

    def price(sigma, strike, years):
        spread = sigma * jnp.sqrt(years)
        d = (jnp.log(100 / strike) + 0.03 * years) / spread + spread / 2
        return 100 * stats.norm.cdf(d) - strike * jnp.exp(-0.03 * years) * special.ndtr(d - spread)

    terms = rng.uniform([85, 0.5], [115, 2], (count, 2))
    quotes = np.column_stack([price(rng.uniform(0.15, 0.5, count), *terms.T), terms])
    fn = lambda sigma, quote: price(sigma, quote[1], quote[2]) - quote[0]
    call = lambda lm, x0, quote: lm.root(fn, x0, (quote,), method=lm.TwoStepLM())
    return Model(fn, np.full(count, 0.3), quotes, call)


def speciation(rng, count):
    """Chemistry: a metal, a ligand and the proton, in the logs of their free concentrations."""
    makeup = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [1, 2, 0], [0, 1, 1], [0, 1, 2]])
    log_constants = np.array([0, 0, 0, 3.2, 5.1, 4.3, 6.0])

    def fn(free, totals):
        return jnp.log10(10 ** (log_constants + makeup @ free) @ makeup / totals)

    totals = near(rng, [1e-3, 3e-3, 2e-3], 0.5, count)
    call = lambda lm, x0, totals: lm.root(fn, x0, (totals,), method=lm.LineSearchLM())
    return Model(fn, np.log10(totals) - 1, totals, call)


def oligopoly(rng, count):
    """Economics: five firms choose their outputs, and some are priced out."""
    scale_effects = np.array([1.2, 1.1, 1, 0.9, 0.8])

    def margin(outputs, costs):
        price = (5000 / outputs.sum()) ** (1 / 1.1)
        marginal = costs + ((outputs + 1) / 5) ** (1 / scale_effects)
        return marginal - price * (1 - outputs / (1.1 * outputs.sum()))

    call = lambda lm, x0, costs: lm.complementarity(margin, x0, (costs,))
    fn = lambda x, costs: _complementary(x, margin(x, costs))
    return Model(fn, repeated([10] * 5, count), rng.uniform(2, 30, (count, 5)), call)


def portfolio(rng, count):
    """Finance: the best return for a limit on risk, fully invested and with no short sales."""
    loadings = rng.normal(0, 0.1, (5, 2))
    covariance = loadings @ loadings.T + 0.02 * np.eye(5)
    slope = jax.grad(lambda w, returns: w @ covariance @ w - returns @ w)
    invested, risk = lambda w, _: w.sum() - 1, lambda w, _: 0.012 - w @ covariance @ w

    def call(lm, x0, returns):
        return lm.kkt(slope, x0[:5], (returns,), eq=invested, ineq=risk, bounds=(0, 1))

    def fn(x, returns):
        w, y, z = x[:5], x[5], x[6]
        force = slope(w, returns) + y + 2 * z * covariance @ w
        rest = jnp.array([invested(w, None), _complementary(z, risk(w, None))])
        return jnp.append(_complementary(w, force), rest)

    start = repeated([0.2] * 5 + [0, 0], count)
    return Model(fn, start, rng.uniform(0.02, 0.08, (count, 5)), call)


def traffic(rng, count):
    """Transport: drivers spread over four roads until each one in use is as slow as the rest."""
    empty, capacity = np.array([1.0, 1.1, 1.2, 1.3]), np.array([1, 1.2, 0.8, 1.5])

    def excess(x, demand):
        times = empty * (1 + 0.15 * (x[:4] / capacity) ** 4)
        return jnp.append(times - x[4], x[:4].sum() - demand)

    call = lambda lm, x0, demand: lm.complementarity(excess, x0, (demand,), method=lm.InteriorLM())
    fn = lambda x, demand: _complementary(x, excess(x, demand))
    return Model(fn, repeated([*(1.3 * capacity), 1.6], count), rng.uniform(5, 7, count), call)


MODELS = [volatility, speciation, oligopoly, portfolio, traffic]
