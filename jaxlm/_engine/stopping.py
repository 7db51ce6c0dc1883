"""When to stop, and with which status.

A solve stops when the next step is negligible. That proves convergence only if the step wasn't
damped. If it was, and the method has nothing left to try, the point itself is examined.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import over
from .._linear.model import Point
from .._linear.problem import Problem
from .._methods.base import Proposal
from .._solution import Status
from .._tracing.control import rarely
from .equations import Standing, Weights
from .path import Path
from .settings import Settings

RUNNING = -1
# A residual within this many eps of the largest terms that it has had is rounding error.
_ROUNDING = 256


class Evidence(NamedTuple):
    """What the tests remember of the path."""

    path: Path
    peak: Array  # the largest size of the terms of F
    near_root: Array  # whether the last undamped step was short and would have removed F
    promising: Array  # whether the solve has come to rest at what may be a root


def gather(
    old: Evidence,
    problem: Problem,
    settings: Settings,
    point: Point,
    trial: Point,
    proposal: Proposal,
    kept: Array,
    first: Array,
    restarts: Array,
) -> Evidence:
    short = _is_short(problem, point, proposal, kept, max(settings.xtol, problem.eps**0.5))
    terms = point.norm * (1 + point.magnitude)
    return Evidence(
        old.path.extended(problem.eps, point, trial, proposal, first, restarts),
        jnp.where(restarts | (terms > old.peak), terms, old.peak),
        jnp.where(proposal.undamped, short & (proposal.predicted > 0.5), old.near_root & ~restarts),
        old.promising & ~first,
    )


@dataclass(frozen=True)
class Progress:
    """Where a solve stands, and the tests of it."""

    problem: Problem
    settings: Settings
    point: Point
    trial: Point
    proposal: Proposal
    evidence: Evidence
    size: Array  # ‖F‖ in the user's units, like the next
    slope: Array  # the norm of the projected gradient
    kept: Array  # the part of ‖F‖ that the last step left

    def verdict(
        self, steps: Array, standing: Standing | None, weights: Weights | None
    ) -> tuple[Array, Array]:
        """The status, and whether to go on from here with new weights."""
        no_root = retries = jnp.bool_(False)
        if standing is None:
            solved = self._is_minimum()
        else:
            may_retry = jnp.bool_(False) if weights is None else weights.may_retry(standing)
            solved, retries = self._is_root(standing, may_retry), self._at_rest & may_retry
            stationary = self._has_converged | self._is_flat(fading=True)
            no_root = (self._at_rest & stationary & ~retries) | (
                (steps > 0) & self._has_bottomed_out()
            )
        reasons = [  # The first that holds decides.
            (~self.problem.valid, Status.INVALID_INPUT),
            (~self.point.finite, Status.NONFINITE),
            (solved, Status.SUCCESS),
            (no_root, Status.NOT_A_ROOT),
            (self._at_rest & ~retries, Status.STALLED),
            (steps >= self.settings.max_steps, Status.MAX_STEPS),
        ]
        status = jnp.int32(RUNNING)
        for holds, reason in reversed(reasons):
            status = jnp.where(holds, reason.value, status)
        return status, retries

    @cached_property
    def negligible(self) -> Array:
        return self._within_tolerance | self._is_stuck()

    @cached_property
    def is_promising(self) -> Array:
        """Whether a rest, now or under earlier weights, was at rounding level or near a root."""
        evidence = self.evidence
        rounding = self.point.norm <= _ROUNDING * self.problem.eps * evidence.peak
        return evidence.promising | (self._at_rest & (evidence.near_root | rounding))

    @cached_property
    def _at_rest(self) -> Array:
        proposal = self.proposal
        return (self.negligible & (proposal.undamped | proposal.exhausted)) | self._is_far_below

    @property
    def _has_converged(self) -> Array:
        return self._within_tolerance & self.proposal.undamped

    @property
    def _relative(self) -> bool:
        """Whether the tests that need no units are on."""
        return self.settings.xtol > 0 or self.settings.ftol > 0

    @cached_property
    def _within_tolerance(self) -> Array:
        problem, settings, point, proposal = self.problem, self.settings, self.point, self.proposal
        met, predicted = jnp.bool_(False), jnp.abs(proposal.predicted)
        if settings.xtol > 0:
            met |= _is_short(problem, point, proposal, self.kept, settings.xtol)
        if settings.ftol > 0:
            met |= predicted <= settings.ftol
        if self._relative:  # No tolerance can ask for more than the rounding of F allows.
            met |= (self.kept >= 0.7) & (predicted <= jnp.square(problem.eps * point.magnitude))
        if problem.bounds is not None:  # Finish on a bound, not a hair from it.
            met &= ~problem.lands_on_bound(point.x, proposal.x) | proposal.exhausted
        return met

    def _is_stuck(self) -> Array:
        move = self.proposal.x - self.point.x
        return jnp.all((move == 0) | (jnp.abs(self.point.scaled(move)) <= self.problem.eps**2))

    @cached_property
    def _is_far_below(self) -> Array:
        """Only unknowns on their way to zero can bring F this far below its terms."""
        return (self.problem.eps**1.5 * self.point.magnitude >= 1) & self._relative

    def _is_flat(self, fading: bool = False) -> Array:
        """Whether each free column is orthogonal to F, or, if `fading` counts, has vanished."""
        point, tolerance = self.point, max(self.problem.eps ** (1 / 3), self.settings.ftol**0.5)
        slopes = jnp.abs(point.cosines)
        if fading:
            left = over(point.columns, self.evidence.path.steepest)
            slopes *= jnp.minimum(jnp.maximum(left, jnp.abs(point.scaled(point.x))), 1)
        return jnp.all((slopes <= tolerance) | ~self.problem.free(point))

    def _is_settled(self) -> Array:
        """A residual that is all noise has no small cosines, but it no longer moves x."""
        problem, point = self.problem, self.point
        slopes, magnitude = jnp.abs(point.cosines), point.magnitude
        path = self.evidence.path
        # Beside a region of NaN, it is the wall that stops x, and only rounding is an excuse.
        shares = jnp.where(path.walled, 0, point.scaled(path.largest))
        still = (slopes <= jnp.maximum(shares, 64 * problem.eps * magnitude)) | (problem.x0 == 0)
        small = slopes <= max(problem.eps**0.5, self.settings.xtol) * magnitude
        return jnp.all((small & still) | ~problem.free(point))

    def _has_small_gradient(self) -> Array:
        return self.slope <= self.settings.gtol if self.settings.gtol > 0 else jnp.bool_(False)

    def _has_bottomed_out(self) -> Array:
        return self._has_small_gradient() & (self.proposal.predicted < 0.01)

    def _is_root(self, standing: Standing, may_retry: Array) -> Array:
        settings = self.settings
        solved = self.size <= settings.atol
        solved |= self._has_small_gradient() & (self.size <= settings.gtol)
        holds = standing.hold | (standing.roughly & ~may_retry)
        return solved | (self._at_rest & self.is_promising & holds & self._relative)

    def _is_minimum(self) -> Array:
        problem, point, path = self.problem, self.point, self.evidence.path
        solved = (self.size <= self.settings.atol) | self._is_far_below
        converged, at_rest = self._has_converged, self._at_rest & self._relative
        solved |= converged & self.proposal.regular & jnp.all(point.columns > 0)

        def examine() -> Array:
            stationary = at_rest & (converged | self._is_flat() | self._is_settled())
            stationary |= self._has_small_gradient()
            return stationary & ~path.is_lost(problem, self.settings, point, self.trial, stationary)

        return rarely((at_rest | self._has_small_gradient()) & ~solved, examine, solved)


def _is_short(
    problem: Problem, point: Point, proposal: Proposal, kept: Array, tolerance: float
) -> Array:
    """Each unknown against its own size. One that tends to zero has only its start to go by."""
    size, move, eps = jnp.abs(point.x), jnp.abs(proposal.move), problem.eps
    # A multiple root at zero is approached by halves. A longer step may be to a tiny value.
    creeps = (move < 0.9 * size) & (jnp.abs(point.x + proposal.move) < size) & (kept > 0.1)
    creeps |= problem.gaps(point.x + proposal.move) <= move
    floor = jnp.where(creeps, eps**2, problem.least_fraction) * jnp.abs(problem.project(problem.x0))
    return jnp.all(move <= tolerance * size + floor)
