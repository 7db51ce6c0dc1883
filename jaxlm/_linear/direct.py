"""The two dense linear solvers."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._tracing.control import rarely
from .kernels import matvec
from .model import LinearSolver, Point, split
from .residual import Residual
from .triangular import Triangular, cholesky, from_qr

# A pivot of the scaled normal equations carries an error of a few eps. Below this many, it has
# less than one good digit.
_SAFE_PIVOT = 32


def _damped_qr(matrix: Array, damping: Array, free: Array) -> Triangular:
    diagonal = jnp.diag(jnp.sqrt(jnp.where(free, damping, 1)))
    return from_qr(jnp.concatenate([jnp.where(free[None], matrix, 0), diagonal]))


class _Direct(LinearSolver):
    def _blank_factor(self, x: Array) -> Triangular:
        return Triangular(jnp.zeros((len(x), len(x)), x.dtype), jnp.zeros_like(x))

    def _solve(self, residual: Residual, point: Point, factor: Triangular, vector: Array) -> Array:
        return factor.solve(vector)


@dataclass(frozen=True)
class Cholesky(_Direct):
    """Factor the scaled normal equations. The default, and the fastest on batches.

    A step whose pivots sink to rounding level is factored by QR instead.

    >>> sol = jaxlm.root(lambda x: x**2 - 4, 1.0, linear_solver=jaxlm.Cholesky())
    >>> print(f"{sol.x:.4f}")
    2.0000
    """

    def _linearize(self, residual: Residual, x: Array) -> Point:
        norms, cosines = residual.correlations(x)
        return split(x, norms, cosines[-1, :-1], cosines[:-1, :-1])

    def _multiply(self, residual: Residual, point: Point, vector: Array) -> Array:
        assert point.curvature is not None
        return matvec(point.curvature, vector)

    def _factor(self, residual: Residual, point: Point, damping: Array, free: Array) -> Triangular:
        assert point.curvature is not None
        block = jnp.where(free[:, None] & free[None], point.curvature, 0)
        diagonal = jnp.where(np.eye(len(free), dtype=bool), jnp.where(free, damping, 1)[None], 0)
        factor = cholesky(block + diagonal)
        safe = jnp.all(factor.pivots > _SAFE_PIVOT * jnp.finfo(damping.dtype).eps)

        def by_qr() -> Triangular:
            scales = jnp.where(point.columns > 0, point.columns, 1)
            return _damped_qr(residual.rows(point.x)[:-1].T / scales[None], damping, free)

        return rarely(~safe & point.finite, by_qr, factor, point.x)


@dataclass(frozen=True)
class QR(_Direct):
    """Factor the Jacobian itself, for problems that are ill-conditioned at every step.

    >>> sol = jaxlm.root(lambda x: x**2 - 4, 1.0, linear_solver=jaxlm.QR())
    >>> print(f"{sol.x:.4f}")
    2.0000
    """

    def _linearize(self, residual: Residual, x: Array) -> Point:
        norms, rows = residual.unit_rows(x)
        upper = jnp.linalg.qr(rows[:-1].T, mode="r")
        upper = jnp.pad(upper, ((0, len(x) - len(upper)), (0, 0)))
        return split(x, norms, matvec(rows[:-1], rows[-1]), upper)

    def _multiply(self, residual: Residual, point: Point, vector: Array) -> Array:
        assert point.curvature is not None
        return matvec(point.curvature.T, matvec(point.curvature, vector))

    def _factor(self, residual: Residual, point: Point, damping: Array, free: Array) -> Triangular:
        assert point.curvature is not None
        return _damped_qr(point.curvature, damping, free)
