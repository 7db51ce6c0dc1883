"""What a solve remembers of its path, to tell a minimum from a plateau or the end of a valley.

All three have no gradient. But on a plateau the model has stopped depending on an unknown, and in
a valley an unknown has run off while the cost stood still. An unknown that never mattered, or that
only repeats another, is neither.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.model import Point
from .._linear.problem import Problem
from .._methods.base import Proposal
from .._tracing.control import rarely, unsaturated
from .settings import Settings

# A milestone is a point whose ‖F‖ is below this part of the last one's.
_REAL_GAIN = 0.9
# An unknown has run off if it grew by the first fraction in a crawl of that many steps since the
# last milestone, by less in a longer crawl, or by the last factor at any pace.
_GROWTH, _CRAWL, _LEAP = 4, 10, 1e8
# A slope this far below what it would be without saturation has been lost to it.
_SATURATED = 1e-4


class Path(NamedTuple):
    steepest: Array  # the largest norm of each column, at rejected trials too
    largest: Array  # the largest size of each unknown
    largest_then: Array  # the same at the last milestone
    norm_then: Array
    steps_since: Array  # beyond the shortest crawl, only those in which an unknown grew
    regular: Array  # whether J had full rank at the last undamped step
    walled: Array  # whether a trial since the last milestone wasn't finite

    def extended(
        self,
        eps: float,
        point: Point,
        trial: Point,
        proposal: Proposal,
        first: Array,
        restarts: Array,
    ) -> "Path":
        slopes, sizes = jnp.where(trial.finite, trial.columns, 0), jnp.abs(point.x)
        grows = sizes > self.largest
        largest = jnp.where(first | grows, sizes, self.largest)
        # Rounding alone can walk a redundant unknown a long way, but it promises no gain.
        crawls = (jnp.any(grows) & (proposal.predicted > 4 * eps)) | (self.steps_since < _CRAWL)
        milestone = first | (point.norm < _REAL_GAIN * self.norm_then)
        return Path(
            jnp.where(restarts | (slopes > self.steepest), slopes, self.steepest),
            largest,
            jnp.where(milestone, largest, self.largest_then),
            jnp.where(milestone, point.norm, self.norm_then),
            jnp.where(milestone, 0, self.steps_since + crawls.astype(jnp.int32)),
            jnp.where(proposal.undamped | first, proposal.regular, self.regular),
            ~milestone & (self.walled | ~trial.finite),
        )

    def is_lost(
        self, problem: Problem, settings: Settings, point: Point, trial: Point, matters: Array
    ) -> Array:
        """Whether a stationary point is on a plateau or in a valley. A perfect fit never is."""
        matters &= problem.eps**0.8 * point.magnitude < 1
        idle = (point.columns == 0) | (point.scaled(self.largest) <= problem.eps**0.5)
        if problem.bounds is not None:
            idle &= problem.bounds[0] < problem.bounds[1]
        lost = self._has_run_off(problem, point) | self._has_died(problem, point, trial, idle)
        if not settings.saturates or problem.solver._matrix_free:
            return matters & lost

        def is_saturated() -> Array:
            rows = problem.residual.rows
            real, possible = (jnp.abs(f(point.x)[:-1]) for f in (rows, unsaturated(rows)))
            faded = idle & (point.columns < _SATURATED * jnp.nansum(possible, axis=1))
            # A peak that has narrowed onto fewer points than it has parameters.
            seen, visible = _rows_reached(real), _rows_reached(possible)
            narrow = (seen < len(seen)) & (2 * seen < visible) & problem.free(point) & ~self.regular
            return jnp.any(faded) | (jnp.sum(narrow) > jnp.max(jnp.where(narrow, seen, 0)))

        suspect = matters & ~lost & (jnp.any(idle) | ~self.regular)
        return matters & rarely(suspect, is_saturated, lost)

    def _has_run_off(self, problem: Problem, point: Point) -> Array:
        steps = self.steps_since.astype(point.x.dtype)
        limit = jnp.where(steps >= _CRAWL, 1 + _GROWTH * _CRAWL / steps, _LEAP)
        grown = (jnp.abs(point.x) > limit * self.largest_then) & (self.largest_then > 0)
        return jnp.any(grown & problem.free(point)) & ~self.regular

    def _has_died(self, problem: Problem, point: Point, trial: Point, idle: Array) -> Array:
        dead = idle & (point.columns == 0)
        # A bound may rightly switch other unknowns off.
        died = jnp.any(dead & (self.steepest > 0)) & jnp.all(dead | problem.free(point))
        constant = jnp.any(dead) & jnp.all(point.columns == 0)
        return jnp.where(constant, ~(trial.norm > point.norm), died)


def _rows_reached(slopes: Array) -> Array:
    """How many residuals each unknown has a real effect on."""
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    return jnp.sum(slopes > _SATURATED * jnp.max(slopes, axis=1, keepdims=True), axis=1)
