"""The two dense linear solvers."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._tracing.control import rarely
from .arithmetic import diagonal, over
from .model import LinearSolver, Point, Solver, split
from .residual import Residual

# A pivot of the scaled normal equations carries an error of a few eps. Below this many, it has
# less than one good digit.
_SAFE_PIVOT = 32


class Triangular(NamedTuple):
    """A positive definite matrix, as L·Lᵀ."""

    lower: Array

    @classmethod
    def by_cholesky(cls, matrix: Array) -> "Triangular":
        """If `matrix` isn't positive definite, some pivot is NaN."""
        return cls(lax.linalg.cholesky(matrix, symmetrize_input=False))

    @property
    def pivots(self) -> Array:
        return jnp.square(diagonal(self.lower))

    def solve(self, vector: Array) -> Array:
        half = self.divide(vector[:, None])
        return self.divide(half, transposed=True)[:, 0]

    def divide(self, matrix: Array, transposed: bool = False) -> Array:
        """L⁻¹·matrix, or L⁻ᵀ·matrix."""
        return lax.linalg.triangular_solve(
            self.lower, matrix, left_side=True, lower=True, transpose_a=transposed
        )


def _upper(matrix: Array) -> Array:
    """The R of a QR."""
    return lax.linalg.qr(matrix, full_matrices=False)[1]


def _diagonal_matrix(entries: Array) -> Array:
    return jnp.where(np.eye(len(entries), dtype=bool), entries[None], 0)


def _damped_qr(matrix: Array, damping: Array, free: Array) -> Triangular:
    """The factor of matrixᵀ·matrix + diag(damping), without squaring the condition number."""
    roots = _diagonal_matrix(jnp.sqrt(jnp.where(free, damping, 1)))
    return Triangular(_upper(jnp.concatenate([jnp.where(free[None], matrix, 0), roots])).T)


class _Direct(Solver):
    def blank_factor(self, x: Array) -> Triangular:
        return Triangular(jnp.zeros((len(x), len(x)), x.dtype))

    def solve(self, residual: Residual, point: Point, factor: Triangular, vector: Array) -> Array:
        return factor.solve(vector)


@dataclass(frozen=True)
class Cholesky(LinearSolver):
    """Factor the scaled normal equations. The default, and the fastest on batches.

    A step whose pivots sink to rounding level is factored by QR instead.

    >>> sol = jaxlm.root(lambda x: x**2 - 4, 1.0, linear_solver=jaxlm.Cholesky())
    >>> print(f"{sol.x:.4f}")
    2.0000
    """


@dataclass(frozen=True)
class CholeskySolver(_Direct):
    def linearize(self, residual: Residual, x: Array) -> Point:
        norms, cosines = residual.correlations(x)
        return split(x, norms, cosines[-1, :-1], cosines[:-1, :-1])

    def multiply(self, residual: Residual, point: Point, vector: Array) -> Array:
        return point.curvature @ vector

    def factor(self, residual: Residual, point: Point, damping: Array, free: Array) -> Triangular:
        block = jnp.where(free[:, None] & free[None], point.curvature, 0)
        factor = Triangular.by_cholesky(block + _diagonal_matrix(jnp.where(free, damping, 1)))
        safe = jnp.all(factor.pivots > _SAFE_PIVOT * jnp.finfo(damping.dtype).eps)

        def by_qr() -> Triangular:
            jacobian = residual.jacobian(point.x).T
            return _damped_qr(over(jacobian, point.columns[None]), damping, free)

        return rarely(~safe & point.finite, by_qr, factor)


@dataclass(frozen=True)
class QR(LinearSolver):
    """Factor the Jacobian itself, for problems that are ill-conditioned at every step.

    >>> sol = jaxlm.root(lambda x: x**2 - 4, 1.0, linear_solver=jaxlm.QR())
    >>> print(f"{sol.x:.4f}")
    2.0000
    """


@dataclass(frozen=True)
class QRSolver(_Direct):
    def linearize(self, residual: Residual, x: Array) -> Point:
        norms, rows = residual.unit_rows(x)
        upper = _upper(rows[:-1].T)
        upper = jnp.pad(upper, ((0, len(x) - len(upper)), (0, 0)))
        return split(x, norms, rows[:-1] @ rows[-1], upper)

    def multiply(self, residual: Residual, point: Point, vector: Array) -> Array:
        return point.curvature @ vector @ point.curvature

    def factor(self, residual: Residual, point: Point, damping: Array, free: Array) -> Triangular:
        return _damped_qr(point.curvature, damping, free)
