"""Judging each equation beside its own terms, and weighing them so that none is drowned.

An equation is drowned when the rounding of the others hides it. The solve then goes on from where
it is, with new weights.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import norm, over
from .._linear.model import Point
from .._linear.problem import Problem
from .._linear.rows import Rows
from .._tracing.control import rarely
from .settings import Settings

# An equation that weighs this many times less than the heaviest is worth weighing again.
_DROWNED = 100
# Each new set of weights resolves terms about eps times smaller than the last could.
_MOST_RETRIES = 4
# A solve that is still going at this step, or at twice or four times it and so on, may be slow
# because the weights of its start no longer fit.
_FIRST_REVIEW = 16


class Weights(NamedTuple):
    values: Array
    retries: Array  # how often they were renewed at rest
    renew: Array  # whether the next step weighs again
    at_rest: Array  # whether it does so because the solve came to rest

    def for_step(self, settings: Settings, rows: Rows, first: Array) -> "Weights":
        ones, at_rest = jnp.ones_like(self.values), ~first & self.at_rest
        old = jnp.where(first, ones, self.values)

        def weigh() -> Array:
            sizes = rows.terms(jnp.abs(rows.x)) + jnp.abs(rows.value)
            own = jnp.where(sizes > 0, over(ones, sizes), old)
            return jnp.where(at_rest, own, rows.levelling()) if settings.levels_rows else own

        values = rarely(jnp.where(first, settings.levels_rows, self.renew), weigh, old)
        retries = jnp.where(first, 0, self.retries + at_rest.astype(self.retries.dtype))
        return Weights(values, retries, first | self.renew, at_rest)

    def may_retry(self, standing: "Standing") -> Array:
        return standing.drowned & (self.retries < _MOST_RETRIES)

    def for_next_step(
        self, settings: Settings, standing: "Standing", steps: Array, retries: Array
    ) -> "Weights":
        due = (steps >= _FIRST_REVIEW) & (steps & (steps - 1) == 0)
        due &= standing.drowned & (self.retries == 0) & settings.levels_rows
        return self._replace(renew=retries | due, at_rest=retries)


class Standing(NamedTuple):
    """How the equations stand at a point."""

    norm: Array  # unweighted, like `slope`
    slope: Array  # the norm of the projected gradient
    hold: Array  # whether each is within the tolerance of its terms
    roughly: Array  # whether each may be rounding error
    drowned: Array  # whether one that doesn't hold weighs too little


def standing(
    problem: Problem,
    settings: Settings,
    rows: Rows,
    point: Point,
    weights: Weights | None,
    largest: Array,
) -> Standing:
    """`largest` is the largest size that each unknown has had."""
    eps, misfit, size = problem.eps, jnp.abs(rows.value), norm(rows.value)
    terms = rows.terms(jnp.abs(point.x))
    holds = misfit <= 4 * max(eps**0.75, settings.xtol) * terms

    # Terms that J doesn't show, as in exp(x) - 1 near 0, and those that cancel in J at a multiple
    # root, are allowed for by the sizes that the unknowns had, or that other rows' rounding hides.
    hidden = jnp.where(point.columns > 0, point.unscaled(point.magnitude), 0)
    sizes, gaps = jnp.maximum(largest, hidden), problem.gaps(point.x)
    past = rows.terms(jnp.where(gaps > 0, sizes, 0))
    roughly = misfit <= 4 * (max(eps**0.5, settings.xtol) * terms + eps * past)
    holds |= misfit <= problem.least_fraction * past
    if settings.complementary:  # Such a row may only say how far its unknown is from a bound.
        holds |= roughly & (gaps <= 4 * eps * sizes)

    weight = (terms + misfit) * (1 if weights is None else weights.values)
    drowned = jnp.any(~holds & (_DROWNED * weight < jnp.max(weight)))
    slope = size * norm(jnp.where(problem.held(point) == 0, rows.pull(over(rows.value, size)), 0))
    return Standing(size, slope, jnp.all(holds), jnp.all(roughly), drowned)


def unless_underflowed(problem: Problem, point: Point, trial: Point, restarts: Array) -> Point:
    """A trial whose residual vanished together with a slope counts as not finite.

    exp(-x²) has no root. A true one on the edge of a flat region is reached from outside.
    """
    flat = jnp.any((trial.columns == 0) & (point.columns > 0))
    false = (trial.norm == 0) & flat & ~restarts & ~problem.lands_on_bound(point.x, trial.x)
    return trial._replace(norm=jnp.where(false, jnp.inf, trial.norm))
