"""The goal of equations: each must hold beside its own terms, tᵢ = Σⱼ |Jᵢⱼ·xⱼ|."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import norm, safe_divide
from .._linear.jacobian import Jacobian
from .._linear.shapes import Flag, Scalar
from .equilibration import RowWeights
from .limits import largest
from .problem import Point, Problem
from .progress import Progress, least_fraction

# An equation that weighs this many times less than the heaviest is worth a new weight.
_OUTWEIGHED = 100
# A residual within this many eps of the largest terms that it has had is rounding error.
_RESIDUAL_ROUNDING = 256
# The part of ‖F‖² that Newton's step removes near any root, and at most that near a minimum.
_GAIN_NEAR_ROOT, _GAIN_NEAR_MINIMUM = 0.5, 0.01


class Misfits(NamedTuple):
    """How far the unweighted equations are from holding at a point."""

    norm: Scalar
    grad_norm: Scalar  # of the projected gradient
    at_rounding: Flag  # |Fᵢ| ≤ 2·eps·tᵢ for all, so that no step can help
    hold: Flag  # |Fᵢ| ≤ 4·eps^0.75·tᵢ for all
    roughly_hold: Flag  # |Fᵢ| ≤ 4·(√eps·tᵢ + eps·Tᵢ) for all, which may be rounding error
    outweighed: Flag  # whether one that doesn't hold weighs too little

    @classmethod
    def at(cls, problem: Problem, point: Point, value: Array, jacobian: Jacobian) -> "Misfits":
        eps, xtol, misfits, size = problem.eps, problem.limits.xtol, jnp.abs(value), norm(value)
        terms = jacobian.term_sizes(problem.scale(point.x))
        # F may have terms that J·x doesn't show, as exp(x) - 1 has near 0, and at a multiple root
        # they cancel in J. So T is t for the largest size that each unknown has had, or at which
        # it would make the whole of the terms of F.
        dominant = jnp.where(point.column_norms > 0, point.unscaled(point.residual_scale), 0)
        sizes, distances = jnp.maximum(point.sizes, dominant), problem.bound_distances(point.x)
        largest_terms = jacobian.term_sizes(jnp.where(distances > 0, sizes, 0))

        holds = misfits <= 4 * largest(eps**0.75, xtol) * terms
        holds |= misfits <= least_fraction(eps) * largest_terms
        roughly_holds = misfits <= 4 * (largest(eps**0.5, xtol) * terms + eps * largest_terms)
        if problem.settings.complementary:
            # A row may only say that some unknowns aren't quite on their bounds.
            is_near = distances <= 4 * eps * sizes
            gaps = jacobian.term_sizes(jnp.where(is_near, distances, 0))
            holds |= roughly_holds & (is_near | (misfits <= 2 * gaps))
        weighted = (terms + misfits) * problem.row_weights
        gradient = jacobian.vjp(safe_divide(value, size))
        return cls(
            norm=size,
            grad_norm=size * norm(jnp.where(problem.active_set(point) == 0, gradient, 0)),
            at_rounding=jnp.all(misfits <= 2 * eps * terms),
            hold=jnp.all(holds),
            roughly_hold=jnp.all(roughly_holds),
            outweighed=jnp.any(~holds & (_OUTWEIGHED * weighted < jnp.max(weighted))),
        )


class Root(NamedTuple):
    """It remembers whether the solve has behaved as it would near a root.

    Small misfits alone prove nothing: (x - 10⁹)² + 1 is tiny beside its terms. The methods are
    those of `Minimum` in `fits.py`.
    """

    weights: RowWeights | None
    largest_terms: Scalar  # of ‖F‖ + Σ cⱼ·|xⱼ|, under these weights
    converging: Flag  # whether the last undamped step was short, and would have removed F
    arrived: Flag  # whether it has stopped like that or at rounding level, under any weights

    def evaluate(
        self, problem: Problem, old: Point, x: Array, begins: Array
    ) -> tuple[Problem, Point, "Root", Array]:
        value, jacobian = problem.solver.jacobian(problem.unweighted, x)
        weights, restarts = self.weights, begins
        if weights is not None:
            weights = weights.for_step(problem, x, value, jacobian, begins)
            problem, restarts = problem.weighted(weights.values), weights.renew
        trial = problem.evaluate(x, old, begins)
        has_underflowed = _has_underflowed(problem, old, trial) & ~restarts
        trial = replace(
            trial,
            norm=jnp.where(has_underflowed, jnp.inf, trial.norm),
            misfits=Misfits.at(problem, trial, value, jacobian),
        )
        return (
            problem,
            trial,
            self._replace(weights=weights, arrived=self.arrived & ~begins),
            restarts,
        )

    def test(self, progress: Progress) -> tuple[Array, "Root", Any]:
        limits, misfits, new = progress.limits, progress.point.misfits, self._after(progress)
        weights, stopped = self.weights, progress.step_test_met
        may_reweight = jnp.bool_(False) if weights is None else weights.may_help(misfits.outweighed)
        hold = misfits.hold | (misfits.roughly_hold & ~may_reweight)
        solved = stopped & new.arrived & hold & limits.has_relative_tests
        no_root = stopped & ~may_reweight & (progress.has_converged | _is_stationary(progress))
        no_root &= ~progress.proposal.unfinished
        is_minimum = (progress.steps > 0) & (progress.proposal.predicted < _GAIN_NEAR_MINIMUM)
        solved |= progress.gradient_test_met & (progress.norm <= limits.gtol)
        no_root |= progress.gradient_test_met & is_minimum
        status = progress.status(solved, no_root, goes_on=may_reweight)
        if weights is None:
            return status, new, False
        weights = weights.for_next_step(progress, misfits.outweighed)
        return status, new._replace(weights=weights), weights.renew

    def _after(self, progress: Progress) -> "Root":
        point, proposal, eps = progress.point, progress.proposal, progress.problem.eps
        terms = point.norm * (1 + point.residual_scale)
        terms = jnp.where(
            progress.restarted | (terms > self.largest_terms), terms, self.largest_terms
        )
        is_short = progress.step_is_within(largest(progress.limits.xtol, eps**0.5))
        converging = jnp.where(
            proposal.undamped,
            is_short & (proposal.predicted > _GAIN_NEAR_ROOT),
            self.converging & ~progress.restarted,
        )
        # If an unfinished step leaves most of F, that may be the smooth part, which CG finds last.
        is_rounding = point.norm <= _RESIDUAL_ROUNDING * eps * terms
        is_rounding &= ~proposal.unfinished | (proposal.predicted > _GAIN_NEAR_ROOT)
        is_rounding |= point.misfits.at_rounding
        arrives = progress.step_test_met & (converging | is_rounding)
        return Root(self.weights, terms, converging, self.arrived | arrives)


def _is_stationary(progress: Progress) -> Array:
    """Whether each free column is orthogonal to F, or has vanished."""
    problem, point = progress.problem, progress.point
    part_left = safe_divide(point.column_norms, progress.path.column_norms)
    part_left = jnp.minimum(jnp.maximum(part_left, problem.term_sizes(point)), 1)
    is_small = jnp.abs(point.scaled_gradient) * part_left <= progress.cosine_tolerance
    return jnp.all(is_small | ~problem.free(point))


def _has_underflowed(problem: Problem, old: Point, trial: Point) -> Array:
    """Whether F has vanished together with a column. Such a trial is rejected.

    exp(-x²) has no root. A true one on the edge of a flat region is reached from outside.
    """
    has_lost_a_column = jnp.any((trial.column_norms == 0) & (old.column_norms > 0))
    return (trial.norm == 0) & has_lost_a_column & ~problem.lands_on_bound(old.x, trial.x)
