"""Newton's steps for a square sparse system. While they are undamped, they need no JᵀJ."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.direct import exceed_rounding
from .._linear.model import LinearModel, Step
from .._linear.residual import Residual
from .._linear.shapes import zeros_like_result
from .._tracing.control import occasionally, rarely
from .solver import SparseSolver
from .square import Square


class _Factor(NamedTuple):
    lu: Any
    is_damped: Array  # If so, `lu` is of no use.
    normal: Any  # the factor of the normal equations, if it is damped
    pivots: Array


@dataclass(frozen=True)
class SparseNewtonSolver(SparseSolver):
    def _square(self, model: LinearModel, parts: Any = None) -> Square:
        return Square.of(self.pattern, model.solver_data.arrays, parts)

    def factor(self, residual: Residual, model: LinearModel, damping: Array, free: Array) -> Any:
        is_undamped = jnp.all(free) & ~exceed_rounding(jnp.max(damping))
        lu = _or_zeros(occasionally, is_undamped, lambda: self._square(model).factored().parts)
        least, is_regular = self._square(model, lu).curvature()
        is_damped = ~(is_undamped & is_regular)
        normal = _or_zeros(
            rarely, is_damped, partial(super().factor, residual, model, damping, free)
        )
        return _Factor(lu, is_damped, normal, jnp.where(is_damped, normal.pivots, least))

    def minimize(
        self, residual: Residual, model: LinearModel, factor: Any, descent: Array, fixed: Any
    ) -> Step:
        damped = partial(super().minimize, residual, model, factor.normal, descent, fixed)
        newton = partial(self._square(model, factor.lu).divide, -model.solver_data.direction)
        return Step(_either(factor, lambda: damped().scaled, newton))

    def solve(self, residual: Residual, model: LinearModel, factor: Any, vector: Array) -> Array:
        damped = partial(super().solve, residual, model, factor.normal, vector)
        divide = self._square(model, factor.lu).divide
        return _either(factor, damped, lambda: divide(divide(vector, transposed=True)))


def _or_zeros(branch: Callable[..., Any], needed: Array, compute: Callable[[], Any]) -> Any:
    return branch(needed, compute, zeros_like_result(compute))


def _either(factor: _Factor, damped: Callable[[], Array], newton: Callable[[], Array]) -> Array:
    step = occasionally(~factor.is_damped, newton, jnp.zeros_like(factor.pivots))
    return rarely(factor.is_damped, damped, step)
