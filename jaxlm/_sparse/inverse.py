"""For the derivative, a sparse factor of JᵀJ is a preconditioner, and finds the null space."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._tracing.control import rarely
from .matrices import Matrix
from .normal import Normal

# The least curvature is only estimated, so one within this many shifts may be zero.
_WEAK = 10
# A factor magnifies the rounding in its null space by 1/shift, so a shift must be this many eps.
_LEAST_SHIFT = 10


class SparseInverse(NamedTuple):
    matrix: Matrix
    free: Array
    normal: Normal
    factor: Any
    milder: Any  # the same, with a shift of at least `_LEAST_SHIFT` if it is weak
    is_weak: Array  # whether some curvature is lost in the shift, so that J may be singular

    @classmethod
    def of(cls, matrix: Matrix, free: Array) -> "SparseInverse":
        _, normal, _ = matrix.normal()
        factor, least = normal.factor(jnp.zeros(free.shape, matrix.entries.dtype), free)
        is_weak, milder = least < _WEAK * normal.shift, factor
        if (more := _safe_shift(normal) - normal.shift) > 0:
            damping = jnp.full(free.shape, more, matrix.entries.dtype)
            milder = rarely(is_weak, lambda: normal.factor(damping, free)[0], factor)
        return cls(matrix, free, normal, factor, milder, is_weak)

    def jvp(self, vector: Array) -> Array:
        return self.matrix.jvp(jnp.where(self.free, vector, 0))

    def vjp(self, vector: Array) -> Array:
        return jnp.where(self.free, self.matrix.vjp(vector), 0)

    def precondition(self, vector: Array) -> Array:
        return self._solve(self.milder, vector)

    def deflate(self, vector: Array) -> Array:
        """H·(H + shift)⁻²·vector: `precondition`, without the null space."""
        first = self.precondition(vector)
        return first - _safe_shift(self.normal) * self.precondition(first)

    def weak_part(self, vector: Array) -> Array:
        """(shift/(H + shift))³·vector, which keeps the null space and little else."""
        shift = self.normal.shift
        return lax.fori_loop(0, 3, lambda _, v: shift * self._solve(self.factor, v), vector)

    def _solve(self, factor: Any, vector: Array) -> Array:
        return self.normal.solve(factor, jnp.where(self.free, vector, 0))


def _safe_shift(normal: Normal) -> float:
    return max(normal.shift, _LEAST_SHIFT * float(jnp.finfo(normal.dtype).eps))
