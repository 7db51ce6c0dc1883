"""Norms and scales that neither overflow nor underflow.

A step calls some of them dozens of times, and `jit` traces those once.
"""

import jax
import jax.numpy as jnp
from jax import Array


def positive(value: Array) -> Array:
    """`value`, with 1 in place of 0, for dividing by."""
    return jnp.where(value > 0, value, 1)


@jax.jit
def over(numerator: Array, size: Array) -> Array:
    """`numerator / positive(size)`, for a size that many numerators share.

    The reciprocal of the largest floats is flushed to zero, so they count as somewhat smaller.
    """
    return numerator * (1 / _invertible(positive(size)))


def _invertible(size: Array) -> Array:
    tiny = jnp.finfo(size.dtype).tiny
    return jnp.clip(size, tiny, 1 / tiny)


def rescaled(vector: Array) -> tuple[Array, Array]:
    """A scale near the largest size along the last axis, and the vector over that scale."""
    scale = _invertible(jnp.max(jnp.abs(vector), axis=-1))
    return scale, vector * (1 / scale)[..., None]


@jax.jit
def norm(vector: Array) -> Array:
    """The 2-norm along the last axis, where the squares may underflow or overflow."""
    scale, vector = rescaled(vector)
    return scale * jnp.sqrt(jnp.sum(jnp.square(vector), axis=-1))


def diagonal(square: Array) -> Array:
    """As a slice, which compiles to less than the gather of `jnp.diagonal`."""
    return jax.lax.slice(square.ravel(), (0,), (square.size,), (len(square) + 1,))
