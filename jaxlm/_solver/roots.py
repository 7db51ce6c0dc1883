"""Whether a point is a root: each equation is judged beside its own terms."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import norm, safe_divide
from .._linear.model import Point
from .problem import Problem
from .rows import Rows
from .settings import Settings
from .stopping import Progress
from .weights import Weights

# An equation that weighs this many times less than the heaviest is worth weighing again.
_OUTWEIGHED = 100
# A residual within this many eps of the largest terms that it has had is rounding error.
_ROUNDING = 256


class Misfits(NamedTuple):
    """How far the equations are from holding at a point."""

    norm: Array  # unweighted, like the next
    grad_norm: Array  # of the projected gradient
    hold: Array  # whether each is within the tolerance of its terms
    at_rounding: Array  # whether each is within the rounding of its terms, so no step can help
    roughly_hold: Array  # whether each may be rounding error
    outweighed: Array  # whether one that doesn't hold weighs too little

    @classmethod
    def at(cls, problem: Problem, settings: Settings, rows: Rows, point: Point) -> "Misfits":
        eps, misfit, size = problem.eps, jnp.abs(rows.value), norm(rows.value)
        terms = rows.terms(jnp.abs(point.x))
        holds = misfit <= 4 * max(eps**0.75, settings.limits.xtol) * terms

        # Terms that J doesn't show, as in exp(x) - 1 near 0, and those that cancel in J at a
        # multiple root, are allowed for by the sizes that the unknowns had, or that the rounding of
        # other rows hides.
        hidden = jnp.where(point.column_norms > 0, point.unscaled(point.residual_scale), 0)
        sizes, gaps = jnp.maximum(problem.sizes, hidden), problem.gaps(point.x)
        past = rows.terms(jnp.where(gaps > 0, sizes, 0))
        roughly = misfit <= 4 * (max(eps**0.5, settings.limits.xtol) * terms + eps * past)
        holds |= misfit <= problem.least_fraction * past
        if settings.complementary:  # Such a row may only say how far its unknown is from a bound.
            holds |= roughly & (gaps <= 4 * eps * sizes)

        weight = (terms + misfit) * problem.row_weights
        outweighed = jnp.any(~holds & (_OUTWEIGHED * weight < jnp.max(weight)))
        gradient = jnp.where(problem.held(point) == 0, rows.vjp(safe_divide(rows.value, size)), 0)
        at_rounding = jnp.all(misfit <= 2 * eps * terms) & (not problem.solver.iterative)
        return cls(
            size, size * norm(gradient), jnp.all(holds), at_rounding, jnp.all(roughly), outweighed
        )


class Approach(NamedTuple):
    """Whether the solve behaves as it would near a root.

    Small misfits alone prove nothing: (x - 10⁹)² + 1 is tiny beside its terms.
    """

    terms: Array  # the largest size of the terms of F
    converging: Array  # whether the last undamped step was short, and would have removed F
    arrived: Array  # whether it has come to rest like that or at rounding level, under any weights

    def after(self, progress: Progress, begins: Array, restarts: Array) -> "Approach":
        point, proposal, eps = progress.point, progress.proposal, progress.problem.eps
        terms = point.norm * (1 + point.residual_scale)
        terms = jnp.where(restarts | (terms > self.terms), terms, self.terms)
        short = progress.is_short(max(progress.limits.xtol, eps**0.5))
        converging = jnp.where(
            proposal.undamped, short & (proposal.predicted > 0.5), self.converging & ~restarts
        )
        arrives = progress.at_rest & (converging | (point.norm <= _ROUNDING * eps * terms))
        return Approach(terms, converging, arrives | (self.arrived & ~begins))


def verdict(
    progress: Progress, misfits: Misfits, approach: Approach, weights: Weights | None
) -> tuple[Array, Weights | None]:
    """The status, and whether the next step is to have new weights."""
    limits, at_rest = progress.limits, progress.at_rest
    may_retry = jnp.bool_(False) if weights is None else weights.may_retry(misfits.outweighed)
    hold = misfits.hold | (misfits.roughly_hold & ~may_retry)
    solved = at_rest & approach.arrived & hold & limits.has_relative_tests
    no_root = at_rest & ~may_retry & (progress.has_converged | _is_stationary(progress))
    if limits.gtol:
        solved |= progress.has_small_gradient & (progress.norm <= limits.gtol)
        promises_little = (progress.steps > 0) & (progress.proposal.predicted < 0.01)
        no_root |= progress.has_small_gradient & promises_little
    status = progress.status(solved, no_root, goes_on=may_retry)
    return status, weights and weights.for_next_step(progress, misfits.outweighed)


def _is_stationary(progress: Progress) -> Array:
    """Whether each free column is orthogonal to F, or has vanished."""
    point = progress.point
    left = jnp.maximum(safe_divide(point.column_norms, progress.path.column_norms), point.terms)
    small = jnp.abs(point.scaled_gradient) * jnp.minimum(left, 1) <= progress.cosine_tolerance
    return jnp.all(small | ~progress.problem.free(point))


def unless_underflowed(problem: Problem, point: Point, trial: Point, restarts: Array) -> Point:
    """A trial whose residual vanished together with a slope counts as not finite.

    exp(-x²) has no root. A true one on the edge of a flat region is reached from outside.
    """
    flat = jnp.any((trial.column_norms == 0) & (point.column_norms > 0))
    false = (trial.norm == 0) & flat & ~restarts & ~problem.lands_on_bound(point.x, trial.x)
    return trial._replace(norm=jnp.where(false, jnp.inf, trial.norm))
