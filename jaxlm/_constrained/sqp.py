"""Sequential quadratic programming with an ℓ₁ penalty and a trust region (Fletcher, 1987).

A step minimises the quadratic model of the Lagrangian under the linearised constraints, inside the
bounds and a box around x. It is accepted if its gain ratio is large enough, and the box may then
grow; otherwise it shrinks. The symbols are those of `problem.py`.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.shapes import Scalar
from .._tracing.control import select
from . import stopping
from .merit import Ceiling, Merit
from .problem import Point, Problem
from .stopping import Record
from .subproblem import Step, step_from
from .units import Units

FIRST_RADIUS, _RADIUS_IF_EXACT, _LARGEST_RADIUS = 0.1, 100.0, 1e3
_LEAST_GAIN_RATIO, _POOR_GAIN_RATIO, _GOOD_GAIN_RATIO = 1e-4, 0.25, 0.75
_SHRINK, _GROWTH, _FASTEST_GROWTH = 0.3, 2, 10
# While a step promises this fraction of a sum of squares, and isn't this short, H has only JᵀJ of
# its Hessian (Fletcher and Xu, 1987).
_FAST_FALL, _SHORT_MOVE = 0.2, 1e-3
_BOUNDARY_GAP = 1e-2  # the fraction of the way to a singular bound that a step must leave


class State(NamedTuple):
    point: Point  # the last that was accepted
    step: Step  # the one from there that is to be tried
    merit: Merit
    ceiling: Ceiling
    radius: Scalar  # The trust region is |dⱼ| ≤ radius·unitsⱼ.
    units: Units
    singular: Array  # the unknowns at whose bounds a derivative was found not to be finite
    record: Record


def iterate(problem: Problem, old: State, number: Array) -> tuple[State, Array, Array]:
    """Returns the status too, and whether the point is new. At first, `old` means nothing."""
    first = number == 0

    # Evaluate.
    x = jnp.where(first, jnp.clip(problem.x0, problem.lower, problem.upper), old.step.x)
    multipliers = jnp.where(first, problem.multipliers0, old.step.multipliers)
    is_slow = old.merit.predicted <= _FAST_FALL * old.point.cost
    is_near = jnp.all(jnp.abs(old.step.move) <= _SHORT_MOVE * old.units.now)
    trial = problem.evaluate_after(old.point, x, first, multipliers, ~first & (is_slow | is_near))

    # Judge.
    ratio = old.merit.gain_ratio(problem, old.ceiling.weights, old.point, x, trial)
    accepted = first | (ratio > _LEAST_GAIN_RATIO)
    point = select(accepted, trial, old.point)
    radius = jnp.where(first, _first_radius(problem), _next_radius(old, ratio))
    units = select(accepted, old.units.after(problem, point), old.units)
    units = select(first, Units.at_start(problem, point), units)
    singular = ~first & (old.singular | _is_singular(problem, trial))
    problem = off_singular_bounds(problem.centred(point.base), singular, units.first)

    # Propose.
    ceiling = old.ceiling.after(problem, point, units.now, radius, old.step, old.merit, first)
    inner = _inner(problem, point, singular, units.first)
    most = ceiling.value * ceiling.weights
    step = step_from(inner, point, units.now, radius, most, old.step.is_elastic & ~first)
    last_penalty = jnp.where(first, 0, old.merit.penalty)
    merit = Merit.of(problem, point, units.now, step, ceiling, last_penalty)

    # Test.
    state = State(point, step, merit, ceiling, radius, units, singular, old.record)
    state = state._replace(record=old.record.after(problem, old, state, first, accepted))
    return state, stopping.status(problem, state, number), accepted


def _first_radius(problem: Problem) -> Any:
    """The damping that a user sees is its reciprocal."""
    if problem.damping0 is not None:
        return 1 / jnp.maximum(problem.damping0, 1 / _LARGEST_RADIUS)
    return _RADIUS_IF_EXACT if problem.is_quadratic else FIRST_RADIUS


def _next_radius(old: State, ratio: Array) -> Array:
    """It grows fastest where the model is exact."""
    length = jnp.where(old.step.length > 0, old.step.length, 1)
    growth = jnp.clip(0.1 / jnp.maximum(jnp.abs(1 - ratio), 1e-3), _GROWTH, _FASTEST_GROWTH)
    factor = jnp.where(ratio > _GOOD_GAIN_RATIO, jnp.maximum(growth * length, 1), 1)
    factor = jnp.where(ratio < _POOR_GAIN_RATIO, _SHRINK * jnp.maximum(length, 1e-2), factor)
    return jnp.minimum(factor * old.radius, _LARGEST_RADIUS)


# Bounds on which a function is singular, as x·log x and √x are at 0


def _is_singular(problem: Problem, trial: Point) -> Array:
    is_on_bound = (trial.x == problem.lower) | (trial.x == problem.upper)
    return is_on_bound & ~jnp.isfinite(trial.slopes + trial.matrices.curvatures)


def off_singular_bounds(problem: Problem, singular: Array, units: Array) -> Problem:
    """They move inward by a rounding error."""

    def moved(bound: Array, sign: int) -> Array:
        inset = problem.eps * (2 * jnp.abs(bound) + problem.eps * units)
        return jnp.where(
            singular & jnp.isfinite(bound), problem.rounded(bound + sign * inset), bound
        )

    return replace(problem, lower=moved(problem.lower, 1), upper=moved(problem.upper, -1))


def _inner(problem: Problem, point: Point, singular: Array, units: Array) -> Problem:
    """A step from next to such a bound would be very short, so x approaches it by stages."""

    def inner(bound: Array) -> Array:
        gap = point.x - bound
        is_far = singular & jnp.isfinite(bound) & (jnp.abs(gap) > problem.eps * units)
        return jnp.where(is_far, bound + _BOUNDARY_GAP * gap, bound)

    return replace(problem, lower=inner(problem.lower), upper=inner(problem.upper))
