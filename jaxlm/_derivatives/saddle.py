"""The linearised optimality conditions of a constrained minimum, for its active set:

    H·v - Aᵀw = a        -A·v = b

They are solved as a step is, by one factor of H + AᵀΣA. A singular system goes to its eigenvectors.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._constrained.dense import Dense
from .._constrained.problem import Point, Problem
from .._constrained.quadratic import Newton, stiffness, typical_curvatures
from .._constrained.units import least_moves
from .._linear.arithmetic import nonzero_or_one, norm, reciprocal, safe_divide
from .._linear.jacobian import probe
from .._tracing.control import rarely
from .inverse import RANK_POWER, without_null_space

_MOST_REFINEMENTS = 30  # Each must halve the last one's change.
_BALANCES = 4  # Each halves the digits by which a scale is off.


def solve(problem: Problem, point: Point, free: Array, side: Array) -> Array:
    """(v, w) for `side` = (a, b), with zeros where they aren't `free`."""
    size, wide = len(point.x), float(jnp.finfo(point.x.dtype).eps)
    # Where H is zero along an unknown, the forces on it tell what curvature would be rounding.
    moves = nonzero_or_one(least_moves(problem, point, rows=False))
    scales = _equilibrated(point, free, moves)
    units, rows = scales[:size], scales[size:]
    matrices = point.matrices.scaled(units, 1, rows)
    curvatures = typical_curvatures(matrices, point.forces / moves * units * units)
    weights = jnp.where(rows > 0, stiffness(matrices, curvatures), 0)
    diagonal = jnp.where(units > 0, wide * curvatures, 1)
    zero = jnp.zeros_like(point.cost)
    newton = Newton.of(matrices, weights, diagonal, curvatures, zero, lambda damping: damping)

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

        first = jnp.int32(0), jnp.zeros_like(side), zero, zero
        _, z, change, _ = lax.while_loop(going, refine, first)
        return z, change <= max(tolerance, wide**0.3) * norm(z)

    length = norm(scales * side)
    z, has_converged = refined(safe_divide(scales * side, length), max(wide**0.75, problem.eps))
    z = length * z
    if not isinstance(matrices, Dense):
        return jnp.where(has_converged, scales * z, jnp.nan)
    # A side with no pattern has no solution if the system is singular, or else a huge one.
    terms = (point.forces + problem.gradient_terms(point, moves)) / moves * units * units
    least = problem.eps**RANK_POWER * jnp.minimum(jnp.max(terms), 1) + wide**RANK_POWER
    other, is_regular = refined(jnp.where(scales > 0, probe(side, 0), 0), 1e-2)
    is_regular &= has_converged & (least * jnp.max(jnp.abs(other)) < 1)
    shortest = partial(_shortest, matrices, scales, least, side, problem.eps)
    return rarely(~is_regular & point.finite, shortest, scales * z)


def _equilibrated(point: Point, free: Array, moves: Array) -> Array:
    """Scales for which the sizes in each row of the system sum to about 1 (Ruiz, 2001)."""
    absolute, size = point.absolute, len(moves)

    def balance(_: Any, scales: Array) -> Array:
        units, rows = scales[:size], scales[size:]
        slopes = absolute.hvp(units) + absolute.vjp(rows) + point.forces / moves * units
        return scales / jnp.sqrt(nonzero_or_one(scales * jnp.append(slopes, absolute.jvp(units))))

    units = moves / jnp.sqrt(nonzero_or_one(point.variation(moves)))
    units = jnp.where(free[:size], units, 0)
    rows = jnp.where(free[size:], reciprocal(absolute.jvp(units)), 0)
    return lax.fori_loop(0, _BALANCES, balance, jnp.append(units, rows))


def _multiply(matrices: Any, v: Array, w: Array) -> Array:
    return jnp.concatenate([matrices.hvp(v) - matrices.vjp(w), -matrices.jvp(v)])


def _shortest(matrices: Dense, scales: Array, least: Array, side: Array, eps: float) -> Array:
    """The solution of least norm, where eigenvalues below `least` count as zero."""
    hessian, jacobian = matrices
    corner = jnp.zeros((len(jacobian),) * 2, side.dtype)
    matrix = jnp.block([[hessian, -jacobian.T], [-jacobian, corner]])
    values, vectors = jnp.linalg.eigh(matrix + jnp.diag((scales == 0).astype(side.dtype)))
    null = jnp.abs(values) <= least
    root = vectors / jnp.sqrt(jnp.where(null, 1, jnp.abs(values)))[None]
    root = scales[:, None] * without_null_space(root, null, scales, eps)[0]
    return root @ (jnp.sign(values) * (side @ root))
