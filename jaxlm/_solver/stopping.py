"""When to stop, and with which status.

A solve comes to rest when its next step is negligible, and either undamped or the last that the
method has. The status is then decided from the point.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._linear.model import Point
from .._solution import Status
from .._tracing.control import rarely
from .method import Proposal
from .path import Path
from .plateaus import DRIFTED, is_level_with_distant_unknowns, is_plateau_or_valley
from .problem import Problem
from .settings import Limits, Settings

RUNNING = -1
_ROUNDING = 64  # of F, in eps of its terms
# Where F is large, the cost may curve far more than JᵀJ says, and stop falling at this cosine.
_LEAST_COSINE = 1e-4


@dataclass(frozen=True)
class Progress:
    """Where a solve stands, and the tests of it."""

    problem: Problem
    settings: Settings
    point: Point
    trial: Point
    proposal: Proposal
    path: Path
    steps: Array
    norm: Array  # ‖F‖ in the user's units, like the next
    grad_norm: Array  # of the projected gradient
    remaining: Array  # the part of ‖F‖ that the last step left
    at_rounding: Any = False  # whether every equation holds to the rounding of its own terms

    @property
    def limits(self) -> Limits:
        return self.settings.limits

    def status(self, solved: Array, no_root: Any = False, goes_on: Any = False) -> Array:
        reasons = [  # The first that holds decides.
            (~self.problem.valid, Status.INVALID_INPUT),
            (~self.point.finite, Status.NONFINITE),
            (solved | (self.norm <= self.limits.atol), Status.SUCCESS),
            (no_root, Status.NOT_A_ROOT),
            (self.at_rest & jnp.logical_not(goes_on), Status.STALLED),
            (self.steps >= self.limits.max_steps, Status.MAX_STEPS),
        ]
        status = jnp.int32(RUNNING)
        for holds, reason in reversed(reasons):
            status = jnp.where(holds, reason.value, status)
        return status

    def is_minimum(self) -> Array:
        problem, point = self.problem, self.point
        solved = self._is_below_rounding
        is_regular = self.proposal.regular & jnp.all(point.column_norms > 0)
        solved |= self.has_converged & is_regular & ~jnp.any(self.path.has_grown(DRIFTED))
        at_rest = self.at_rest | is_level_with_distant_unknowns(self.path, point)
        at_rest &= self.limits.has_relative_tests

        def examine() -> Array:
            stationary = at_rest & (self.has_converged | self._is_stationary())
            return rarely(
                stationary | self.has_small_gradient,
                lambda: ~is_plateau_or_valley(problem, self.settings, self.path, point, self.trial),
                jnp.bool_(False),
            )

        return rarely((at_rest | self.has_small_gradient) & ~solved, examine, solved)

    @cached_property
    def negligible(self) -> Array:
        move = self.proposal.x - self.point.x
        stuck = jnp.all((move == 0) | (jnp.abs(self.point.scaled(move)) <= self.problem.eps**2))
        # Where the slopes are inexact, only a gain that the cost can confirm is worth a step.
        unconfirmed = self.proposal.predicted <= self.problem.cost_rounding(self.point)
        return self._within_tolerance | stuck | (unconfirmed & (self.path.noise > 0))

    @cached_property
    def at_rest(self) -> Array:
        # Finish on a bound, not a hair from it.
        lands = self.problem.lands_on_bound(self.point.x, self.proposal.x)
        is_last = (self.proposal.undamped & ~lands) | self.proposal.exhausted
        return (self.negligible & is_last) | self._is_below_rounding

    @property
    def has_converged(self) -> Array:
        return self._within_tolerance & self.proposal.undamped

    @property
    def has_small_gradient(self) -> Array:
        return self.grad_norm <= self.limits.gtol if self.limits.gtol else jnp.bool_(False)

    @property
    def cosine_tolerance(self) -> float:
        return max(self.problem.eps ** (1 / 3), self.limits.ftol**0.5, _LEAST_COSINE)

    def is_short(self, tolerance: float) -> Array:
        """Each unknown against its own size. One that tends to zero has only its start to go by."""
        problem, end = self.problem, self.point.x + self.proposal.move
        size, move = jnp.abs(self.point.x), jnp.abs(self.proposal.move)
        # A multiple root at zero is approached by halves. A longer step may be to a tiny value.
        is_linear = (move < 0.9 * size) & (jnp.abs(end) < size) & (self.remaining > 0.1)
        is_linear |= problem.gaps(end) <= move
        floor = jnp.where(is_linear, problem.eps**2, problem.least_fraction * problem.needs_root)
        return jnp.all(move <= tolerance * size + floor * jnp.abs(problem.project(problem.x0)))

    @cached_property
    def _within_tolerance(self) -> Array:
        problem, limits, point, proposal = self.problem, self.limits, self.point, self.proposal
        met, predicted = jnp.bool_(False), jnp.abs(proposal.predicted)
        if limits.xtol > 0:
            met |= self.is_short(limits.xtol)
        if limits.ftol > 0:
            met |= predicted <= limits.ftol
        if limits.has_relative_tests:  # No tolerance can ask for more than rounding allows.
            in_values = jnp.square(problem.eps * point.residual_scale)
            in_slopes = 2 * problem.eps * jnp.sum(jnp.abs(point.scaled(proposal.move)))
            met |= (self.remaining >= 0.7) & (predicted <= in_values + in_slopes)
            met |= self.at_rounding
        return met

    @cached_property
    def _is_below_rounding(self) -> Array:
        """Only unknowns on their way to zero can bring F this far below its terms."""
        is_below = self.problem.eps**1.5 * self.point.residual_scale >= 1
        return is_below & self.limits.has_relative_tests

    def _is_stationary(self) -> Array:
        """Whether each free column is orthogonal to F, as far as the errors in F and J can show."""
        problem, point = self.problem, self.point
        rounding = max(_ROUNDING * problem.eps, self.limits.xtol) * point.residual_scale
        error = jnp.maximum(jnp.maximum(rounding, self.path.noise), self.cosine_tolerance)
        # The column of p in p² keeps its direction while it vanishes with p.
        path, small = self.path, problem.eps**0.25
        vanishes = (jnp.abs(point.x) < small * path.sizes) & (
            point.column_norms < small * path.column_norms
        )
        vanishes &= point.terms < self.cosine_tolerance**2
        return jnp.all((jnp.abs(point.scaled_gradient) <= error) | vanishes | ~problem.free(point))
