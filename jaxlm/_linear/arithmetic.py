"""Norms and scales that neither overflow nor underflow."""

import jax
import jax.numpy as jnp
from jax import Array


def positive(value: Array) -> Array:
    """`value`, with 1 in place of 0, for dividing by."""
    return jnp.where(value > 0, value, 1)


def rescaled(vector: Array) -> tuple[Array, Array]:
    """A scale near the largest size along the last axis, and the vector over that scale."""
    tiny = jnp.finfo(vector.dtype).tiny  # Both the scale and its reciprocal must be normal numbers.
    scale = jnp.clip(jnp.max(jnp.abs(vector), axis=-1), tiny, 1 / tiny)
    return scale, vector * (1 / scale)[..., None]


def norm(vector: Array) -> Array:
    """The 2-norm along the last axis, where the squares may underflow or overflow."""
    scale, vector = rescaled(vector)
    return scale * jnp.sqrt(jnp.sum(jnp.square(vector), axis=-1))


def diagonal(square: Array) -> Array:
    """As a slice, which compiles to less than the gather of `jnp.diagonal`."""
    return jax.lax.slice(square.ravel(), (0,), (square.size,), (len(square) + 1,))
