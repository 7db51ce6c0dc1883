"""When equations are solved: each must hold relative to its own terms, tᵢ = Σⱼ |Jᵢⱼ·xⱼ|."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import norm, safe_divide
from .._linear.jacobian import Jacobian
from .._linear.shapes import Count, Flag, Scalar
from .._tracing.control import occasionally, rarely
from .problem import Point, Problem
from .progress import Evaluation, Progress, least_fraction
from .settings import largest

# Each new set of weights resolves terms about eps times smaller than the last could.
_MOST_RETRIES = 4
# A solve that is still going at this step, or at twice or four times it and so on, may be slow
# because the weights of its start no longer fit.
_FIRST_REVIEW = 16
# An equation that weighs this many times less than the heaviest is worth a new weight.
_OUTWEIGHED = 100
# A residual within this many eps of the largest terms that it has had is rounding error.
_RESIDUAL_ROUNDING = 256
_MANY, _SEEN = 32, 0.3  # of `_is_smooth`
# The fraction of ‖F‖² that Newton's step removes near any root, and at most that near a minimum.
_REDUCTION_NEAR_ROOT, _REDUCTION_NEAR_MINIMUM = 0.5, 0.01
_FALL = 0.5  # While each step leaves less of ‖F‖ than this, no weights need a review.


class RowWeights(NamedTuple):
    """The default method equilibrates the rows at its start.

    If the rounding of some equations still hides another when the step test is met, any scaled
    method goes on from there with wᵢ = 1/(tᵢ + |Fᵢ|).
    """

    values: Array
    retries: Count  # how often they were renewed because the step test was met
    renew: Flag  # whether the next step renews them; or, after `for_step`, whether this one has
    is_retry: Flag  # whether that is because the step test was met

    def for_step(
        self, problem: Problem, x: Array, value: Array, jacobian: Jacobian, begins: Array
    ) -> "RowWeights":
        ones, is_retry = jnp.ones_like(self.values), ~begins & self.is_retry
        old = jnp.where(begins, ones, self.values)

        def renewed() -> Array:
            sizes, misfits = problem.scale(x), jnp.abs(value)
            terms = jacobian.term_sizes(sizes) + misfits
            relative = jnp.where(terms > 0, safe_divide(ones, terms), old)
            if not problem.settings.equilibrates:
                return relative
            return jnp.where(is_retry, relative, jacobian.equilibration(sizes, misfits))

        values = rarely(jnp.where(begins, _equilibrates(problem), self.renew), renewed, old)
        retries = jnp.where(begins, 0, self.retries + is_retry.astype(self.retries.dtype))
        return RowWeights(values, retries, begins | self.renew, is_retry)

    def may_help(self, outweighed: Array) -> Array:
        return outweighed & (self.retries < _MOST_RETRIES)

    def for_next_step(self, progress: Progress, outweighed: Array) -> "RowWeights":
        steps, is_retry = progress.steps, progress.step_test_met & self.may_help(outweighed)
        is_review = (steps >= _FIRST_REVIEW) & (steps & (steps - 1) == 0)  # a power of two
        is_review &= outweighed & (self.retries == 0) & _equilibrates(progress.problem)
        return self._replace(renew=is_retry | is_review, is_retry=is_retry)


def _equilibrates(problem: Problem) -> Array:
    """A second attempt keeps the user's own weights."""
    return problem.settings.equilibrates & jnp.logical_not(problem.is_second_attempt)


class Misfits(NamedTuple):
    """How far the unweighted equations are from holding at a point."""

    norm: Scalar
    grad_norm: Scalar  # of the projected gradient
    at_rounding: Flag  # |Fᵢ| ≤ 2·eps·tᵢ for all, so that no step can help
    hold: Flag  # |Fᵢ| ≤ 4·eps^0.75·tᵢ for all
    roughly_hold: Flag  # |Fᵢ| ≤ 4·(√eps·tᵢ + eps·Tᵢ) for all, which may be rounding error
    outweighed: Flag  # whether one that doesn't hold weighs too little

    @classmethod
    def at(
        cls, problem: Problem, point: Point, value: Array, jacobian: Jacobian, falls: Array
    ) -> "Misfits":
        size, no = norm(value), jnp.bool_(False)
        gradient = jacobian.vjp(safe_divide(value, size))
        slope = norm(jnp.where(problem.active_set(point) == 0, gradient, 0))
        far = cls(size, size * slope, no, no, no, no)
        if not (problem.solver.favours_newton and problem.solver.matrix_free):
            return far._with_terms(problem, point, value, jacobian)
        # The terms may cost more than a step. They can't matter while ‖F‖ falls, and is larger than
        # a negligible step could remove.
        tolerance = 4 * largest(16 * problem.eps, problem.limits.xtol)
        is_far = falls & (tolerance * jnp.sum(point.scaled(point.sizes)) < 1) & (size > 0)
        return occasionally(~is_far, lambda: far._with_terms(problem, point, value, jacobian), far)

    def _with_terms(
        self, problem: Problem, point: Point, value: Array, jacobian: Jacobian
    ) -> "Misfits":
        eps, xtol, misfits = problem.eps, problem.limits.xtol, jnp.abs(value)
        terms = jacobian.term_sizes(problem.scale(point.x))
        # F may have terms that J·x doesn't show, as exp(x) - 1 has near 0, and at a multiple root
        # they cancel in J. So Tᵢ = Σⱼ |Jᵢⱼ|·max(sⱼ, Σₖ cₖ·|xₖ|/cⱼ), over the unknowns that are
        # off their bounds, where sⱼ is the largest size that one has had.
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
        return self._replace(
            at_rounding=jnp.all(misfits <= 2 * eps * terms),
            hold=jnp.all(holds),
            roughly_hold=jnp.all(roughly_holds),
            outweighed=jnp.any(~holds & (_OUTWEIGHED * weighted < jnp.max(weighted))),
        )


