"""Counts, as a residual whose least squares is their maximum likelihood."""

from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._tracing.changes import moves

# 2(t - log(1 + t))/t² cancels near t = 0. Inside this radius its series is exact in float64.
_SERIES_RADIUS, _SERIES_TERMS = 0.05, 12


@jax.custom_jvp
def deviance_residual(mean: Array, counts: Array) -> Array:
    """The signed root of the Poisson deviance: its least squares is the maximum likelihood."""
    return _deviance(mean, counts)[0]


@partial(deviance_residual.defjvp, symbolic_zeros=True)
def _(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    """One product for each tangent, where the chain rule would take it through the whole series."""
    value, *slopes = _deviance(*primals)
    terms = [slope * t for slope, t in zip(slopes, tangents, strict=True) if moves(t)]
    return value, reduce(jnp.add, terms)


def _deviance(mean: Array, counts: Array) -> tuple[Array, Array, Array]:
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
    root = root_of(jnp.where(seen, safe * ratio, 2 * mean))
    divisor = jnp.where(seen, mean * root, root)
    by_mean = jnp.where(divisor == 0, 0, safe / jnp.where(divisor == 0, 1, divisor))
    return t * root, by_mean, jnp.where(seen, (t * ratio / 2 - 1) / jnp.where(seen, root, 1), 0)


def root_of(value: Array) -> Array:
    """A square root whose slope is 0, not NaN, where a model's tail has underflowed to zero."""
    return jnp.where(value == 0, 0, jnp.sqrt(jnp.where(value == 0, 1, value)))
