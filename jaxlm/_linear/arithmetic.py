"""Norms and scales that neither overflow nor underflow.

A step calls some of them dozens of times, and those are traced once.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._tracing.control import formula, invertible

_SMALL = 16  # columns of a matrix


@formula
def nonzero_or_one(value: Array) -> Array:
    """A size to divide by: 1 in place of anything that isn't positive."""
    return jnp.where(value > 0, value, 1)


@formula
def safe_divide(numerator: Array, size: Array) -> Array:
    """`numerator / nonzero_or_one(size)`, for a size that many numerators share.

    The reciprocal of the largest floats is flushed to zero, so they count as somewhat smaller.
    """
    return numerator * (1 / invertible(nonzero_or_one(size)))


def reciprocal(size: Array) -> Array:
    """1/size, and 0 for 0."""
    return jnp.where(size > 0, 1 / nonzero_or_one(size), 0)


def scattered(count: int) -> np.ndarray:
    """The fractions of the multiples of the golden ratio, which are spread as evenly as any."""
    return np.arange(count) * 0.618034 % 1


def rescaled(vector: Array) -> tuple[Array, Array]:
    """A scale near the largest size along the last axis, and the vector over that scale."""
    scale = invertible(jnp.max(jnp.abs(vector), axis=-1))
    return scale, vector * (1 / scale)[..., None]


@formula
def norm(vector: Array) -> Array:
    """The 2-norm along the last axis, where the squares may underflow or overflow."""
    scale, vector = rescaled(vector)
    return scale * jnp.sqrt(jnp.sum(jnp.square(vector), axis=-1))


def are_in_range(squares: Array) -> Array:
    """Which sums of squares have lost no term to underflow, and are finite."""
    limits = jnp.finfo(squares.dtype)
    return (squares > limits.tiny / limits.eps**2) & (squares < limits.max)


def at_sides(sides: Array, low: Array, high: Array, otherwise: Any) -> Array:
    """`low` where an active set is -1, and `high` where it is 1."""
    return jnp.where(sides < 0, low, jnp.where(sides > 0, high, otherwise))


def diagonal(square: Array) -> Array:
    size = len(square)
    if size <= _SMALL:  # A slice compiles to less than a gather, but may copy the whole matrix.
        return lax.slice(square.ravel(), (0,), (square.size,), (size + 1,))
    places = lax.iota(np.uint32, size)
    return square.at[places, places].get(mode="promise_in_bounds")


def diagonal_matrix(entries: Array) -> Array:
    size = len(entries)
    return jnp.where((np if size <= _SMALL else jnp).eye(size, dtype=bool), entries[None], 0)


def padded(array: Array, filler: float = 0) -> Array:
    """With one more entry along the last axis, for an index that stands for none."""
    return jnp.concatenate([array, jnp.full((*array.shape[:-1], 1), filler, array.dtype)], -1)


def taken(array: Array, places: Any, axis: int = -1) -> Array:
    index = (*[slice(None)] * (axis % array.ndim), places)
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def reordered(vector: Array, order: np.ndarray) -> Array:
    is_same = np.array_equal(order, np.arange(len(order)))
    return vector if is_same else taken(vector, order.astype(np.int32))


def summed_at(terms: Array, places: Any, size: int, how: str = "add") -> Array:
    """Over the last axes, which are those of `places`, from zeros. `how` may be "max" too."""
    zeros = jnp.zeros((*terms.shape[: -places.ndim], size), terms.dtype).at[..., places]
    return getattr(zeros, how)(terms, mode="promise_in_bounds", wrap_negative_indices=False)


def sparse_product(
    entries: Array, vector: Array, sources: Any, targets: Any, size: int, how: str = "add"
) -> Array:
    """Each entry times the vector at its source, summed at its target."""
    return summed_at(entries * taken(vector, sources), targets, size, how)
