"""When to stop, and with which status.

A solve stops when the next step is negligible. That proves convergence only if the step wasn't
damped. If it was, and the method has nothing left to try, the point itself is examined.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.cg import column_norms
from .._linear.kernels import matvec, positive
from .._linear.model import Point
from .._linear.problem import Problem
from .._methods.base import Proposal
from .._solution import Status
from .._tracing.control import rarely

RUNNING = -1
# A residual within this many eps of the largest terms that it has had is rounding error.
_ROUNDING = 256


@dataclass(frozen=True)
class Goal:
    needs_root: bool
    xtol: float
    ftol: float
    gtol: float
    atol: float
    max_steps: int


class Evidence(NamedTuple):
    """What the tests remember of the path. All zeros at the start."""

    steepest: Array  # the largest norm of each column, at rejected trials too
    peak: Array  # the largest size of the terms of F
    near_root: Array  # whether the last undamped step was short and would have removed F


def gather(
    evidence: Evidence, problem: Problem, goal: Goal, point: Point, trial: Point, proposal: Proposal
) -> Evidence:
    steepest = jnp.maximum(evidence.steepest, jnp.where(trial.finite, trial.columns, 0))
    if not goal.needs_root:
        return evidence._replace(steepest=steepest)
    short = _is_short(problem, point, proposal, max(goal.xtol, problem.eps**0.5))
    near_root = jnp.where(proposal.undamped, short & (proposal.predicted > 0.5), evidence.near_root)
    peak = jnp.maximum(evidence.peak, point.norm * (1 + problem.magnitude(point)))
    return Evidence(steepest, peak, near_root)


def verdict(
    problem: Problem,
    goal: Goal,
    point: Point,
    proposal: Proposal,
    evidence: Evidence,
    steps: Array,
    falling: Array,
) -> tuple[Array, Array]:
    """The status, and whether the proposal is negligible. `falling`: ‖F‖ has just dropped fast."""
    eps, relative = problem.eps, goal.xtol > 0 or goal.ftol > 0
    met = jnp.bool_(False)
    if goal.xtol > 0:
        met |= _is_short(problem, point, proposal, goal.xtol)
    if goal.ftol > 0:
        met |= jnp.abs(proposal.predicted) <= goal.ftol
    if relative:  # No tolerance can ask for more than the rounding of F allows.
        met |= ~falling & (
            jnp.abs(proposal.predicted) <= jnp.square(eps * problem.magnitude(point))
        )
    if problem.bounds is not None:  # Finish on a bound, not a hair from it.
        lands = (proposal.x != point.x) & (
            (proposal.x == problem.bounds[0]) | (proposal.x == problem.bounds[1])
        )
        met &= ~jnp.any(lands) | proposal.exhausted
    stuck = jnp.all(
        (proposal.x == point.x) | (jnp.abs(point.scaled(proposal.x - point.x)) <= eps**2)
    )
    negligible = met | stuck
    stops = negligible & (proposal.undamped | proposal.exhausted)

    tolerance = max(eps ** (1 / 3), goal.ftol**0.5)
    stationary = (met & proposal.undamped) | _is_flat(problem, point, evidence, tolerance)
    solved = point.norm <= goal.atol
    if relative:  # Only unknowns on their way to zero can bring F this far below its terms.
        solved |= eps**1.5 * problem.magnitude(point) >= 1
    small_gradient = (
        problem.gradient_norm(point) <= goal.gtol if goal.gtol > 0 else jnp.bool_(False)
    )
    if goal.needs_root:
        solved |= small_gradient & (point.norm <= goal.gtol)
        if relative:
            sure = stops & evidence.near_root & proposal.regular
            likely = stops & (evidence.near_root | (point.norm <= _ROUNDING * eps * evidence.peak))
            solved |= rarely(
                likely & ~sure & ~solved,
                lambda: _each_is_small(problem, goal, point),
                sure,
                point.x,
            )
        gave_up = small_gradient & (steps > 0) & (proposal.predicted < 0.01)
        stops |= gave_up
        failure = jnp.where(stationary | gave_up, Status.NOT_A_ROOT.value, Status.STALLED.value)
    else:
        # A residual that is all noise has no small cosines, but it no longer moves x.
        cosine = jnp.max(jnp.where(problem.free(point), jnp.abs(point.cosines), 0))
        settled = cosine <= max(eps**0.5, goal.xtol) * problem.magnitude(point)
        solved |= small_gradient | (stops & relative & (stationary | settled))
        failure = Status.STALLED.value

    status = jnp.where(steps >= goal.max_steps, Status.MAX_STEPS.value, RUNNING)
    status = jnp.where(solved, Status.SUCCESS.value, jnp.where(stops, failure, status))
    return jnp.where(point.finite, status, Status.NONFINITE.value).astype(jnp.int32), negligible


def _is_short(problem: Problem, point: Point, proposal: Proposal, tolerance: float) -> Array:
    """Each unknown against its own size. One that tends to zero has only its start to go by."""
    floor = problem.eps**2 * jnp.abs(problem.project(problem.x0))
    return jnp.all(jnp.abs(proposal.move) <= tolerance * jnp.abs(point.x) + floor)


def _is_flat(problem: Problem, point: Point, evidence: Evidence, tolerance: float) -> Array:
    """Whether each free column is orthogonal to F, or has vanished as at the bottom of x² + 1."""
    vanished = jnp.maximum(
        point.columns / positive(evidence.steepest), jnp.abs(point.scaled(point.x))
    )
    slopes = jnp.abs(point.cosines) * jnp.minimum(vanished, 1)
    return jnp.all((slopes <= tolerance) | ~problem.free(point))


def _each_is_small(problem: Problem, goal: Goal, point: Point) -> Array:
    """Whether every equation is small beside its own present terms.

    Otherwise a far start, or another equation in larger units, could make any residual look like
    rounding error. The test is loose, since at a multiple root the terms of J cancel too.
    """
    root_eps, residual, x = problem.eps**0.5, problem.residual, point.x
    share = jnp.where(point.columns > 0, point.unscaled(problem.magnitude(point)), 0)
    sizes = jnp.maximum(
        jnp.abs(x), root_eps * jnp.maximum(jnp.abs(problem.project(problem.x0)), share)
    )
    value = residual.fn(x)
    if problem.solver._matrix_free:
        push, _ = residual.operators(x)
        terms = column_norms(lambda probe: push(sizes * probe), x, value)
    else:
        terms = matvec(jnp.abs(residual.rows(x)[:-1]).T, sizes)
    return jnp.all(jnp.abs(value) <= 4 * max(root_eps, goal.xtol) * terms)
