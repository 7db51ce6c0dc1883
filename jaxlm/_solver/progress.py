"""Where a solve stands after a step, and the step test that fits and equations share.

The step test is met when the proposed step is negligible, and is either undamped or the last that
the method has. After a negligible damped step, the default method tries an undamped one, and any
negligible step is then its last until the cost falls. `fits.py` or `roots.py` decides from the
point whether that is a success.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import safe_divide
from .._solution import Status
from .method import Proposal
from .path import Path
from .problem import Point, Problem
from .settings import Limits, largest, when

RUNNING = -1
# The problem with its present weights, the trial, the criterion, and whether the method restarts
Evaluation = tuple[Problem, Point, Any, Array]
# Where F is large, the cost may curve far more than JᵀJ says, and stop falling at this cosine.
_LEAST_COSINE = 1e-4
# Toward a root of multiplicity k at zero, Newton's step is x/k, and leaves (1 - 1/k)ᵏ ≥ 1/4 of F.
_LONGEST_LINEAR_STEP = 0.9  # as a fraction of x
_LEAST_LINEAR_RATIO = 0.1
# While each step leaves less than this fraction of ‖F‖, F is more than rounding error.
_STAGNANT_RATIO = 0.7


@dataclass(frozen=True)
class Progress:
    problem: Problem
    old: Point
    trial: Point
    point: Point  # the trial if that was accepted, or else the old one
    proposal: Proposal
    path: Path
    steps: Array
    restarted: Array  # whether the method began anew in this step

    @property
    def limits(self) -> Limits:
        return self.problem.limits

    @property
    def norm(self) -> Array:
        """‖F‖ without the weights of equations."""
        return (self.point.misfits or self.point).norm

    @property
    def grad_norm(self) -> Array:
        """That of the projected gradient, without the weights of equations."""
        misfits = self.point.misfits
        return misfits.grad_norm if misfits else self.problem.gradient_norm(self.point)

    @property
    def norm_ratio(self) -> Array:
        """‖F‖ after this step, over ‖F‖ before it."""
        return jnp.where(self.restarted, 0, safe_divide(self.point.norm, self.old.norm))

    def status(self, solved: Array, no_root: Any = False, goes_on: Any = False) -> Array:
        problem = self.problem
        reasons = [
            (~(problem.valid & problem.solver.is_sound(self.point)), Status.INVALID_INPUT),
            (~self.point.finite, Status.NONFINITE),
            (solved | (self.norm <= self.limits.atol), Status.SUCCESS),
            (no_root, Status.NOT_A_ROOT),
            (self.step_test_met & jnp.logical_not(goes_on), Status.STALLED),
            (self.steps >= self.limits.max_steps, Status.MAX_STEPS),
        ]
        return first_that_holds(reasons)

    @cached_property
    def step_test_met(self) -> Array:
        # A last step onto a bound is still taken, so that x ends exactly there.
        lands = self.problem.lands_on_bound(self.point.x, self.proposal.x)
        is_last = (self.proposal.undamped & ~lands) | self.proposal.is_last
        return (self.step_is_negligible & is_last) | self.is_below_rounding

    @cached_property
    def step_is_negligible(self) -> Array:
        """Whether it meets a tolerance, or can't change F, or promises less than the noise."""
        problem, point = self.problem, self.point
        move = self.proposal.x - point.x
        has_no_effect = jnp.all((move == 0) | (jnp.abs(point.scaled(move)) <= problem.eps**2))
        # Where the slopes are inexact, only a reduction that the cost can confirm is worth a step.
        unconfirmed = self.proposal.predicted <= problem.cost_rounding(point)
        return self._meets_tolerance | has_no_effect | (unconfirmed & (self.path.noise > 0))

    @property
    def has_converged(self) -> Array:
        """Whether the Gauss-Newton step meets a tolerance."""
        return self._meets_tolerance & self.proposal.undamped

    @property
    def gradient_test_met(self) -> Array:
        return when(self.limits.gtol > 0, lambda: self.grad_norm <= self.limits.gtol)

    @property
    def cosine_tolerance(self) -> Any:
        """A column is at right angles to F if its entry of the scaled gradient is below this."""
        return largest(self.problem.eps ** (1 / 3), self.limits.ftol**0.5, _LEAST_COSINE)

    @cached_property
    def is_below_rounding(self) -> Array:
        """‖F‖ ≤ eps^1.5·Σ cⱼ·|xⱼ|, which only unknowns on their way to zero can bring about."""
        is_below = self.problem.eps**1.5 * self.point.residual_scale >= 1
        return is_below & self.limits.has_relative_tests

    def step_is_within(self, tolerance: Any) -> Array:
        """|dⱼ| ≤ tolerance·|xⱼ| + floor·|x0ⱼ| for every unknown.

        One that tends to zero never passes a relative test, and has only its start to go by. The
        floor is eps² if it gets there linearly or meets a bound. After a faster step, it may be
        close to a solution that is tiny and not zero.
        """
        problem, x = self.problem, self.point.x
        end, move = x + self.proposal.move, jnp.abs(self.proposal.move)
        size = problem.scale(x)
        is_linear = (move < _LONGEST_LINEAR_STEP * size) & (problem.scale(end) < size)
        is_linear &= self.norm_ratio > _LEAST_LINEAR_RATIO
        is_linear |= problem.bound_distances(end) <= move
        otherwise = least_fraction(problem.eps) if problem.settings.needs_root else 0
        floor = jnp.where(is_linear, problem.eps**2, otherwise)
        start = problem.scale(problem.project(problem.x0))
        return jnp.all(move <= tolerance * size + floor * start)

    @cached_property
    def _meets_tolerance(self) -> Array:
        limits = self.limits
        met = when(limits.xtol > 0, lambda: self.step_is_within(limits.xtol))
        met |= when(limits.ftol > 0, lambda: jnp.abs(self.proposal.predicted) <= limits.ftol)
        # No tolerance can ask for more than rounding allows.
        return met | when(limits.has_relative_tests, self._predicts_only_rounding)

    def _predicts_only_rounding(self) -> Array:
        """An error δF in F predicts a fall of ‖δF‖²/‖F‖², and one of eps in ĝ gives 2·eps·‖e‖₁."""
        eps, point = self.problem.eps, self.point
        from_values = jnp.square(eps * point.residual_scale)
        from_slopes = 2 * eps * jnp.sum(jnp.abs(point.scaled(self.proposal.move)))
        is_rounding = jnp.abs(self.proposal.predicted) <= from_values + from_slopes
        # A move that has overflowed would pass any prediction as rounding.
        is_rounding &= (self.norm_ratio >= _STAGNANT_RATIO) & jnp.isfinite(from_slopes)
        return is_rounding | point.misfits.at_rounding if point.misfits else is_rounding


class Verdict(NamedTuple):
    progress: Progress
    status: Array
    is_new_best: Array  # whether the point is to be shown in the history


def first_that_holds(reasons: list[tuple[Any, Status]]) -> Array:
    status = jnp.int32(RUNNING)
    for holds, reason in reversed(reasons):
        status = jnp.where(holds, reason.value, status)
    return status


def least_fraction(eps: float) -> float:
    """An unknown on its way to a root at zero is followed to this fraction of its start."""
    return eps**3 if eps < 1e-10 else 0  # float32 soon underflows by itself.
