"""When a constrained solve ends. Each condition must hold relative to its own terms.

A first-order point isn't enough. The step from it must also end inside the trust region, which it
wouldn't if the constraints allowed a direction of negative curvature.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import norm
from .._linear.shapes import Count, Scalar
from .._solution import Status
from .._solver.progress import RUNNING
from .._solver.settings import largest, when
from .problem import Point, Problem, reciprocal

if TYPE_CHECKING:
    from .sqp import State

_INSIDE = 0.9  # of the trust region
_STAGNANT = 0.7  # A prediction that is over this fraction of the least so far is no progress.
_MOST_IDLE = 30  # The trust region, or the penalty, may need half as many steps to grow.


class Patience(NamedTuple):
    """Once rounding hides the merit's fall, only the predictions show progress."""

    least_predicted: Scalar
    idle: Count  # steps since that fell

    def after(self, state: "State", first: Array) -> "Patience":
        predicted = state.merit.predicted
        is_new_low = (state.step.length < _INSIDE) & (
            jnp.abs(predicted) < _STAGNANT * self.least_predicted
        )
        is_idle = ~(first | is_new_low | (predicted > state.merit.rounding))
        least = jnp.where(is_idle, self.least_predicted, jnp.abs(predicted))
        return Patience(least, jnp.where(is_idle, self.idle + 1, 0))


def status(problem: Problem, state: "State", number: Array) -> Array:
    point, step, merit, limits, eps = (
        state.point,
        state.step,
        state.merit,
        problem.limits,
        problem.eps,
    )
    size, floor = jnp.abs(point.x), eps**0.5 * state.first_units
    is_inside, no_gain = step.length < _INSIDE, merit.predicted <= merit.rounding

    # Either the conditions hold to the tolerance, or they nearly do and no step can help.
    tolerance = largest(limits.xtol, eps**0.85)
    holds = _is_stationary(problem, point, size + floor, tolerance)
    holds &= jnp.all(problem.misfits(point) <= tolerance * point.terms(size + floor))
    holds &= jnp.all(jnp.abs(step.move) <= tolerance * state.units)
    is_negligible = jnp.all(jnp.abs(step.move) <= limits.xtol * (size + floor))
    stops = (state.patience.idle > 0) | is_negligible
    stationary = _is_stationary(
        problem, point, _wide_sizes(point, state, eps), largest(eps**0.5, limits.xtol)
    )
    allowed = largest(4 * eps**0.75, limits.xtol) * point.terms(state.units)
    feasible = jnp.all(problem.violations(point.values) <= allowed)
    is_enough = (stops & stationary) | _meets_tolerance(problem, state)
    solved = (holds | (is_enough & feasible)) & point.is_exact & is_inside
    solved |= when(limits.atol > 0, lambda: feasible & (_residual(problem, point) <= limits.atol))

    infeasible = state.ceiling.is_alone & step.is_elastic & ~feasible & no_gain
    infeasible &= is_inside | stationary
    stalled = (
        (state.radius <= eps) | (state.patience.idle >= _MOST_IDLE) | _runs_off(problem, state)
    )
    reasons = [  # The first that holds decides.
        (~problem.valid, Status.INVALID_INPUT),
        (~point.finite, Status.NONFINITE),
        (solved, Status.SUCCESS),
        (infeasible, Status.INFEASIBLE),
        (stalled, Status.STALLED),
        (number >= limits.max_steps, Status.MAX_STEPS),
    ]
    code = jnp.int32(RUNNING)
    for is_so, reason in reversed(reasons):
        code = jnp.where(is_so, reason.value, code)
    return code


def _meets_tolerance(problem: Problem, state: "State") -> Array:
    """The tests that a user may turn on."""
    point, limits, scale = state.point, problem.limits, problem.cost_scale
    predicted = jnp.abs(state.merit.predicted)

    def has_small_gradient() -> Array:
        is_active = problem.misfits(point) <= problem.eps**0.5 * point.terms(state.units)
        slope = norm(problem.projected_slopes(point)) * scale * scale
        return jnp.all(is_active) & (slope <= limits.gtol)

    met = when(limits.ftol > 0, lambda: predicted <= limits.ftol * jnp.abs(point.cost))
    return met | when(limits.gtol > 0, has_small_gradient)


def _residual(problem: Problem, point: Point) -> Array:
    return jnp.sqrt(2 * point.cost) * problem.cost_scale


def _is_stationary(problem: Problem, point: Point, sizes: Array, tolerance: Any) -> Array:
    """A multiplier that should be zero has only the size at which it would matter to go by."""
    typical = point.variation(sizes) * reciprocal(point.terms(sizes))
    terms = point.forces + point.absolute.hvp(sizes)
    terms += point.absolute.vjp(jnp.where(point.multipliers != 0, typical, 0))
    return jnp.all(jnp.abs(problem.projected_slopes(point)) <= tolerance * terms)


def _wide_sizes(point: Point, state: "State", eps: float) -> Array:
    """A solution at zero, from a start at zero, has no size but the one that the cost suggests."""
    by_cost = jnp.sqrt(jnp.abs(point.cost) * reciprocal(jnp.abs(point.matrices.curvatures)))
    return jnp.maximum(state.units, 8 * eps**0.5 * jnp.minimum(by_cost, 1))


def _runs_off(problem: Problem, state: "State") -> Array:
    """Whether an unknown has grown beyond reason, or the slopes are about to underflow."""
    point, eps = state.point, problem.eps
    slope, tiny = point.slope(state.units), float(jnp.finfo(problem.dtype).tiny)
    fades = (slope > 0) & (point.variation(state.units) < tiny / eps)
    return fades | jnp.any(jnp.abs(point.x) > jnp.maximum(state.first_units, 1) / eps**2)
