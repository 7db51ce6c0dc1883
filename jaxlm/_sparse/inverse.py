"""For the derivative, a sparse factor of JᵀJ is a preconditioner, and finds the null space."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._linear.cg import conjugate_gradients
from .._tracing.control import rarely
from .matrices import Matrix
from .normal import Normal

# A curvature below this part of the factor's shift can't be told from its rounding error.
_NULL = 0.1
_MOST_ROUNDS = 200
# A factor magnifies the rounding in its null space by 1/shift, so a shift must be this many eps.
_LEAST_SHIFT = 10


class SparseInverse(NamedTuple):
    matrix: Matrix
    free: Array
    normal: Normal
    factor: Any
    singular: Array
    milder: Any  # the factor, with a shift of at least `_LEAST_SHIFT` if it is singular

    @classmethod
    def of(cls, matrix: Matrix, free: Array) -> "SparseInverse":
        _, normal, _ = matrix.normal()
        factor, least = normal.factor(jnp.zeros(free.shape, matrix.entries.dtype), free)
        singular, milder = least < _NULL * normal.shift, factor
        if (more := _safe_shift(normal) - normal.shift) > 0:
            damping = jnp.full(free.shape, more, matrix.entries.dtype)
            milder = rarely(singular, lambda: normal.factor(damping, free)[0], factor)
        return cls(matrix, free, normal, factor, singular, milder)

    def jvp(self, vector: Array) -> Array:
        return self.matrix.jvp(jnp.where(self.free, vector, 0))

    def vjp(self, vector: Array) -> Array:
        return jnp.where(self.free, self.matrix.vjp(vector), 0)

    def precondition(self, vector: Array) -> Array:
        first = self._solve(self.milder, vector)

        def without_null_space() -> Array:
            return first - _safe_shift(self.normal) * self._solve(self.milder, first)

        return rarely(self.singular, without_null_space, first)

    def null_part(self, stretch: Array, vector: Array) -> Array:
        """The nearest vector of the null space, in the user's units."""

        def filtered(v: Array) -> Array:
            return lax.fori_loop(
                0, 3, lambda _, v: self.normal.shift * self._solve(self.factor, v), v
            )

        def project() -> Array:
            tolerance = float(jnp.finfo(vector.dtype).eps) ** 0.6
            return conjugate_gradients(
                lambda v: stretch**2 * v, stretch**2 * vector, filtered, tolerance, _MOST_ROUNDS
            )

        return rarely(self.singular, project, jnp.zeros_like(vector))

    def _solve(self, factor: Any, vector: Array) -> Array:
        return self.normal.solve(factor, jnp.where(self.free, vector, 0))


def _safe_shift(normal: Normal) -> float:
    return max(normal.shift, _LEAST_SHIFT * float(jnp.finfo(normal.dtype).eps))
