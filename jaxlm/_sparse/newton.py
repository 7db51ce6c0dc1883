"""Newton's steps for a square J that is a band. While they are undamped, they need no JᵀJ."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linear.arithmetic import reordered
from .._linear.band import BandLU
from .._linear.direct import exceed_rounding
from .._linear.model import LinearModel, Step
from .._linear.residual import Residual
from .._tracing.control import occasionally, rarely
from .solver import SparseSolver


@dataclass(frozen=True)
class SquareBand:
    """Division by J, in the user's order of rows and of columns."""

    band: Any
    lu: BandLU

    @classmethod
    def of(cls, band: Any, entries: Array) -> "SquareBand":
        return cls(band, BandLU.of(entries.T, band.diagonals.below))

    def divide(self, vector: Array) -> Array:
        solution = self.lu.divide(reordered(vector, self.band.diagonals.order))
        return reordered(solution, np.argsort(self.band.order))

    def divide_transposed(self, vector: Array) -> Array:
        solution = self.lu.divide_transposed(reordered(vector, self.band.order))
        return reordered(solution, np.argsort(self.band.diagonals.order))


class _Factor(NamedTuple):
    lu: BandLU
    is_damped: Array  # If so, `lu` is of no use.
    normal: Any  # the factor of the normal equations, if it is damped

    @property
    def pivots(self) -> Array:
        return jnp.where(self.is_damped, self.normal.pivots, jnp.square(self.lu.pivots))


@dataclass(frozen=True)
class SquareBandSolver(SparseSolver):
    def factor(self, residual: Residual, model: LinearModel, damping: Array, free: Array) -> Any:
        def by_lu() -> BandLU:
            return SquareBand.of(self.pattern.band, model.solver_data.arrays).lu

        def if_needed(when: Any, needed: Array, compute: Any) -> Any:
            return when(needed, compute, jax.tree.map(jnp.zeros_like, jax.eval_shape(compute)))

        is_undamped = jnp.all(free) & ~exceed_rounding(jnp.max(damping))
        lu = if_needed(occasionally, is_undamped, by_lu)
        is_damped = ~(is_undamped & exceed_rounding(jnp.square(lu.pivots)))
        normal = if_needed(
            rarely, is_damped, partial(super().factor, residual, model, damping, free)
        )
        return _Factor(lu, is_damped, normal)

    def minimize(
        self, residual: Residual, model: LinearModel, factor: Any, descent: Array, fixed: Any
    ) -> Step:
        damped = partial(super().minimize, residual, model, factor.normal, descent, fixed)
        newton = SquareBand(self.pattern.band, factor.lu).divide(-model.solver_data.direction)
        return Step(rarely(factor.is_damped, lambda: damped().scaled, newton))

    def solve(self, residual: Residual, model: LinearModel, factor: Any, vector: Array) -> Array:
        damped = partial(super().solve, residual, model, factor.normal, vector)
        square = SquareBand(self.pattern.band, factor.lu)
        return rarely(factor.is_damped, damped, square.divide(square.divide_transposed(vector)))
