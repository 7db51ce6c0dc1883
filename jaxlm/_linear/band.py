"""LU with partial pivoting for a band matrix, a row at a time.

The matrix is held by rows: `rows[i, k]` is A[i, i - below + k], and zero outside the matrix.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class BandLU(NamedTuple):
    """Step j swaps row j with the row `swaps[j]` after it, and clears column j below it."""

    upper: Array  # the rows of U from the diagonal on, with the reciprocal of that
    multipliers: Array
    swaps: Array

    @classmethod
    def of(cls, rows: Array, below: int, swaps: bool = True) -> "BandLU":
        """`below` is at least 1. If A is singular, the factor isn't finite."""

        def eliminate(window: Array, new: Array) -> tuple[Array, BandLU]:
            window = jnp.concatenate([window, new[None]])
            swap = lax.argmax(jnp.abs(window[:, 0]), 0, np.int32) if swaps else jnp.int32(0)
            pivot, rest = _swapped(window, swap) if swaps else (window[0], window[1:])
            inverse = 1 / pivot[0]
            multipliers = rest[:, 0] * inverse
            rest = rest[:, 1:] - multipliers[:, None] * pivot[None, 1:]
            step = cls(jnp.append(inverse, pivot[1:]), multipliers, swap)
            return jnp.pad(rest, ((0, 0), (0, 1))), step

        first = jnp.stack([jnp.pad(rows[i, below - i :], (0, below - i)) for i in range(below)])
        return lax.scan(eliminate, first, jnp.pad(rows[below:], ((0, below), (0, 0))))[1]

    @property
    def pivots(self) -> Array:
        return 1 / self.upper[:, 0]

    def divide(self, vector: Array) -> Array:
        """A⁻¹·vector."""
        below, reach = self.multipliers.shape[1], self.upper.shape[1] - 1

        def forward(window: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
            new, multipliers, swap = step
            first, rest = _swapped(jnp.append(window, new), swap)
            return rest - multipliers * first, first

        def backward(later: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
            side, upper = step
            entry = (side - jnp.sum(upper[1:] * later)) * upper[0]
            return jnp.append(entry, later[:-1]), entry

        steps = jnp.pad(vector[below:], (0, below)), self.multipliers, self.swaps
        steps = lax.scan(forward, vector[:below], steps)[1], self.upper
        return lax.scan(backward, jnp.zeros(reach, vector.dtype), steps, reverse=True)[1]

    def divide_transposed(self, vector: Array) -> Array:
        """A⁻ᵀ·vector."""
        below, reach = self.multipliers.shape[1], self.upper.shape[1] - 1

        def forward(sums: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
            side, upper = step
            entry = (side - sums[0]) * upper[0]
            return jnp.append(sums[1:], 0) + entry * upper[1:], entry

        def backward(window: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
            side, multipliers, swap = step
            first, rest = _swapped(jnp.append(side - jnp.sum(multipliers * window), window), swap)
            return jnp.append(first, rest[:-1]), rest[-1]

        _, half = lax.scan(forward, jnp.zeros(reach, vector.dtype), (vector, self.upper))
        steps = half, self.multipliers, self.swaps
        first, rest = lax.scan(backward, jnp.zeros(below, vector.dtype), steps, reverse=True)
        return jnp.concatenate([first, rest[:-below]])


def _swapped(window: Array, swap: Array) -> tuple[Array, Array]:
    """The first row and the rest, after the first has changed places with another."""
    is_it = lax.broadcasted_iota(np.int32, window.shape, 0) == swap
    first = jnp.sum(jnp.where(is_it, window, 0), 0)
    return first, jnp.where(is_it[1:], window[:1], window[1:])
