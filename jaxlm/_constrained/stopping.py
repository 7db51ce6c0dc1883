"""When a constrained solve ends. Each condition must hold relative to its own terms.

A first-order point isn't enough. The step from it must also end inside the trust region, which it
wouldn't if the constraints allowed a direction of negative curvature.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import norm, reciprocal
from .._linear.shapes import Count, Flag, Scalar
from .._solution import Status
from .._solver.progress import first_that_holds
from .._solver.settings import largest, when
from .problem import Point, Problem

if TYPE_CHECKING:
    from .sqp import State

_INSIDE = 0.9  # of the trust region
_STAGNANT = 0.7  # A prediction that is over this fraction of the least so far is no progress.
_MOST_IDLE = 30  # The trust region, or the penalty, may need half as many steps to grow.


class Record(NamedTuple):
    """Once rounding hides the merit's fall, only the predictions show progress."""

    least_predicted: Scalar
    idle: Count  # steps since that fell
    is_noisy: Flag  # whether a Newton step has failed that was too short for its model to be wrong
    mattered: Array  # the unknowns that have had a slope or a curvature

    def after(
        self, problem: Problem, old: "State", new: "State", first: Array, accepted: Array
    ) -> "Record":
        predicted, size = new.merit.predicted, jnp.abs(new.merit.predicted)
        is_new_low = (new.step.length < _INSIDE) & (size < _STAGNANT * self.least_predicted)
        is_idle = ~(first | is_new_low | (predicted > new.merit.rounding))
        was_short = jnp.all(jnp.abs(old.step.move) <= problem.eps**0.6 * old.units.now)
        return Record(
            least_predicted=jnp.where(is_idle, self.least_predicted, size),
            idle=jnp.where(is_idle, self.idle + 1, 0),
            is_noisy=~accepted & was_short & (old.step.length < _INSIDE),
            mattered=(self.mattered & ~first) | _matters(new.point),
        )


def status(problem: Problem, state: "State", number: Array) -> Array:
    point, step, units, record = state.point, state.step, state.units, state.record
    limits, eps = problem.limits, problem.eps
    size, floor = jnp.abs(point.x), eps**0.5 * units.first
    is_inside = step.length < _INSIDE

    # Either the conditions hold to the tolerance,
    tolerance = largest(limits.xtol, eps**0.85)
    holds = _is_stationary(problem, state, floor, tolerance)
    holds &= jnp.all(problem.misfits(point) <= tolerance * point.terms(size + floor))
    holds &= jnp.all(jnp.abs(step.move) <= tolerance * units.now)
    # or they nearly do, and no step can help.
    loose = largest(eps**0.5, tolerance)
    stationary = _is_stationary(problem, state, _widest(problem, state), loose)
    allowed = largest(4 * eps**0.75, limits.xtol) * point.terms(units.now)
    feasible = jnp.all(problem.violations(point.values) <= allowed)
    stops = (record.idle > 0) | jnp.all(jnp.abs(step.move) <= limits.xtol * (size + floor))
    is_enough = (stops & stationary) | _meets_tolerance(problem, state)
    solved = (holds | (is_enough & feasible)) & is_inside
    solved = (solved | (record.is_noisy & stationary & feasible)) & point.is_exact
    is_plateau = solved & _is_plateau(problem, state)
    solved &= ~is_plateau
    solved |= when(limits.atol > 0, lambda: feasible & (_residual(problem, point) <= limits.atol))

    infeasible = state.ceiling.is_alone & step.is_elastic & ~feasible & (is_inside | stationary)
    infeasible &= state.merit.predicted <= state.merit.rounding
    stalled = (state.radius <= eps) | (record.idle >= _MOST_IDLE)
    stalled |= is_plateau | _runs_off(problem, state)
    reasons = [
        (~problem.valid, Status.INVALID_INPUT),
        (~point.finite, Status.NONFINITE),
        (solved, Status.SUCCESS),
        (infeasible, Status.INFEASIBLE),
        (stalled, Status.STALLED),
        (number >= limits.max_steps, Status.MAX_STEPS),
    ]
    return first_that_holds(reasons)


def _meets_tolerance(problem: Problem, state: "State") -> Array:
    """The tests that a user may turn on."""
    point, limits, scale = state.point, problem.limits, problem.cost_scale
    predicted = jnp.abs(state.merit.predicted)

    def has_small_gradient() -> Array:
        is_active = problem.misfits(point) <= problem.eps**0.5 * point.terms(state.units.now)
        slope = norm(problem.projected_slopes(point)) * scale * scale
        return jnp.all(is_active) & (slope <= limits.gtol)

    met = when(limits.ftol > 0, lambda: predicted <= limits.ftol * jnp.abs(point.cost))
    return met | when(limits.gtol > 0, has_small_gradient)


def _residual(problem: Problem, point: Point) -> Array:
    return jnp.sqrt(2 * point.cost) * problem.cost_scale


def _is_stationary(problem: Problem, state: "State", floor: Array, tolerance: Any) -> Array:
    """An unknown that tends to zero has only a `floor` for its size to go by.

    Likewise a multiplier, which has the size at which it would matter.
    """
    point, units, absolute = state.point, state.units, state.point.absolute
    size = jnp.abs(point.x)
    first_slopes = units.first_variation / units.first
    own = jnp.abs(point.gradient) + absolute.hvp(size)
    own += jnp.minimum(absolute.hvp(floor), first_slopes * jnp.maximum(floor / units.first, 1))
    typical = point.variation(size) * reciprocal(point.terms(size + floor))
    typical = jnp.maximum(typical, reciprocal(absolute.jvp(reciprocal(own))))
    terms = own + absolute.vjp(jnp.where(point.multipliers != 0, typical, 0))
    # Multipliers that cancel, as those of nearly equal constraints do, excuse only their rounding.
    allowed = tolerance * terms + max(16 * problem.eps, problem.eps**0.85) * point.forces
    return jnp.all(jnp.abs(problem.projected_slopes(point)) <= allowed)


def _widest(problem: Problem, state: "State") -> Array:
    """A solution at zero, from a start at zero, has no size but the one that the cost suggests."""
    point = state.point
    by_cost = jnp.sqrt(jnp.abs(point.cost) * reciprocal(jnp.abs(point.matrices.curvatures)))
    return jnp.maximum(state.units.now, 8 * problem.eps**0.5 * jnp.minimum(by_cost, 1))


def _matters(point: Point) -> Array:
    return point.forces + point.absolute.hvp(jnp.ones_like(point.x)) > 0


def _is_plateau(problem: Problem, state: "State") -> Array:
    """Whether an unknown's slopes have underflowed. A constraint may rightly switch one off."""
    point = state.point
    if not problem.saturates:
        return jnp.bool_(False)
    is_on_bound = jnp.any((point.x == problem.lower) | (point.x == problem.upper))
    is_held = is_on_bound | jnp.any(point.multipliers != 0) | (point.cost == 0)
    return ~is_held & jnp.any(state.record.mattered & ~_matters(point))


def _runs_off(problem: Problem, state: "State") -> Array:
    """Whether an unknown has grown beyond reason, or the slopes are about to underflow."""
    point, eps = state.point, problem.eps
    slope, tiny = point.slope(state.units.now), float(jnp.finfo(problem.dtype).tiny)
    fades = (slope > 0) & (point.variation(state.units.now) < tiny / eps)
    return fades | jnp.any(jnp.abs(point.x) > jnp.maximum(state.units.first, 1) / eps**2)
