"""Steps for a large square system. While they are undamped, they need no normal equations."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._tracing.control import rarely
from .arithmetic import diagonal, taken
from .direct import UnitColumnsSolver, damped_factor, exceed_rounding
from .model import LinearModel, Step
from .residual import Residual


class LU(NamedTuple):
    """A positive definite matrix, as (LU)ᵀ·LU. The order of the rows of LU cancels in that."""

    transposed: Array  # Uᵀ, and above it Lᵀ without its diagonal of ones

    @classmethod
    def of(cls, transposed: Array) -> tuple["LU", Array]:
        """From Aᵀ. With the order of the rows that is returned too, A[order] = LU."""
        factors, _, order = lax.linalg.lu(transposed.T)
        return cls(factors.T), order

    @property
    def pivots(self) -> Array:
        return jnp.square(diagonal(self.transposed))

    def solve(self, vector: Array) -> Array:
        return self.divide(self.divide(vector, transposed=True))

    def divide(self, vector: Array, transposed: bool = False) -> Array:
        """(LU)⁻¹·vector, or (LU)⁻ᵀ·vector."""
        solve = partial(lax.linalg.triangular_solve, left_side=True, transpose_a=not transposed)
        for is_u in (transposed, not transposed):
            vector = solve(self.transposed, vector, lower=is_u, unit_diagonal=not is_u)
        return vector


class _Factor(NamedTuple):
    lu: LU
    order: Array
    is_damped: Array  # If so, `lu` is a Cholesky factor.

    @property
    def pivots(self) -> Array:
        return self.lu.pivots

    def solve(self, vector: Array) -> Array:
        return self.lu.solve(vector)


@dataclass(frozen=True)
class SquareSolver(UnitColumnsSolver):
    favours_newton = True

    def vjp(self, residual: Residual, model: LinearModel, vector: Array) -> Array:
        return model.solver_data[0] @ vector

    def factor(self, residual: Residual, model: LinearModel, damping: Array, free: Array) -> Any:
        rows, is_undamped = model.solver_data[0], jnp.all(free) & ~exceed_rounding(jnp.max(damping))

        def damped() -> LU:
            gram = jnp.inner(rows, rows)
            return LU(damped_factor(gram, lambda: rows.T, damping, free, model.finite).upper.T)

        blank = LU(jnp.zeros_like(rows)), jnp.zeros(len(rows), jnp.int32)
        lu, order = lax.cond(is_undamped, lambda: LU.of(rows), lambda: blank)
        is_damped = ~exceed_rounding(lu.pivots)
        return _Factor(rarely(is_damped, damped, lu), order, is_damped)

    def minimize(
        self, residual: Residual, model: LinearModel, factor: Any, descent: Array, fixed: Any
    ) -> Step:
        """Newton's step is -Ĵ⁻¹·F̂. By way of ĝ, its error would be that of the normal equations."""
        halfway = partial(factor.lu.divide, descent, transposed=True)
        side = rarely(factor.is_damped, halfway, -taken(model.solver_data[1], factor.order))
        return Step(factor.lu.divide(side))

    def blank_data(self, x: Any) -> Any:
        return super().blank_data(x), x
