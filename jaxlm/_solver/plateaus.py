"""Telling a minimum from a plateau, or from the far end of a valley.

All three have no gradient. But on a plateau the model has stopped depending on an unknown, and in
a valley an unknown has grown while the cost stood still. An unknown that never mattered, or that
only repeats another, is neither.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array

from .._tracing.control import rarely, unsaturated
from .path import REAL_GAIN, Path
from .problem import Point
from .progress import Progress

# An unknown has diverged if it grew by the first factor, where rounding hides any real gain; or by
# the second, where J is singular.
DRIFTED, _DIVERGED = 1.5, 2
# A slope this far below what it would be without saturation has been lost to it.
_SATURATED = 1e-4
# Among many unknowns a few are often best at infinity, as a bundle adjustment's distant points are.
# They don't fail the rest if they are at most this part of all, and of the terms of F.
_MANY, _MINOR = 100, 0.1
# Such an unknown has grown by this factor, and its column has shrunk by it. No step is ever
# negligible, so the solve stops when the cost has been level to rounding for this many.
_DISTANT, _LEVEL_STEPS = 100, 20


def is_plateau_or_valley(progress: Progress) -> Array:
    """Whether a stationary point is no minimum. A perfect fit always is one."""
    problem, point = progress.problem, progress.point
    is_imperfect = problem.eps**0.8 * point.residual_scale < 1
    is_plateau = jnp.where(point.is_flat, _is_constant(progress), _has_lost_a_column(progress))
    found = _is_valley(progress) | is_plateau
    if problem.settings.saturates:
        idle = _idle_unknowns(progress)
        is_suspect = ~found & (jnp.any(idle) | ~progress.path.regular)
        found = rarely(is_suspect, lambda: _is_saturated(progress, idle), found)
    return is_imperfect & found


def only_distant_unknowns_move(path: Path, point: Point) -> Array | bool:
    if len(point.sizes) < _MANY:
        return False
    distant = path.has_grown(point, _DISTANT) & (_DISTANT * point.column_norms < path.column_norms)
    return jnp.any(distant) & (path.level_steps >= _LEVEL_STEPS)


def _is_valley(progress: Progress) -> Array:
    """Whether free unknowns have grown while the cost stood still, with nothing to stop them."""
    problem, point, path = progress.problem, progress.point, progress.path
    terms = problem.term_sizes(point)
    # Large terms that cancel may also end a valley, by hiding its slope in their rounding.
    cancels = (problem.cost_rounding(point) > REAL_GAIN) & (terms > 1)
    diverged = path.has_grown(point, DRIFTED) & cancels
    diverged |= path.has_grown(point, _DIVERGED) & ~path.regular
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
    narrow &= problem.free(point) & ~progress.path.regular
    count = jnp.sum(narrow, dtype=point.x.dtype)
    return jnp.any(faded) | (count > jnp.max(jnp.where(narrow, real.rows, 0)))
