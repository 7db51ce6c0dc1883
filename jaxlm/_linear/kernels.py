"""Small numerical kernels, in the forms that XLA compiles well."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Factorisations are unrolled up to this size. From n = 10 their compile time grows exponentially.
SMALL_MATRIX = 8
# LLVM vectorises a reduction across lanes only if it unrolls it whole, and it unrolls about this
# many terms in all. So a long sum is taken in stages of a few rows.
_UNROLLED_TERMS = 110
_MOST_ROWS, _MOST_TERMS = 8, 22


def matmul(a: Array, b: Array) -> Array:
    """A product at full precision, which accelerators don't give by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def matvec(matrix: Array, vector: Array) -> Array:
    if matrix.shape[1] > SMALL_MATRIX:
        return matmul(matrix, vector)
    return functools.reduce(operator.add, (matrix[:, j] * vector[j] for j in range(len(vector))))


def positive(value: Array) -> Array:
    """`value`, with 1 in place of 0, for dividing by."""
    return jnp.where(value > 0, value, 1)


def rescaled(vector: Array) -> tuple[Array, Array]:
    """The largest size along the last axis (1 if all are 0), and the vector over that size."""
    if vector.shape[-1] == 1:
        # With nothing to reduce, XLA may compute the vector anew for each use, rounded differently.
        # If it is 0 in one copy only, the two results would be off by any factor. So store it.
        (vector,) = in_one_kernel(list, [vector])
    scale = positive(jnp.max(jnp.abs(vector), axis=-1))
    return scale, vector / scale[..., None]


def norm(vector: Array) -> Array:
    """The 2-norm along the last axis, where the squares may underflow or overflow."""
    scale, vector = rescaled(vector)
    return scale * jnp.sqrt(jnp.sum(jnp.square(vector), axis=-1))


def in_one_kernel(
    function: Callable[[list[Array]], list[Array]], values: list[Array]
) -> list[Array]:
    """`function(values)`, entry by entry, for as many outputs as inputs.

    On a CPU, XLA gives each output a kernel of its own, except those of a reduction. So this
    reduces two copies of the values, with a combiner that applies `function` exactly once in
    whatever order it is called.
    """
    empty, raw, done = (np.asarray(stage, values[0].dtype) for stage in range(3))

    def combine(left: Any, right: Any) -> list[Array]:
        applied = [done, *function(list(right[1:]))]
        skip, apply = right[0] == empty, right[0] == raw
        return [
            lax.select(skip, a, lax.select(apply, new, b))
            for a, b, new in zip(left, right, applied, strict=True)
        ]

    stages = [jnp.full_like(values[0], raw), *values]
    copies = [lax.broadcast(value, (2,)) for value in stages]
    return list(lax.reduce(copies, [empty] * len(copies), combine, (0,)))[1:]


def fused_sums(
    terms: Callable[[Sequence[Array]], list[Array]], columns: Sequence[Array]
) -> list[Array]:
    """The sum of each vector in `terms(columns)`, in one pass. `terms` works entry by entry."""
    length, count = len(columns[0]), len(terms([column[:1] for column in columns]))
    if count > _MOST_TERMS:  # Two passes of more rows write less than one pass of few.
        half = count // 2
        return fused_sums(lambda c: terms(c)[:half], columns) + fused_sums(
            lambda c: terms(c)[half:], columns
        )
    most = max(2, min(_MOST_ROWS, _UNROLLED_TERMS // count))
    if length <= most:
        return _sum_rows(terms(columns))
    rows = next((r for r in range(most, most // 2, -1) if length % r == 0), most)
    whole = length - length % rows
    partial = _sum_rows(terms([column[:whole].reshape(rows, -1) for column in columns]))
    sums = fused_sums(list, partial)
    if whole < length:
        rest = _sum_rows(terms([column[whole:] for column in columns]))
        sums = [a + b for a, b in zip(sums, rest, strict=True)]
    return sums


def _sum_rows(arrays: list[Array]) -> list[Array]:
    def add(a: Any, b: Any) -> list[Array]:
        return [lax.add(x, y) for x, y in zip(a, b, strict=True)]

    return list(lax.reduce(arrays, [np.zeros((), a.dtype) for a in arrays], add, (0,)))


def pairs(size: int) -> list[tuple[int, int]]:
    """The lower triangle of a square, row by row."""
    return [(i, j) for i in range(size) for j in range(i + 1)]


def symmetric(entries: Sequence[Array], size: int) -> Array:
    """The symmetric matrix with the given lower triangle."""
    entry = dict(zip(pairs(size), entries, strict=True))
    square = [entry[max(i, j), min(i, j)] for i in range(size) for j in range(size)]
    return jnp.stack(square).reshape(size, size)
