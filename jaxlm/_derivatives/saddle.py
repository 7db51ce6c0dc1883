"""The linearised optimality conditions of a constrained minimum, for its active set:

    H·v - Aᵀw = a        -A·v = b

They are solved as a step is, by one factor of H + AᵀΣA. A singular system goes to its eigenvectors.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._constrained.dense import Dense
from .._constrained.problem import Point, Problem, reciprocal
from .._constrained.quadratic import Newton, stiffness, typical_curvatures
from .._linear.arithmetic import nonzero_or_one, norm, safe_divide
from .._linear.jacobian import probe
from .._tracing.control import rarely
from .inverse import RANK_POWER, without_null_space

_MOST_REFINEMENTS = 30  # Each must halve the last one's change.


def solve(problem: Problem, point: Point, free: Array, side: Array) -> Array:
    """(v, w) for `side` = (a, b), with zeros where they aren't `free`."""
    size, wide = len(point.x), float(jnp.finfo(point.x.dtype).eps)
    units = jnp.where(free[:size], nonzero_or_one(problem.least_moves(point)), 0)
    rows = jnp.where(free[size:], reciprocal(point.absolute.jvp(units)), 0)
    cost = nonzero_or_one(jnp.max(units * (point.forces + point.absolute.hvp(units))))
    matrices = point.matrices.scaled(units, 1 / cost, rows)
    curvatures = typical_curvatures(matrices, units * point.forces / cost)
    weights = jnp.where(rows > 0, stiffness(matrices, curvatures), 0)
    diagonal = jnp.where(units > 0, wide * curvatures, 1)
    newton = Newton.of(matrices, weights, diagonal, curvatures, jnp.zeros_like(cost), lambda d: d)
    scales = jnp.concatenate([units, cost * rows]) / jnp.sqrt(cost)

    def refined(side: Array, tolerance: float) -> tuple[Array, Array]:
        """The solution, and whether it has converged."""

        def refine(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            number, z, change, _ = carry
            left = side - _multiply(matrices, z[:size], z[size:])
            step = jnp.concatenate(newton.solve(matrices, left[:size], -left[size:]))
            return number + 1, z + step, norm(step), change

        def going(carry: tuple[Any, ...]) -> Array:
            number, z, change, before = carry
            is_falling = (change > tolerance * norm(z)) & (change < before / 2)
            return (number < 2) | (is_falling & (number < _MOST_REFINEMENTS))

        first = jnp.int32(0), jnp.zeros_like(side), jnp.zeros_like(cost), jnp.zeros_like(cost)
        _, z, change, _ = lax.while_loop(going, refine, first)
        return z, change <= max(tolerance, wide**0.3) * norm(z)

    length = norm(scales * side)
    z, has_converged = refined(safe_divide(scales * side, length), max(wide**0.75, problem.eps))
    z = length * z
    if not isinstance(matrices, Dense):
        return jnp.where(has_converged, scales * z, jnp.nan)
    # A side with no pattern has no solution if the system is singular, or else a huge one.
    terms = units * (point.forces + problem.gradient_terms(point, units)) / cost
    least = problem.eps**RANK_POWER * jnp.max(terms) + wide**RANK_POWER
    other, is_regular = refined(jnp.where(scales > 0, probe(side, 0), 0), 1e-2)
    is_regular &= has_converged & (least * jnp.max(jnp.abs(other)) < 1)
    shortest = lambda: _shortest(matrices, scales, least, side)  # noqa: E731
    return rarely(~is_regular & point.finite, shortest, scales * z)


def _multiply(matrices: Any, v: Array, w: Array) -> Array:
    return jnp.concatenate([matrices.hvp(v) - matrices.vjp(w), -matrices.jvp(v)])


def _shortest(matrices: Dense, scales: Array, least: Array, side: Array) -> Array:
    """The solution of least norm, where eigenvalues below `least` count as zero."""
    hessian, jacobian = matrices
    corner = jnp.zeros((len(jacobian),) * 2, side.dtype)
    matrix = jnp.block([[hessian, -jacobian.T], [-jacobian, corner]])
    values, vectors = jnp.linalg.eigh(matrix + jnp.diag((scales == 0).astype(side.dtype)))
    null, eps = jnp.abs(values) <= least, float(jnp.finfo(side.dtype).eps)
    root = vectors / jnp.sqrt(jnp.where(null, 1, jnp.abs(values)))[None]
    root = scales[:, None] * without_null_space(root, null, scales, eps)[0]
    return root @ (jnp.sign(values) * (side @ root))
