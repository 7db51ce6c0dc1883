"""The Hessian H of the Lagrangian and the Jacobian A of the constraints, and their factor."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import diagonal, diagonal_matrix
from .._linear.direct import Triangular


class Dense(NamedTuple):
    hessian: Array
    jacobian: Array

    @property
    def curvatures(self) -> Array:
        """The diagonal of H."""
        return diagonal(self.hessian)

    def hvp(self, vector: Array) -> Array:
        return self.hessian @ vector

    def jvp(self, vector: Array) -> Array:
        return self.jacobian @ vector

    def vjp(self, vector: Array) -> Array:
        return vector @ self.jacobian

    def column_maxima(self, weights: Array) -> Array:
        """maxᵢ wᵢ·Aᵢⱼ, and at least 0."""
        return jnp.max(weights[:, None] * self.jacobian, axis=0, initial=0)

    def scaled(self, units: Array, weight: Any, weights: Array) -> "Dense":
        """For the unknowns x/units, and for a weighted objective and weighted constraints."""
        hessian = (weight * units)[:, None] * self.hessian * units[None]
        return Dense(hessian, weights[:, None] * self.jacobian * units[None])

    def condensed(self, weights: Array, free: Any = None) -> "Condensed":
        """H + Aᵀ·diag(weights)·A, with zeros for the unknowns that aren't free."""
        rows = self.jacobian.T * jnp.sqrt(weights)[None]
        matrix = self.hessian + jnp.inner(rows, rows)
        return Condensed(
            matrix if free is None else jnp.where(free[:, None] & free[None], matrix, 0)
        )


class Condensed(NamedTuple):
    matrix: Array

    @property
    def diagonal(self) -> Array:
        return diagonal(self.matrix)

    def factor(self, added: Array) -> Triangular:
        """With `added` on the diagonal. Unless that is positive definite, some pivot is NaN."""
        return Triangular.by_cholesky(self.matrix + diagonal_matrix(added))
