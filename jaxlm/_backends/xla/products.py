"""Small products and reductions, in forms that XLA vectorises across lanes."""

import math
from functools import partial, reduce

import jax.numpy as jnp
from jax import Array, lax

from ..graph import Op

# XLA vectorises a sum for a CPU only if its terms are written out. These many are, at a time.
_WRITTEN_OUT = 8
_REDUCTIONS = {"reduce_and": lax.bitwise_and, "reduce_or": lax.bitwise_or}
_REDUCTIONS |= {"reduce_max": lax.max, "reduce_min": lax.min, "reduce_sum": lax.add}


def is_short_reduction(op: Op) -> bool:
    if op.name not in _REDUCTIONS or op.obstacle:
        return False
    return 0 < math.prod(op.inputs[0].shape[axis] for axis in op.params["axes"]) <= _WRITTEN_OUT


def reduction_by_slices(op: Op, array: Array) -> Array:
    """As arithmetic, which fuses with what is around it."""
    for axis in sorted(op.params["axes"], reverse=True):
        parts = [lax.index_in_dim(array, i, axis, False) for i in range(array.shape[axis])]
        array = reduce(_REDUCTIONS[op.name], parts)
    return array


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
    # With no terms left over, the sum ends in the loop, and isn't repeated in each of its readers.
    unroll = max(n for n in range(1, _WRITTEN_OUT + 1) if length % n == 0)
    unroll = unroll if 2 * unroll > min(length, _WRITTEN_OUT) else _WRITTEN_OUT
    start = jnp.zeros((*op.outputs[0].shape, left.shape[-1]), op.outputs[0].dtype)
    return lax.fori_loop(0, length, lambda i, total: total + term(i), start, unroll=unroll)