class Root(NamedTuple):
    """It remembers whether the solve has behaved as it would near a root.

    Small misfits alone prove nothing: (x - 10⁹)² + 1 is tiny relative to its terms. The methods are
    those of `Minimum` in `fits.py`.
    """

    weights: RowWeights | None
    largest_terms: Scalar  # of ‖F‖ + Σ cⱼ·|xⱼ|, under these weights
    converging: Flag  # whether the last undamped step was short, and would have removed F
    stopped_near_root: Flag  # whether the step test was ever met then, or with F all rounding

    def evaluate(self, problem: Problem, old: Point, x: Array, begins: Array) -> Evaluation:
        value, jacobian = problem.solver.jacobian(problem.unweighted, x)
        weights, restarts = self.weights, begins
        if weights is not None:
            weights = weights.for_step(problem, x, value, jacobian, begins)
            problem, restarts = problem.weighted(weights.values), weights.renew
        trial = problem.evaluate(x, old, begins, restarts)
        has_underflowed = _has_underflowed(problem, old, trial) & ~restarts
        merit = jnp.where(has_underflowed, jnp.inf, trial.norm)
        falls = restarts | (merit < _FALL * old.norm)
        trial = replace(
            trial, norm=merit, misfits=Misfits.at(problem, trial, value, jacobian, falls)
        )
        new = self._replace(weights=weights, stopped_near_root=self.stopped_near_root & ~begins)
        return problem, trial, new, restarts

    def test(self, progress: Progress) -> tuple[Array, "Root", Any]:
        limits, misfits, new = progress.limits, progress.point.misfits, self._after(progress)
        weights, stopped = self.weights, progress.step_test_met
        may_reweight = jnp.bool_(False) if weights is None else weights.may_help(misfits.outweighed)
        hold = misfits.hold | (misfits.roughly_hold & ~may_reweight)
        solved = stopped & new.stopped_near_root & hold & limits.has_relative_tests
        no_root = stopped & ~may_reweight & (progress.has_converged | _is_stationary(progress))
        no_root &= ~progress.proposal.unfinished
        is_minimum = (progress.steps > 0) & (progress.proposal.predicted < _REDUCTION_NEAR_MINIMUM)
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
        terms = jnp.fmax(terms, jnp.where(progress.restarted, 0, self.largest_terms))
        is_short = progress.step_is_within(largest(progress.limits.xtol, eps**0.5))
        converging = is_short & (proposal.predicted > _REDUCTION_NEAR_ROOT)
        converging = jnp.where(proposal.undamped, converging, self.converging & ~progress.restarted)
        # If an unfinished step leaves most of F, that may be the smooth part, which CG finds last.
        is_rounding = point.norm <= _RESIDUAL_ROUNDING * eps * terms
        is_rounding &= ~proposal.unfinished | (proposal.predicted > _REDUCTION_NEAR_ROOT)
        is_rounding &= ~_is_smooth(progress, terms)
        is_rounding |= point.misfits.at_rounding
        arrives = progress.step_test_met & (converging | is_rounding)
        return Root(self.weights, terms, converging, self.stopped_near_root | arrives)


def _is_smooth(progress: Progress, terms: Array) -> Array:
    """Whether F is no rounding error, as J hardly sees it.

    On a fine grid the terms are huge, so a misfit that no step can remove may be small beside them.
    Rounding error has no pattern, and for a large square J it gives a ĝ of about length 1.
    """
    settings, point = progress.problem.settings, progress.point
    if settings.complementary or not _MANY < settings.size == settings.unknowns.size:
        return jnp.bool_(False)
    return (point.norm > 2 * settings.eps * terms) & (norm(point.scaled_gradient) < _SEEN)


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
