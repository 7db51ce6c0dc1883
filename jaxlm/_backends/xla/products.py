"""Small matrix products, in forms that XLA vectorises across lanes."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from ..graph import Op

# XLA vectorises a sum for a CPU only if its terms are written out. These many are, at a time.
_WRITTEN_OUT = 16


def product_across_lanes(op: Op, left: Array, right: Array, on_cpu: bool) -> Array:
    """A `dot_general` of two arrays that have their lanes last."""
    (summed_left, summed_right), (batch_left, batch_right) = op.params["dimension_numbers"]

    def arranged(array: Array, batch: tuple[int, ...], summed: tuple[int, ...]) -> Array:
        free = [axis for axis in range(array.ndim - 1) if axis not in (*batch, *summed)]
        array = jnp.transpose(array, (*summed, *batch, *free, array.ndim - 1))
        return array.astype(op.outputs[0].dtype)

    def summed(left: Array, right: Array) -> Array:
        left = arranged(left, batch_left, summed_left)
        right = arranged(right, batch_right, summed_right)
        shared = len(summed_left) + len(batch_left)
        right_free = right.ndim - 1 - shared
        right = jnp.expand_dims(right, tuple(range(shared, left.ndim - 1)))
        left = jnp.expand_dims(left, tuple(range(left.ndim - 1, left.ndim - 1 + right_free)))
        return jnp.sum(left * right, tuple(range(len(summed_left))), dtype=left.dtype)

    if not (on_cpu and len(summed_left) == 1 and left.shape[summed_left[0]]):
        return summed(left, right)

    def term(i: Array | int) -> Array:
        """Slicing first spares a transposed copy of each side."""
        sides = ((left, *summed_left), (right, *summed_right))
        cut = partial(lax.dynamic_index_in_dim, allow_negative_indices=False)
        return summed(*(cut(array, i, axis) for array, axis in sides))

    length = left.shape[summed_left[0]]
    return lax.fori_loop(1, length, lambda i, total: total + term(i), term(0), unroll=_WRITTEN_OUT)
