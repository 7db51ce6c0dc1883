"""Solving the linearised optimality conditions.

In scaled variables, with u the change of the residual and v that of the unknowns:

    J·v - u = a        Jᵀ·u + S·v = b

Keeping u apart lets a refinement form J·v - a before Jᵀ multiplies it, which is what keeps the
condition number from being squared.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import nonzero_or_one, norm
from .._linear.gmres import GMRESSolver
from .._linear.jacobian import Operator, if_uneven, probe, row_scaled
from .._linear.residual import Operators, Residual, WeightedResidual
from .._solver.settings import Settings
from .._sparse.inverse import SparseInverse
from .._sparse.newton import SparseNewtonSolver
from .._sparse.solver import SparseSolver
from .._sparse.square import Square
from .._tracing.control import rarely
from .inverse import RANK_POWER, Inverse, invert, invert_square, units_of
from .iterative import System
from .krylov import SquareSystem

Sides = tuple[Array, Array]
Solve = Callable[[Array, Array], Sides]


class Scaling(NamedTuple):
    weights: Array  # of the residuals
    units: Array  # of the unknowns
    inverse: Inverse | Array | None  # or the entries of a sparse J, with these scales


def prepare(residual: Residual, x: Array, free: Array, settings: Settings) -> Scaling:
    """The part of the work that every right-hand side shares."""
    value = residual.fn(x)
    # Equations that hold can be rescaled at will, so their units needn't cost any digits.
    equilibrates = settings.needs_root and len(value) <= len(x)
    if isinstance(settings.solver, SparseSolver):
        operators = replace(residual, strong_zeros=True).operators(x)
        matrix = settings.solver.traced.matrix(*operators, x)
        weights = 1 / nonzero_or_one(matrix.row_maxima()) if equilibrates else jnp.ones_like(value)
        columns, matrix = matrix.row_scaled(weights).unit_columns()
        scale, units = units_of(columns, norm(weights * value), x, free)
        return Scaling(weights / scale, units, matrix.entries)
    if isinstance(settings.solver, GMRESSolver):
        return _for_gmres(Operator.at(replace(residual, strong_zeros=True), x)[1], free, settings)
    if settings.solver.matrix_free:
        columns = Operator.at(replace(residual, strong_zeros=True), x)[1].column_norms()
        scale, units = units_of(columns, norm(value), x, free)
        return Scaling(1 / scale, units, None)
    weights, weighted = 1, residual
    if equilibrates:
        rows = jnp.where(free[:, None], residual.unit_columns(x)[1][:-1], 0)
        weights = 1 / nonzero_or_one(jnp.max(jnp.abs(rows), axis=0))
        weighted = WeightedResidual.of(residual, weights)
    if settings.solver.favours_newton and residual.bounds is None:
        inverse = invert_square(weighted, x, settings.eps)
    else:
        inverse = invert(weighted, x, free, not settings.needs_root, settings.eps)
    return Scaling(weights / inverse.scale, inverse.units, inverse._replace(null=None))


def _for_gmres(jacobian: Operator, free: Array, settings: Settings) -> Scaling:
    """Scales that differ from row to row would spread the eigenvalues, so they must be needed."""
    weights = jnp.ones_like(jacobian.x)
    if settings.scales_rows:
        weights = jacobian.equilibration(weights, 0 * weights)
    columns = jacobian.row_scaled(weights).column_norms()
    return Scaling(weights, jnp.where(free, 1 / if_uneven(columns, jnp.max(columns)), 0), None)


def square_system(residual: Residual, x: Array, scaling: Scaling, settings: Any) -> SquareSystem:
    """The equation of an unknown that isn't free is v = 0."""
    (weights, units, _), given = scaling, settings.solver.preconditioner
    jvp, vjp = _scaled(residual.operators(x), scaling)
    free = units > 0

    def precondition(v: Array) -> Array:
        return jnp.where(free, given(v / weights) / nonzero_or_one(units), v)

    return SquareSystem(
        lambda v: jnp.where(free, jvp(v), v),
        lambda u: jnp.where(free, vjp(jnp.where(free, u, 0)), u),
        given and precondition,
        settings.solver.restart,
    )


def solver(residual: Residual, x: Array, scaling: Scaling, settings: Settings) -> Solve:
    """(a, b) -> (u, v). For a root, S = 0."""
    if isinstance(scaling.inverse, Inverse):
        return partial(_solve_dense, residual, x, scaling)
    weights, units, entries = scaling
    hvp = jnp.zeros_like if settings.needs_root else _second_order(residual, x, scaling)
    if isinstance(settings.solver, SparseSolver):
        matrix = settings.solver.traced.having(entries)

        def by_normal_equations(a: Array, b: Array) -> Sides:
            factor = SparseInverse.of(matrix, units > 0)
            return System(factor.jvp, factor.vjp, hvp, units, factor.precondition, factor).solve(
                a, b
            )

        if isinstance(settings.solver, SparseNewtonSolver):
            return partial(_solve_square, settings, scaling, by_normal_equations)
        return by_normal_equations
    columns = jnp.where(units > 0, 1 / (weights * nonzero_or_one(units)), 0)
    given = getattr(settings.solver, "preconditioner", None)

    def precondition(v: Array) -> Array:
        return v if given is None else columns * given(columns * v)

    return System(*_scaled(residual.operators(x), scaling), hvp, units, precondition).solve


def _scaled(operators: Operators, scaling: Scaling) -> Operators:
    (jvp, vjp), units = row_scaled(operators, scaling.weights), scaling.units
    return (lambda v: jvp(units * v)), (lambda u: jnp.where(units > 0, units * vjp(u), 0))


def _solve_square(settings: Any, scaling: Scaling, otherwise: Solve, a: Array, b: Array) -> Sides:
    square = Square.of(settings.solver.pattern, scaling.inverse).factored()
    u = square.divide(b, transposed=True)
    # One step of inverse iteration, from a vector with no pattern, estimates the condition number.
    condition = jnp.max(jnp.abs(square.divide(probe(a, 0))))
    is_regular = (condition < settings.eps**-RANK_POWER) & jnp.all(scaling.units > 0)
    return rarely(~is_regular, lambda: otherwise(a, b), (u, square.divide(a + u)))


def _solve_dense(residual: Residual, x: Array, scaling: Scaling, a: Array, b: Array) -> Sides:
    inverse = scaling.inverse
    assert isinstance(inverse, Inverse)
    if residual.modes.forward and residual.modes.reverse:
        jvp, vjp = _scaled(residual.operators(x), scaling)
    else:
        rows = residual.columns(x)[:-1]
        jvp, vjp = _scaled((lambda v: v @ rows, lambda u: rows @ u), scaling)
    v = inverse.apply(b + vjp(a))
    u = jvp(v) - a

    def refined() -> tuple[Array, Array]:
        hvp = jnp.zeros_like if inverse.second is None else partial(jnp.matmul, inverse.second)
        change = inverse.apply(b - vjp(u) - hvp(v))
        return u + jvp(change), v + change

    return rarely(inverse.ill_conditioned, refined, (u, v))


def _second_order(residual: Residual, x: Array, scaling: Scaling) -> Callable[[Array], Any]:
    weights, units, _ = scaling
    value = weights * residual.fn(x)

    def slope(x: Array) -> Array:
        return units * residual.vjp(x, weights * value)

    if residual.modes.forward:
        return lambda v: jax.jvp(slope, (x,), (units * v,))[1]
    return lambda v: units * jax.vjp(slope, x)[1](v)[0]
