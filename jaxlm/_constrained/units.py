"""A unit for each unknown, which shapes the trust region, and to which tolerances refer."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import nonzero_or_one, reciprocal
from .._linear.shapes import Scalar, Vector
from .problem import Point, Problem

_MEMORY = 0.9  # A unit falls no faster than this, as its unknown may be passing through zero.
_MOST_CURVED = 10  # Along one unit, the curvature may change f by this many times all of its terms.


class Units(NamedTuple):
    now: Vector
    first: Vector
    first_variation: Scalar  # of f over those

    @classmethod
    def at_start(cls, problem: Problem, point: Point) -> "Units":
        units = jnp.where(point.x != 0, _mean(problem, point), least_moves(problem, point))
        units = nonzero_or_one(units)
        units *= _reach(problem, point, units)
        return cls(units, units, point.variation(units))

    def after(self, problem: Problem, point: Point) -> "Units":
        """Where the curvature has soared, as that of x·log x does near 0, they fall at once."""
        kept = jnp.clip(least_moves(problem, point), _MEMORY * self.now, self.now)
        kept = jnp.maximum(kept, problem.eps**0.5 * self.first)
        variation = jnp.maximum(self.first_variation, point.variation(jnp.abs(point.x)))
        inverse = jnp.sqrt(
            jnp.abs(point.matrices.curvatures) * reciprocal(_MOST_CURVED * variation)
        )
        kept = kept / jnp.maximum(kept * inverse, 1)
        return self._replace(now=jnp.maximum(_mean(problem, point), kept))


def least_moves(problem: Problem, point: Point, rows: Any = True) -> Array:
    """For each unknown, the least move that matters to f or to one of the `rows`; else its size.

    That is at least its size, and it changes with the units of the unknown and with no others.
    """
    size, slopes = jnp.abs(point.x), jnp.abs(point.gradient)
    curvatures, maxima = jnp.abs(point.matrices.curvatures), point.absolute.column_maxima
    weights = jnp.where(rows, reciprocal(point.terms(size)), 0)
    # At x = 0, f has no terms. Newton's step and the violated constraints supply sizes.
    needed = reciprocal(maxima(jnp.where(problem.violations(point.values) > 0, weights, 0)))
    newton = jnp.maximum(slopes * reciprocal(curvatures), needed)
    sizes = jnp.where(curvatures > 0, newton, reciprocal(maxima(weights)))
    share = reciprocal(point.variation(jnp.where(point.variation(size) > 0, size, sizes)))
    by_cost = jnp.maximum(slopes * share, jnp.sqrt(curvatures * share / 2))
    return jnp.maximum(reciprocal(jnp.maximum(maxima(weights), by_cost)), size)


def _mean(problem: Problem, point: Point) -> Array:
    """The geometric mean of an unknown's size and of the least move that would matter.

    Near zero the first is too small. Near a zero of the unknown's slopes the second is too large,
    and where both hold, as for x², their mean is the scale of the curvature.
    """
    return jnp.sqrt(jnp.abs(point.x)) * jnp.sqrt(least_moves(problem, point))


def _reach(problem: Problem, point: Point, units: Array) -> Any:
    """About how many units away the solution of a quadratic program may be."""
    if not problem.is_quadratic:
        return 1
    slopes = jnp.abs(problem.projected_slopes(point))
    by_cost = (slopes @ units) * reciprocal(jnp.abs(point.matrices.curvatures) * units @ units)
    by_rows = problem.violations(point.values) * reciprocal(point.absolute.jvp(units))
    return jnp.maximum(by_cost, jnp.max(by_rows, initial=1))
