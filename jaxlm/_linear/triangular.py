"""The triangular factor of a positive definite matrix."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .._tracing.control import vary
from .kernels import SMALL_MATRIX, matvec


class Triangular(NamedTuple):
    """A = L·diag(pivots)·Lᵀ, with ones on the diagonal of L.

    A small `matrix` is L⁻¹, so that a solve is two products that vectorise across lanes. A large
    one is L·√pivots, for LAPACK.
    """

    matrix: Array
    pivots: Array

    def solve(self, vector: Array) -> Array:
        if len(vector) <= SMALL_MATRIX:
            return matvec(self.matrix.T, matvec(self.matrix, vector) / self.pivots)
        half = solve_triangular(self.matrix, vector, lower=True)
        return solve_triangular(self.matrix, half, lower=True, trans="T")

    def inverse_root(self) -> Array:
        """T with A⁻¹ = T·Tᵀ."""
        if len(self.pivots) <= SMALL_MATRIX:
            return self.matrix.T * lax.rsqrt(self.pivots)[None]
        return _invert(self.matrix).T


def _invert(lower: Array) -> Array:
    return solve_triangular(lower, vary(jnp.eye(len(lower), dtype=lower.dtype), lower), lower=True)


def cholesky(matrix: Array) -> Triangular:
    """If `matrix` isn't positive definite, some pivot is NaN or not positive."""
    size = len(matrix)
    if size > SMALL_MATRIX:
        lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return Triangular(lower, jnp.square(jnp.diagonal(lower)))
    index = np.arange(size, dtype=np.int32)

    def eliminate(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # Gaussian elimination, with each column of L⁻¹ stored where the zeros would go.
        j, work = carry
        row = lax.dynamic_index_in_dim(work, j, keepdims=False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, j, keepdims=False, allow_negative_indices=False)
        multipliers = jnp.where(index > j, row / pivot, 0)[:, None]
        replaced = (index[:, None] > j) & (index[None] == j)
        return j + 1, jnp.where(replaced, -multipliers, work - multipliers * row[None])

    _, work = lax.while_loop(lambda carry: carry[0] < size - 1, eliminate, (jnp.int32(0), matrix))
    inverse = jnp.where(np.tri(size, k=-1, dtype=bool), work, np.eye(size, dtype=matrix.dtype))
    return Triangular(inverse, work.reshape(-1)[:: size + 1])


def from_qr(stacked: Array) -> Triangular:
    """The factor of stackedᵀ·stacked, without squaring the condition number."""
    lower = jnp.linalg.qr(stacked, mode="r").T
    diagonal = jnp.diagonal(lower)
    small = len(lower) <= SMALL_MATRIX
    return Triangular(_invert(lower / diagonal[None]) if small else lower, jnp.square(diagonal))
