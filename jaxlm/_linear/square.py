"""Steps for a large square system. While they are undamped, they need no normal equations."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._tracing.control import rarely
from .arithmetic import diagonal
from .direct import are_safe, damped_factor
from .model import LinearModel, Solver
from .residual import Residual


class LU(NamedTuple):
    """A positive definite matrix, as (LU)ᵀ·LU. The order of the rows of LU cancels in that."""

    transposed: Array  # Uᵀ, and above it Lᵀ without its diagonal of ones

    @classmethod
    def of(cls, transposed: Array) -> "LU":
        """The factors of AᵀA, from Aᵀ."""
        return cls(lax.linalg.lu(transposed.T)[0].T)

    @property
    def pivots(self) -> Array:
        return jnp.square(diagonal(self.transposed))

    def solve(self, vector: Array) -> Array:
        divide = partial(lax.linalg.triangular_solve, self.transposed, left_side=True)
        column = divide(divide(vector[:, None], lower=True), unit_diagonal=True)
        column = divide(column, unit_diagonal=True, transpose_a=True)
        return divide(column, lower=True, transpose_a=True)[:, 0]


@dataclass(frozen=True)
class SquareSolver(Solver):
    """A model's `solver_data` is Ĵᵀ."""

    favours_newton = True

    def linearize(self, residual: Residual, x: Array) -> LinearModel:
        norms, columns = residual.unit_columns(x)
        return LinearModel(x, norms[-1], norms[:-1], columns[:-1] @ columns[-1], columns[:-1])

    def vjp(self, residual: Residual, model: LinearModel, vector: Array) -> Array:
        return model.solver_data @ vector

    def multiply(self, residual: Residual, model: LinearModel, vector: Array) -> Array:
        return model.solver_data @ (vector @ model.solver_data)

    def factor(self, residual: Residual, model: LinearModel, damping: Array, free: Array) -> LU:
        columns, is_undamped = model.solver_data, jnp.all(free) & ~are_safe(jnp.max(damping))

        def damped() -> LU:
            factor = damped_factor(
                jnp.inner(columns, columns), lambda: columns.T, damping, free, model.finite
            )
            return LU(factor.upper.T)

        factor = lax.cond(is_undamped, lambda: LU.of(columns), lambda: self.blank_factor(model.x))
        return rarely(~are_safe(factor.pivots), damped, factor)

    def blank_factor(self, x: Array) -> LU:
        return LU(jnp.zeros((len(x), len(x)), x.dtype))

    def correct(self, residual: Residual, model: LinearModel, factor: LU, vector: Array) -> Array:
        return factor.solve(vector)
