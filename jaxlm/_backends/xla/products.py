"""Small matrix products, in forms that XLA vectorises across lanes."""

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

    left = arranged(left, batch_left, summed_left)
    right = arranged(right, batch_right, summed_right)
    shared = len(summed_left) + len(batch_left)
    right_free = right.ndim - 1 - shared
    right = jnp.expand_dims(right, tuple(range(shared, left.ndim - 1)))
    left = jnp.expand_dims(left, tuple(range(left.ndim - 1, left.ndim - 1 + right_free)))
    if not (on_cpu and len(summed_left) == 1 and len(left)):
        return jnp.sum(left * right, tuple(range(len(summed_left))), dtype=left.dtype)

    def add_term(i: Array, total: Array) -> Array:
        a, b = (x.at[i].get(wrap_negative_indices=False) for x in (left, right))
        return total + a * b

    return lax.fori_loop(1, len(left), add_term, left[0] * right[0], unroll=_WRITTEN_OUT)
