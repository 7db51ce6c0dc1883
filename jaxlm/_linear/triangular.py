"""The triangular factor of a positive definite matrix."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .._tracing.control import vary
from .kernels import SMALL_MATRIX, in_one_kernel, matvec, pairs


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
    places = pairs(size)

    def eliminate(entries: list[Array]) -> list[Array]:
        # Gaussian elimination on scalars, with L⁻¹ stored where the zeros would go.
        work = dict(zip(places, entries, strict=True))
        for j in range(size - 1):
            reciprocal = lax.reciprocal(work[j, j])
            row = [work[max(j, k), min(j, k)] for k in range(size)]
            for i in range(j + 1, size):
                multiplier = lax.neg(lax.mul(row[i], reciprocal))
                for k in range(i + 1):
                    work[i, k] = (
                        multiplier if k == j else lax.add(work[i, k], lax.mul(multiplier, row[k]))
                    )
        return list(work.values())

    work = dict(
        zip(places, in_one_kernel(eliminate, [matrix[place] for place in places]), strict=True)
    )
    unit = np.eye(size, dtype=matrix.dtype)
    inverse = jnp.stack(
        [work[i, j] if j < i else unit[i, j] for i in range(size) for j in range(size)]
    )
    return Triangular(inverse.reshape(size, size), jnp.stack([work[j, j] for j in range(size)]))


def from_qr(stacked: Array) -> Triangular:
    """The factor of stackedᵀ·stacked, without squaring the condition number."""
    lower = jnp.linalg.qr(stacked, mode="r").T
    diagonal = jnp.diagonal(lower)
    small = len(lower) <= SMALL_MATRIX
    return Triangular(_invert(lower / diagonal[None]) if small else lower, jnp.square(diagonal))
