"""When to stop, and with which status.

A solve stops when the next step is negligible. That proves convergence only if the step wasn't
damped. If it was, and the method has nothing left to try, the point itself is examined.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import positive
from .._linear.cg import column_norms
from .._linear.model import Point
from .._linear.problem import Problem
from .._methods.base import Proposal
from .._solution import Status
from .._tracing.control import rarely
from .settings import Settings

RUNNING = -1
# A residual within this many eps of the largest terms that it has had is rounding error.
_ROUNDING = 256


class Evidence(NamedTuple):
    """What the tests remember of the path. All zeros at the start."""

    steepest: Array  # the largest norm of each column, at rejected trials too
    peak: Array  # the largest size of the terms of F
    near_root: Array  # whether the last undamped step was short and would have removed F


def gather(
    evidence: Evidence,
    problem: Problem,
    settings: Settings,
    point: Point,
    trial: Point,
    proposal: Proposal,
) -> Evidence:
    steepest = jnp.maximum(evidence.steepest, jnp.where(trial.finite, trial.columns, 0))
    if not settings.needs_root:
        return evidence._replace(steepest=steepest)
    short = _is_short(problem, point, proposal, max(settings.xtol, problem.eps**0.5))
    near_root = jnp.where(proposal.undamped, short & (proposal.predicted > 0.5), evidence.near_root)
    peak = jnp.maximum(evidence.peak, point.norm * (1 + problem.magnitude(point)))
    return Evidence(steepest, peak, near_root)


@dataclass(frozen=True)
class Progress:
    """Where a solve stands, and the tests of it."""

    problem: Problem
    settings: Settings
    point: Point
    proposal: Proposal
    evidence: Evidence

    def verdict(self, steps: Array, falling: Array) -> tuple[Array, Array]:
        """The status, and whether the proposal is negligible. `falling`: ‖F‖ just dropped fast."""
        within_tolerance = self._within_tolerance(falling)
        negligible = within_tolerance | self._is_stuck()
        at_rest = negligible & (self.proposal.undamped | self.proposal.exhausted)
        stationary = (within_tolerance & self.proposal.undamped) | self._is_flat()
        if self.settings.needs_root:
            solved = self._is_root(at_rest)
            no_root = (at_rest & stationary) | ((steps > 0) & self._has_bottomed_out())
        else:
            solved, no_root = self._is_minimum(at_rest, stationary), False
        reasons = [  # The first that holds decides.
            (~self.problem.valid, Status.INVALID_INPUT),
            (~self.point.finite, Status.NONFINITE),
            (solved, Status.SUCCESS),
            (no_root, Status.NOT_A_ROOT),
            (at_rest, Status.STALLED),
            (steps >= self.settings.max_steps, Status.MAX_STEPS),
        ]
        status = jnp.int32(RUNNING)
        for holds, reason in reversed(reasons):
            status = jnp.where(holds, reason.value, status)
        return status, negligible

    @property
    def _relative(self) -> bool:
        """Whether the tests that need no units are on."""
        return self.settings.xtol > 0 or self.settings.ftol > 0

    def _within_tolerance(self, falling: Array) -> Array:
        problem, settings, point, proposal = self.problem, self.settings, self.point, self.proposal
        met, predicted = jnp.bool_(False), jnp.abs(proposal.predicted)
        if settings.xtol > 0:
            met |= _is_short(problem, point, proposal, settings.xtol)
        if settings.ftol > 0:
            met |= predicted <= settings.ftol
        if self._relative:  # No tolerance can ask for more than the rounding of F allows.
            met |= ~falling & (predicted <= jnp.square(problem.eps * problem.magnitude(point)))
        if problem.bounds is not None:  # Finish on a bound, not a hair from it.
            met &= ~problem.lands_on_bound(point.x, proposal.x) | proposal.exhausted
        return met

    def _is_stuck(self) -> Array:
        move = self.proposal.x - self.point.x
        return jnp.all((move == 0) | (jnp.abs(self.point.scaled(move)) <= self.problem.eps**2))

    def _is_flat(self) -> Array:
        """Whether each free column is orthogonal to F, or has vanished as at the foot of x² + 1."""
        point, tolerance = self.point, max(self.problem.eps ** (1 / 3), self.settings.ftol**0.5)
        vanished = jnp.maximum(
            point.columns / positive(self.evidence.steepest), jnp.abs(point.scaled(point.x))
        )
        slopes = jnp.abs(point.cosines) * jnp.minimum(vanished, 1)
        return jnp.all((slopes <= tolerance) | ~self.problem.free(point))

    def _has_small_gradient(self) -> Array:
        gtol = self.settings.gtol
        return self.problem.gradient_norm(self.point) <= gtol if gtol > 0 else jnp.bool_(False)

    def _has_bottomed_out(self) -> Array:
        return self._has_small_gradient() & (self.proposal.predicted < 0.01)

    def _has_vanished(self) -> Array:
        small = self.point.norm <= self.settings.atol
        # Only unknowns on their way to zero can bring F this far below its terms.
        far_below = self.problem.eps**1.5 * self.problem.magnitude(self.point) >= 1
        return small | far_below if self._relative else small

    def _is_minimum(self, at_rest: Array, stationary: Array) -> Array:
        problem, point = self.problem, self.point
        # A residual that is all noise has no small cosines, but it no longer moves x.
        cosine = jnp.max(jnp.where(problem.free(point), jnp.abs(point.cosines), 0))
        settled = cosine <= max(problem.eps**0.5, self.settings.xtol) * problem.magnitude(point)
        converged = at_rest & self._relative & (stationary | settled)
        return self._has_vanished() | self._has_small_gradient() | converged

    def _is_root(self, at_rest: Array) -> Array:
        point, evidence = self.point, self.evidence
        solved = self._has_vanished()
        solved |= self._has_small_gradient() & (point.norm <= self.settings.gtol)
        if not self._relative:
            return solved
        sure = at_rest & evidence.near_root & self.proposal.regular
        rounding = point.norm <= _ROUNDING * self.problem.eps * evidence.peak
        likely = at_rest & (evidence.near_root | rounding)
        return solved | rarely(likely & ~sure & ~solved, self._each_is_small, sure)

    def _each_is_small(self) -> Array:
        """Whether every equation is small beside its own present terms.

        Otherwise a far start, or another equation in larger units, could make any residual look
        like rounding error. The test is loose, since at a multiple root the terms of J cancel too.
        """
        problem, point = self.problem, self.point
        root_eps, residual, x = problem.eps**0.5, problem.residual, point.x
        share = jnp.where(point.columns > 0, point.unscaled(problem.magnitude(point)), 0)
        sizes = jnp.maximum(
            jnp.abs(x), root_eps * jnp.maximum(jnp.abs(problem.project(problem.x0)), share)
        )
        if problem.solver._matrix_free:
            value, (push, _) = residual.fn(x), residual.operators(x)
            terms = column_norms(lambda probe: push(sizes * probe), x, value)
        else:
            rows = residual.rows(x)
            value, terms = rows[-1], sizes @ jnp.abs(rows[:-1])
        return jnp.all(jnp.abs(value) <= 4 * max(root_eps, self.settings.xtol) * terms)


def _is_short(problem: Problem, point: Point, proposal: Proposal, tolerance: float) -> Array:
    """Each unknown against its own size. One that tends to zero has only its start to go by."""
    floor = problem.eps**2 * jnp.abs(problem.project(problem.x0))
    return jnp.all(jnp.abs(proposal.move) <= tolerance * jnp.abs(point.x) + floor)
