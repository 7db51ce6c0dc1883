"""The damped step: the e that minimises ‖F̂ + Ĵ·e‖² + e·diag(damping)·e, inside a box."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import at_sides, safe_divide
from .._linear.shapes import zeros_like_result
from .._tracing.control import short_loop
from .problem import Box, Point, Problem

# A direction without curvature has a pivot of the damping of all its unknowns together. A pivot
# must be this many times the largest damping to show real curvature.
_CURVED = 100
# The active set nearly always settles in two or three rounds. A step from one that hasn't is still
# feasible, and is judged like any other.
_ACTIVE_SET_ROUNDS = 10


class Step(NamedTuple):
    x: Array  # where it leads
    scaled: Array  # e
    damping: Array
    predicted: Array  # the fraction of ‖F‖² that the undamped model expects it to remove
    undamped: Array  # whether the damping was too small to matter
    full_rank: Array  # whether, besides, the factor shows curvature in every direction
    unfinished: Any  # whether the linear solver ran out of iterations
    free: Array
    factor: Any


class _Round(NamedTuple):
    """The step for one guess of the active set, and the next guess."""

    number: Array
    settled: Any  # whether the guess was right
    active: Array
    scaled: Array
    unfinished: Any
    free: Array
    factor: Any


def damped_step(problem: Problem, point: Point, damping: Array, box: Box | None = None) -> Step:
    solver, least = problem.solver, point.least_damping
    damping = jnp.clip(damping, least, jnp.finfo(point.x.dtype).max ** 0.5)
    if box is None:
        free, settled = point.column_norms > 0, True
        factor = solver.factor(problem.residual, point, damping, free)
        descent = jnp.where(free, -point.scaled_gradient, 0)
        scaled, unfinished, predicted = solver.minimize(
            problem.residual, point, factor, descent, None
        )
        x = point.x + point.unscaled(scaled)
        if predicted is None:
            predicted = predicted_reduction(scaled, point.scaled_gradient, damping)
    else:
        x, predicted, last = _in_box(problem, point, damping, box)
        _, settled, _, scaled, unfinished, free, factor = last
    curved = jnp.all((_CURVED * jnp.max(jnp.where(free, damping, 0)) <= factor.pivots) | ~free)
    # While one unknown is still damped, another's small pivot may not mean that J is singular.
    undamped = (curved | jnp.all((damping <= least) | ~free)) & settled
    return Step(x, scaled, damping, predicted, undamped, curved & settled, unfinished, free, factor)


def solve_again(problem: Problem, point: Point, step: Step, gradient: Array) -> tuple[Array, Array]:
    """The step for another scaled gradient, from the same factor, and the fraction it predicts."""
    vector = jnp.where(step.free, -gradient, 0)
    scaled = problem.solver.solve(problem.residual, point, step.factor, vector)
    return scaled, predicted_reduction(scaled, gradient, step.damping)


def gradient_with_value_at(problem: Problem, point: Point, x: Array) -> Array:
    """Ĵᵀ·F(x)/‖F‖, with the Jacobian and the norm of `point`."""
    value = safe_divide(problem.residual.fn(x), point.norm)
    return problem.solver.vjp(problem.residual, point, value)


def predicted_reduction(scaled: Array, gradient: Array, damping: Array) -> Array:
    """-2·ĝ·e - e·ĴᵀĴe. As (ĴᵀĴ + damping)·e = -ĝ, it needs no ĴᵀĴ, nor has its rounding error."""
    return jnp.sum(scaled * (damping * scaled - gradient))


def _in_box(
    problem: Problem, point: Point, damping: Array, box: Box
) -> tuple[Array, Array, _Round]:
    """The primal-dual active set method. Returns x, the prediction, and the last round.

    A round fixes the active unknowns on their bounds, and solves for the others. One that has left
    the box becomes active, and one whose multiplier has the wrong sign is released.
    """
    solver, residual, (lower, upper) = problem.solver, problem.residual, box
    low, high = point.scaled(lower - point.x), point.scaled(upper - point.x)

    def model_gradient(scaled: Array) -> Array:
        return point.scaled_gradient + solver.multiply(residual, point, scaled) + damping * scaled

    def next_round(last: _Round) -> _Round:
        active = last.active
        free, fixed = (active == 0) & (point.column_norms > 0), at_sides(active, low, high, 0)
        factor = solver.factor(residual, point, damping, free)
        gradient = point.scaled_gradient + solver.multiply(residual, point, fixed)
        descent = jnp.where(free, -gradient, 0)
        scaled, unfinished, _ = solver.minimize(residual, point, factor, descent, fixed)
        scaled = jnp.where(free, scaled, fixed)
        stays = (active * model_gradient(scaled) <= 0) | (lower == upper)
        outside = jnp.where(scaled < low, -1, jnp.where(scaled > high, 1, 0)).astype(active.dtype)
        guess = jnp.where(active == 0, outside, jnp.where(stays, active, 0))
        settled = jnp.all(guess == active)
        return _Round(last.number + 1, settled, guess, scaled, unfinished, free, factor)

    no, zeros = jnp.bool_(False), jnp.zeros_like(point.x)
    factor = zeros_like_result(partial(solver.factor, residual), point, damping, zeros > 0)
    first = _Round(jnp.int32(0), no, problem.active_set(point), zeros, no, zeros > 0, factor)
    last = short_loop(lambda r: ~r.settled & (r.number < _ACTIVE_SET_ROUNDS), next_round, first)
    x = jnp.clip(point.x + point.unscaled(last.scaled), lower, upper)
    x = at_sides(last.active, lower, upper, x)  # Rounding must not leave it just inside.
    scaled = at_sides(last.active, low, high, jnp.clip(last.scaled, low, high))
    # The prediction takes the model's gradient to be zero, which it is only for the free unknowns.
    is_balanced = last.free & last.settled & solver.solves_normal_equations
    unbalanced = jnp.sum(jnp.where(is_balanced, 0, model_gradient(scaled) * scaled))
    predicted = predicted_reduction(scaled, point.scaled_gradient, damping) - unbalanced
    return x, predicted, last._replace(scaled=scaled)
