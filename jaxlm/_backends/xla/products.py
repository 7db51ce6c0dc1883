"""Small matrix products, in forms that XLA vectorises across lanes."""

import jax.numpy as jnp
from jax import Array

from ..graph import Op


def product_across_lanes(op: Op, left: Array, right: Array) -> Array:
    """A `dot_general` of two arrays that have their lanes last."""
    (summed_left, summed_right), (batch_left, batch_right) = op.params["dimension_numbers"]

    def arranged(array: Array, batch: tuple[int, ...], summed: tuple[int, ...]) -> Array:
        free = [axis for axis in range(array.ndim - 1) if axis not in (*batch, *summed)]
        array = jnp.transpose(array, (*summed, *batch, *free, array.ndim - 1))
        return array.astype(op.outputs[0].dtype)

    left = arranged(left, batch_left, summed_left)
    right = arranged(right, batch_right, summed_right)
    shared = len(summed_left) + len(batch_left)
    right_free = right.ndim - 1 - shared
    right = jnp.expand_dims(right, tuple(range(shared, left.ndim - 1)))
    left = jnp.expand_dims(left, tuple(range(left.ndim - 1, left.ndim - 1 + right_free)))
    return jnp.sum(left * right, tuple(range(len(summed_left))), dtype=left.dtype)
