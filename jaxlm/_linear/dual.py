"""Steps for more unknowns than residuals, from a matrix with a row for each residual.

With D = diag(damping), the step is e = -D⁻¹Ĵᵀ·(ĴD⁻¹Ĵᵀ + I)⁻¹·F̂.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .arithmetic import diagonal, nonzero_or_one
from .direct import Triangular, UnitColumnsSolver, damped_factor
from .model import LinearModel, Step
from .residual import Residual


class _Factor(NamedTuple):
    """Of K = Ĵ·diag(shares)·Ĵᵀ + λI, scaled to a diagonal of ones."""

    triangular: Triangular
    lengths: Array  # the roots of the diagonal of K
    shares: Array  # λ/damping, or 0 for an unknown that isn't free
    least: Array  # λ, the least damping

    @property
    def pivots(self) -> Array:
        return jnp.zeros_like(self.shares)  # Some directions have no curvature.

    def divide(self, vector: Array) -> Array:
        return self.triangular.solve(vector / self.lengths) / self.lengths

    def shortest(self, rows: Array, change: Array) -> Array:
        """The damped e for which Ĵ·e is this change."""
        return self.shares * (rows @ self.divide(change))


@dataclass(frozen=True)
class DualSolver(UnitColumnsSolver):
    size: int  # of the residual
    matrix_free: bool  # whether derivatives can't afford a matrix with a row for each unknown

    is_dual = True

    def blank_data(self, x: Any) -> Any:
        return tuple(jax.ShapeDtypeStruct((*n, self.size), x.dtype) for n in (x.shape, ()))

    def factor(self, residual: Residual, model: LinearModel, damping: Array, free: Array) -> Any:
        least = jnp.min(jnp.where(free, damping, jnp.max(damping)))
        shares = jnp.where(free, least / damping, 0)
        rows = model.solver_data[0] * jnp.sqrt(shares)[:, None]
        gram = rows.T @ rows
        lengths = nonzero_or_one(jnp.sqrt(diagonal(gram) + least))
        gram, shift = gram / jnp.outer(lengths, lengths), least / jnp.square(lengths)
        triangular = damped_factor(
            gram, lambda: rows / lengths[None], shift, shift > -1, model.finite
        )
        return _Factor(triangular, lengths, shares, least)

    def minimize(
        self, residual: Residual, model: LinearModel, factor: Any, descent: Array, fixed: Any
    ) -> Step:
        rows, value = model.solver_data
        return Step(factor.shortest(rows, -(value if fixed is None else value + fixed @ rows)))

    def solve(self, residual: Residual, model: LinearModel, factor: Any, vector: Array) -> Array:
        """Woodbury's identity cancels if λ is small, so it serves only for what Ĵᵀ·u leaves."""
        rows = model.solver_data[0]
        u = factor.divide((factor.shares * vector) @ rows)
        rest = factor.shares * (vector - rows @ u)
        return factor.shortest(rows, u) + (rest - factor.shortest(rows, rest @ rows)) / factor.least
