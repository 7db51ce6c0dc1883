"""Corrections that follow a curved valley, after the higher-order steps of Zheng et al. (2022).

A correction is a further step from the same factor, for the part of F that the linear model missed:
(ĴᵀĴ + damping)·δ = -(ĴᵀF̂(x) + damping·e), where the steps so far add up to e and lead to x.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._tracing.control import rarely
from .method import Proposal
from .problem import Box, Point, Problem
from .subproblem import Step, gradient_with_value_at, solve_again

# Long steps are corrected from this step on. Most solves end sooner, and all the members that run
# side by side pay for a correction if one of them needs it.
_FIRST_CORRECTED, _LONG_STEP = 25, 1e-3
_MOST_CORRECTIONS, _NEGLIGIBLE = 3, 1e-8  # the second is a fraction of the step's squared length


def is_long(scaled: Array) -> Array:
    return jnp.sum(jnp.square(scaled)) > _LONG_STEP


def corrected(
    problem: Problem, point: Point, step: Step, box: Box | None, proposal: Proposal, steps: Array
) -> Proposal:
    """A correction is kept only if it is shorter than the one before."""

    def length(scaled: Array) -> Array:
        return jnp.sum(step.damping * jnp.square(scaled))

    def correct(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, last = carry
        gradient = gradient_with_value_at(problem, point, x)
        gradient += step.damping * point.scaled(x - point.x)
        correction, _ = solve_again(problem, point, step, gradient)
        moved, size = x + point.unscaled(correction), length(correction)
        moved = moved if box is None else jnp.clip(moved, *box)
        return count + 1, jnp.where(size <= last, moved, x), jnp.where(size <= last, size, 0)

    def going(carry: tuple[Array, ...]) -> Array:
        return (carry[0] < _MOST_CORRECTIONS) & (carry[2] > _NEGLIGIBLE * length(step.scaled))

    def correct_all() -> tuple[Array, ...]:
        return lax.while_loop(going, correct, (jnp.int32(0), step.x, length(step.scaled)))[:2]

    is_plain = jnp.all(jnp.isfinite(proposal.x) & (proposal.x == step.x))
    is_due = (steps >= _FIRST_CORRECTED) & is_long(step.scaled) & is_plain
    count, x = rarely(is_due, correct_all, (jnp.int32(0), proposal.x))
    return proposal._replace(x=x, evaluations=count)
