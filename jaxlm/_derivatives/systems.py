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
from jax import Array, lax

from .._linear.arithmetic import nonzero_or_one, norm
from .._linear.cg import conjugate_gradients, iteration_limit
from .._linear.jacobian import Operator
from .._linear.residual import Residual, VectorMap, WeightedResidual
from .._solver.settings import Settings
from .._sparse.inverse import SparseInverse
from .._sparse.solver import SparseSolver
from .._tracing.control import rarely
from .inverse import Inverse, invert, invert_square, units_of


class Scaling(NamedTuple):
    weights: Array  # of the residuals
    units: Array  # of the unknowns
    inverse: Inverse | Array | None  # or the entries of a sparse J, with these scales


def prepare(residual: Residual, x: Array, free: Array, settings: Settings) -> Scaling:
    """The part of the work that every right-hand side shares."""
    value = residual.fn(x)
    # Equations that hold can be rescaled at will, so their units needn't cost any digits.
    levelled = settings.needs_root and len(value) <= len(x)
    if isinstance(settings.solver, SparseSolver):
        operators = replace(residual, strong_zeros=True).operators(x)
        matrix = settings.solver.traced.matrix(*operators, x)
        weights = 1 / nonzero_or_one(matrix.row_maxima()) if levelled else jnp.ones_like(value)
        columns, matrix = matrix.row_scaled(weights).unit_columns()
        scale, units = units_of(columns, norm(weights * value), x, free)
        return Scaling(weights / scale, units, matrix.entries)
    if settings.solver.matrix_free:
        columns = Operator.at(replace(residual, strong_zeros=True), x)[1].column_norms()
        scale, units = units_of(columns, norm(value), x, free)
        return Scaling(1 / scale, units, None)
    weights, weighted = 1, residual
    if levelled:
        rows = jnp.where(free[:, None], residual.unit_columns(x)[1][:-1], 0)
        weights = 1 / nonzero_or_one(jnp.max(jnp.abs(rows), axis=0))
        weighted = WeightedResidual.of(residual, weights)
    if settings.solver.favours_newton and residual.bounds is None:
        inverse = invert_square(weighted, x, settings.eps)
    else:
        inverse = invert(weighted, x, free, not settings.needs_root, settings.eps)
    return Scaling(weights / inverse.scale, inverse.units, inverse._replace(null=None))


def solver(
    residual: Residual, x: Array, scaling: Scaling, settings: Settings, second_order: bool
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """(a, b) -> (u, v). A dense `scaling` has settled for itself whether S counts."""
    if isinstance(scaling.inverse, Inverse):
        return partial(_solve_dense, residual, x, scaling)
    factored, preconditioner = None, getattr(settings.solver, "preconditioner", None)
    if isinstance(settings.solver, SparseSolver) and scaling.inverse is not None:
        matrix = settings.solver.traced.having(scaling.inverse)
        factored = SparseInverse.of(matrix, scaling.units > 0)
    return partial(_solve_iteratively, residual, x, scaling, second_order, preconditioner, factored)


def _scaled(
    operators: tuple[VectorMap, VectorMap], scaling: Scaling
) -> tuple[VectorMap, VectorMap]:
    (jvp, vjp), (weights, units, _) = operators, scaling
    return (
        lambda v: weights * jvp(units * v),
        lambda u: jnp.where(units > 0, units * vjp(weights * u), 0),
    )


def _solve_dense(
    residual: Residual, x: Array, scaling: Scaling, a: Array, b: Array
) -> tuple[Array, Array]:
    inverse = scaling.inverse
    assert isinstance(inverse, Inverse)
    if residual.modes.forward and residual.modes.reverse:
        jvp, vjp = _scaled(residual.operators(x), scaling)
    else:
        rows = residual.columns(x)[:-1]
        jvp, vjp = _scaled((lambda v: v @ rows, lambda u: rows @ u), scaling)
    v = inverse.apply(b + vjp(a))
    first = (jvp(v) - a, v)

    def refined() -> tuple[Array, Array]:
        hvp = jnp.zeros_like if inverse.second is None else partial(jnp.matmul, inverse.second)
        return _refine(jvp, vjp, hvp, inverse.apply, b, *first)

    return rarely(inverse.ill_conditioned, refined, first)


def _refine(
    jvp: VectorMap,
    vjp: VectorMap,
    hvp: VectorMap,
    invert: VectorMap,
    b: Array,
    u: Array,
    v: Array,
) -> tuple[Array, Array]:
    change = invert(b - vjp(u) - hvp(v))
    return u + jvp(change), v + change


def _solve_iteratively(
    residual: Residual,
    x: Array,
    scaling: Scaling,
    second_order: bool,
    preconditioner: VectorMap | None,
    factored: SparseInverse | None,
    a: Array,
    b: Array,
) -> tuple[Array, Array]:
    if factored is None:
        jvp, vjp = _scaled(residual.operators(x), scaling)
    else:
        jvp, vjp = factored.jvp, factored.vjp
    weights, units, _ = scaling
    eps, limit = float(jnp.finfo(x.dtype).eps), iteration_limit(len(x))
    hvp = _second_order(residual, x, scaling) if second_order else jnp.zeros_like
    stretch = nonzero_or_one(units / nonzero_or_one(jnp.max(units)))

    def hessian(v: Array) -> Array:
        return vjp(jvp(v)) + hvp(v)

    def precondition(v: Array) -> Array:
        if preconditioner is None:
            return v if factored is None else factored.precondition(v)
        columns = jnp.where(units > 0, 1 / (weights * nonzero_or_one(units)), 0)
        return columns * preconditioner(columns * v)

    def null_part(v: Array) -> Array:
        """The part of v that H annihilates, split off at right angles in the user's units."""
        if factored is None:  # From zero, CG stays in the range of its preconditioner times Jᵀ.
            rest = v - conjugate_gradients(
                lambda v: vjp(jvp(v)), vjp(jvp(v)), lambda v: v / stretch**2, eps, limit
            )
        else:
            rest = factored.null_part(stretch, v)
        rest = jnp.where(units > 0, rest, 0)
        is_null = (norm(hessian(rest)) <= eps**0.4 * norm(rest)) & (
            norm(jvp(rest)) <= eps**0.5 * norm(rest)
        )
        return jnp.where(is_null, rest, 0)

    b = b - stretch**2 * null_part(b / stretch**2)

    def refine(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # What the first pass leaves is rounding error, which has a part in the null space. CG would
        # divide that by a curvature that is itself rounding error.
        least = jnp.where(number > 0, eps**1.25, 0).astype(x.dtype)

        def curved(v: Array) -> Array:
            product = hessian(v)
            return jnp.where(jnp.abs(jnp.sum(v * product)) >= least * jnp.sum(v * v), product, 0)

        def invert(left: Array) -> Array:
            return conjugate_gradients(curved, left, precondition, eps**0.6, limit)

        return _refine(jvp, vjp, hvp, invert, b, *carry)

    # A singular factor would magnify that part, and leaves little to refine.
    passes = 2 if factored is None else jnp.where(factored.singular, 1, 2)
    u, v = lax.fori_loop(0, passes, refine, (-a, jnp.zeros_like(x)))
    return u, v - null_part(v)


def _second_order(residual: Residual, x: Array, scaling: Scaling) -> Callable[[Array], Any]:
    weights, units, _ = scaling
    value = weights * residual.fn(x)

    def slope(x: Array) -> Array:
        return units * residual.vjp(x, weights * value)

    if residual.modes.forward:
        return lambda v: jax.jvp(slope, (x,), (units * v,))[1]
    return lambda v: units * jax.vjp(slope, x)[1](v)[0]
