"""Counts, as a residual whose least squares is their maximum likelihood.

An empty bin costs 2μ, and the root of that has no slope at μ = 0, where a minimum often lies. So
below a small mean τ its residual follows its tangent, (μ + τ)/√(2τ). The cost stays smooth and
convex, and the steep parabola holds the mean within a few τ of zero.
"""

from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._tracing.changes import moves
from .reading import numbers_of

# 2(t - log(1 + t))/t² cancels near t = 0. Inside this radius its series is exact in float64.
_SERIES_RADIUS, _SERIES_TERMS = 0.05, 12
# τ, by the bytes of a float. A smaller one makes the normal equations singular to rounding.
_LEAST_MEAN = {4: 2e-5, 8: 1e-7}
_AT_ZERO = 2  # A mean of fewer τ than this is taken to be held at zero.


def least_mean(counts: Any, kept: Any, points: Any) -> Any:
    """τ. It shrinks with the mean count, if that is below 1."""
    xp = numbers_of(counts, kept, points)
    total = xp.sum(counts if kept is None else xp.where(kept, counts, 0))
    mean = xp.fmin(xp.fmax(total, 1) / xp.maximum(points, 1).astype(counts.dtype), 1)
    least = xp.asarray(_LEAST_MEAN[counts.dtype.itemsize] * mean, counts.dtype)
    return jax.lax.stop_gradient(least) if xp is jnp else least


def stabilised(mean: Array, least: Array) -> Array:
    """2√μ, whose JᵀJ is the Fisher information. A mean held at zero adds none, like a bound."""
    return 2 * jnp.sqrt(jnp.where(mean < _AT_ZERO * least, 1, mean))


@jax.custom_jvp
def deviance_residual(mean: Array, counts: Array, least: Array) -> Array:
    """The signed root of the Poisson deviance."""
    return _deviance(mean, counts, least)[0]


@partial(deviance_residual.defjvp, symbolic_zeros=True)
def _(primals: tuple[Array, ...], tangents: Any) -> tuple[Array, Array]:
    """One product for each tangent, where the chain rule would take it through the whole series."""
    value, *slopes = _deviance(*primals)
    terms = [slope * t for slope, t in zip(slopes, tangents, strict=False) if moves(t)]
    return value, reduce(jnp.add, terms or [0 * value])


def _deviance(mean: Array, counts: Array, least: Array) -> tuple[Array, Array, Array]:
    """The residual, and its slopes in the mean and in the counts."""
    seen = counts > 0
    safe = jnp.where(seen, counts, 1)
    t = jnp.where(seen, (mean - counts) / safe, 1)
    near = jnp.abs(t) < _SERIES_RADIUS
    small, large = jnp.where(near, t, 0), jnp.where(near, 1, t)
    series = jnp.zeros_like(t)
    for power in reversed(range(_SERIES_TERMS)):
        series = 2 / (power + 2) - small * series
    logarithm = jnp.log(jnp.where(seen & ~near, mean / safe, 2))
    ratio = jnp.where(near, series, 2 * (large - logarithm) / large**2)
    above = jnp.where(seen | (mean > least), mean, least)
    root = jnp.sqrt(jnp.where(seen, safe * ratio, 2 * above))
    by_mean = safe / jnp.where(seen, mean * root, root)
    value = jnp.where(seen, t * root, root + by_mean * (mean - above))
    return value, by_mean, jnp.where(seen, (t * ratio / 2 - 1) / root, 0)
