"""The two dense linear solvers, and what the others that form J share with them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._tracing.control import rarely
from .arithmetic import diagonal, diagonal_matrix, safe_divide
from .model import LinearModel, LinearSolver, Solver
from .residual import Residual

# A pivot of the scaled normal equations carries an error of a few eps. Below this many, it has
# less than one good digit.
_SAFE_PIVOT = 32


class Triangular(NamedTuple):
    """A positive definite matrix, as UᵀU."""

    upper: Array

    @classmethod
    def by_cholesky(cls, matrix: Array) -> "Triangular":
        """If `matrix` isn't positive definite, some pivot is NaN."""
        # `lax.linalg.cholesky` would put its mask between transposes that otherwise cancel.
        return cls(jnp.triu(lax.linalg.cholesky_p.bind(matrix.T).T))

    @property
    def pivots(self) -> Array:
        return jnp.square(diagonal(self.upper))

    def solve(self, vector: Array) -> Array:
        half = self.divide(vector[:, None], transposed=True)
        return self.divide(half)[:, 0]

    def divide(self, matrix: Array, transposed: bool = False) -> Array:
        """U⁻¹·matrix, or U⁻ᵀ·matrix."""
        solve = partial(lax.linalg.triangular_solve, left_side=True, lower=True)
        return solve(self.upper.T, matrix, transpose_a=not transposed)


def _upper(matrix: Array) -> Array:
    """The R of a QR."""
    return lax.linalg.qr(matrix, full_matrices=False)[1]


def _damped_qr(matrix: Array, damping: Array, free: Array) -> Triangular:
    """The factor of matrixᵀ·matrix + diag(damping), without squaring the condition number."""
    roots = diagonal_matrix(jnp.sqrt(jnp.where(free, damping, 1)))
    return Triangular(_upper(jnp.concatenate([jnp.where(free[None], matrix, 0), roots])))


def damped_factor(
    gram: Array, matrix: Callable[[], Array], damping: Array, free: Array, finite: Array
) -> Triangular:
    """The same factor by Cholesky from matrixᵀ·matrix, unless its pivots sink to rounding level."""
    block = jnp.where(free[:, None] & free[None], gram, 0)
    factor = Triangular.by_cholesky(block + diagonal_matrix(jnp.where(free, damping, 1)))
    needs_qr = finite & ~exceed_rounding(factor.pivots)
    return rarely(needs_qr, lambda: _damped_qr(matrix(), damping, free), factor)


def exceed_rounding(curvatures: Array) -> Array:
    """Whether pivots, or a damping, stand out from the rounding error of ĴᵀĴ."""
    return jnp.all(curvatures > _SAFE_PIVOT * jnp.finfo(curvatures.dtype).eps)


class UnitColumnsSolver(Solver):
    """One whose models have Ĵᵀ and F̂ for their `solver_data`."""

    def linearize(self, residual: Residual, x: Array) -> LinearModel:
        norms, unit = residual.unit_columns(x)
        return LinearModel(x, norms[-1], norms[:-1], unit[:-1] @ unit[-1], (unit[:-1], unit[-1]))

    def multiply(self, residual: Residual, model: LinearModel, vector: Array) -> Array:
        return model.solver_data[0] @ (vector @ model.solver_data[0])


@dataclass(frozen=True)
class Cholesky(LinearSolver):
    """Factor the scaled normal equations. The default, and the fastest on batches.

    A step whose pivots sink to rounding level is factored by QR instead.

    Examples:
        >>> sol = jaxlm.root(lambda x: x**2 - 4, 1.0, linear_solver=jaxlm.Cholesky())
        >>> print(f"{sol.x:.4f}")
        2.0000
    """


@dataclass(frozen=True)
class CholeskySolver(Solver):
    def linearize(self, residual: Residual, x: Array) -> LinearModel:
        norms, cosines = residual.correlations(x)
        return LinearModel(x, norms[-1], norms[:-1], cosines[-1, :-1], cosines[:-1, :-1])

    def multiply(self, residual: Residual, model: LinearModel, vector: Array) -> Array:
        return model.solver_data @ vector

    def factor(self, residual: Residual, model: LinearModel, damping: Array, free: Array) -> Any:
        def unit_jacobian() -> Array:
            return safe_divide(residual.strong_columns(model.x).T, model.column_norms[None])

        return damped_factor(model.solver_data, unit_jacobian, damping, free, model.finite)


@dataclass(frozen=True)
class QR(LinearSolver):
    """Factor the Jacobian itself, for problems that are ill-conditioned at every step.

    Examples:
        >>> sol = jaxlm.root(lambda x: x**2 - 4, 1.0, linear_solver=jaxlm.QR())
        >>> print(f"{sol.x:.4f}")
        2.0000
    """


@dataclass(frozen=True)
class QRSolver(Solver):
    def linearize(self, residual: Residual, x: Array) -> LinearModel:
        norms, columns = residual.unit_columns(x)
        upper = _upper(columns[:-1].T)
        upper = jnp.pad(upper, ((0, len(x) - len(upper)), (0, 0)))
        return LinearModel(x, norms[-1], norms[:-1], columns[:-1] @ columns[-1], upper)

    def multiply(self, residual: Residual, model: LinearModel, vector: Array) -> Array:
        return model.solver_data @ vector @ model.solver_data

    def factor(self, residual: Residual, model: LinearModel, damping: Array, free: Array) -> Any:
        return _damped_qr(model.solver_data, damping, free)
