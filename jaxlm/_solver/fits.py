"""When a fit has ended: at a stationary point that is neither a plateau nor an endless valley.

On a plateau the model has stopped depending on an unknown, and in a valley an unknown has grown
while the cost stood still. An unknown that never mattered, or only repeats another, is neither.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._tracing.control import rarely, unsaturated
from .path import SIGNIFICANT_FALL, Path
from .problem import Point, Problem
from .progress import Evaluation, Progress
from .settings import largest

_RESIDUAL_ROUNDING = 64  # of F, in eps of its terms
_DRIFTED = 1.5  # the growth of an unknown that has diverged, where rounding hides any fall of ‖F‖
_DIVERGED = 2  # the same, where J is singular
# A slope this far below what it would be without saturation has been lost to it.
_SATURATED = 1e-4
# Among many unknowns a few are often best at infinity, as a bundle adjustment's distant points are.
# They don't fail the rest if they are at most this fraction of all, and of the terms of F.
_MANY, _MINOR = 100, 0.1
# Such an unknown has grown by this factor, and its column has shrunk by it. No step is ever
# negligible, so the solve stops when the cost has been level for this many.
_DISTANT, _LEVEL_STEPS = 100, 10


class Minimum(NamedTuple):
    """It remembers nothing. `Root` in `roots.py` has the same methods."""

    def evaluate(self, problem: Problem, old: Point, x: Array, begins: Array) -> Evaluation:
        return problem, problem.evaluate(x, old, begins, begins), self, begins

    def test(self, progress: Progress) -> tuple[Array, "Minimum", Any]:
        """The status, the criterion, and whether the next trial is to be the present point."""
        return progress.status(_is_minimum(progress)), self, False


def _is_minimum(progress: Progress) -> Array:
    point, path = progress.point, progress.path
    # The usual end: Gauss-Newton has converged where J has full rank, and no unknown is drifting.
    has_full_rank = progress.proposal.full_rank & jnp.all(point.column_norms > 0)
    is_plain = has_full_rank & ~jnp.any(path.has_grown(point, _DRIFTED))
    solved = (progress.has_converged & is_plain) | progress.is_below_rounding
    has_stopped = progress.step_test_met | _only_distant_unknowns_move(path, point)
    has_stopped &= progress.limits.has_relative_tests

    def examine() -> Array:
        stationary = has_stopped & (progress.has_converged | _is_stationary(progress))
        stationary |= progress.gradient_test_met
        return rarely(stationary, lambda: ~_is_plateau_or_valley(progress), jnp.bool_(False))

    return rarely((has_stopped | progress.gradient_test_met) & ~solved, examine, solved)


def _is_stationary(progress: Progress) -> Array:
    """Whether each free column is orthogonal to F, as far as the errors in F and J can show."""
    problem, point, path = progress.problem, progress.point, progress.path
    precision = largest(_RESIDUAL_ROUNDING * problem.eps, progress.limits.xtol)
    rounding = precision * point.residual_scale
    tolerance = jnp.maximum(jnp.maximum(rounding, path.noise), progress.cosine_tolerance)
    # The column of p in p² keeps its angle to F while it vanishes together with p.
    small = problem.eps**0.25
    vanishes = problem.scale(point.x) < small * point.sizes
    vanishes &= point.column_norms < small * path.column_norms
    vanishes &= problem.term_sizes(point) < progress.cosine_tolerance**2
    return jnp.all((jnp.abs(point.scaled_gradient) <= tolerance) | vanishes | ~problem.free(point))


def _is_plateau_or_valley(progress: Progress) -> Array:
    """Whether a stationary point is no minimum. A perfect fit always is one."""
    problem, point = progress.problem, progress.point
    is_imperfect = problem.eps**0.8 * point.residual_scale < 1
    is_plateau = jnp.where(point.is_flat, _is_constant(progress), _has_lost_a_column(progress))
    found = _is_valley(progress) | is_plateau
    if problem.settings.saturates:
        idle = _idle_unknowns(progress)
        is_suspect = ~found & (jnp.any(idle) | ~progress.path.full_rank)
        found = rarely(is_suspect, lambda: _is_saturated(progress, idle), found)
    return is_imperfect & found


def _only_distant_unknowns_move(path: Path, point: Point) -> Array | bool:
    if len(point.sizes) < _MANY:
        return False
    distant = path.has_grown(point, _DISTANT) & (_DISTANT * point.column_norms < path.column_norms)
    return jnp.any(distant) & (path.level_steps >= _LEVEL_STEPS)


def _is_valley(progress: Progress) -> Array:
    """Whether free unknowns have grown while the cost stood still, with nothing to stop them."""
    problem, point, path = progress.problem, progress.point, progress.path
    terms = problem.term_sizes(point)
    # Large terms that cancel may also end a valley, by hiding its slope in their rounding.
    cancels = (problem.cost_rounding(point) > SIGNIFICANT_FALL) & (terms > 1)
    diverged = path.has_grown(point, _DRIFTED) & cancels
    diverged |= path.has_grown(point, _DIVERGED) & ~path.full_rank
    return are_significant(progress, diverged & problem.free(point))


def are_significant(progress: Progress, diverged: Array) -> Array:
    """Whether these unknowns are more than the few that a large problem may lose to infinity."""
    if len(diverged) < _MANY:
        return jnp.any(diverged)
    terms = progress.problem.term_sizes(progress.point)
    are_many = jnp.sum(diverged) > int(_MINOR * len(terms))
    return are_many | (jnp.sum(jnp.where(diverged, terms, 0)) > _MINOR * jnp.sum(terms))


def _is_constant(progress: Progress) -> Array:
    """Where J is zero: whether some unknown may move, and the last move didn't raise the cost."""
    bounds = progress.problem.bounds
    may_move = bounds is None or jnp.any(bounds[0] < bounds[1])
    return may_move & ~(progress.trial.norm > progress.point.norm)


def _has_lost_a_column(progress: Progress) -> Array:
    """Whether a column has become zero, for no good reason.

    That of p in p² vanishes with p. And an unknown on its bound may rightly switch others off.
    """
    point = progress.point
    lost = (point.column_norms == 0) & (progress.path.column_norms > 0) & (point.x != 0)
    return jnp.any(lost) & jnp.all(progress.problem.bound_distances(point.x) > 0)


def _idle_unknowns(progress: Progress) -> Array:
    """Those that may move, but would change F by under √eps of itself if they were doubled."""
    problem, point = progress.problem, progress.point
    idle = (point.column_norms == 0) | (point.scaled(point.sizes) <= problem.eps**0.5)
    return idle if problem.bounds is None else idle & (problem.bounds[0] < problem.bounds[1])


def _is_saturated(progress: Progress, idle: Array) -> Array:
    """Compare J with what it would be if no exponential underflowed and no sigmoid went flat."""
    problem, point = progress.problem, progress.point
    reach = partial(problem.solver.reach, problem.residual)
    real, possible = reach(point.x), unsaturated(reach)(point.x)
    faded = idle & (point.column_norms < _SATURATED * possible.total)
    # A peak that has narrowed onto fewer points than it has parameters.
    narrow = (real.rows < len(point.x)) & (2 * real.rows < possible.rows)
    narrow &= problem.free(point) & ~progress.path.full_rank
    count = jnp.sum(narrow, dtype=point.x.dtype)
    return jnp.any(faded) | (count > jnp.max(jnp.where(narrow, real.rows, 0)))
