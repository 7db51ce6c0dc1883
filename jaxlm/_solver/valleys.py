"""Corrections that follow a curved valley, after the higher-order steps of Zheng et al. (2022)."""

import jax.numpy as jnp
from jax import Array, lax

from .._linear.model import Point
from .problem import Problem, Step

_MOST_CORRECTIONS, _NEGLIGIBLE = 3, 1e-8  # the second is a part of the step's squared length


def corrected(
    problem: Problem, point: Point, step: Step, bounds: tuple[Array, Array] | None
) -> tuple[Array, Array]:
    """Where the step leads once corrected, and the evaluations that this took.

    Each correction is a further step from the same factor, for the part of F that the linear model
    missed. It is kept only if it is shorter than the one before.
    """

    def length(scaled: Array) -> Array:
        return jnp.sum(step.damping * jnp.square(scaled))

    def correct(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, last = carry
        slope = problem.slope_at(point, x) + step.damping * point.scaled(x - point.x)
        correction, _ = problem.resolve(point, step, slope)
        moved, size = x + point.unscaled(correction), length(correction)
        moved = moved if bounds is None else jnp.clip(moved, *bounds)
        return count + 1, jnp.where(size <= last, moved, x), jnp.where(size <= last, size, 0)

    whole = length(step.scaled)
    count, x, _ = lax.while_loop(
        lambda carry: (carry[0] < _MOST_CORRECTIONS) & (carry[2] > _NEGLIGIBLE * whole),
        correct,
        (jnp.int32(0), step.x, whole),
    )
    return x, count
