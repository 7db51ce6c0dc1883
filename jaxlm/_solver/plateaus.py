"""Telling a minimum from a plateau, or from the far end of a valley.

All three have no gradient. But on a plateau the model has stopped depending on an unknown, and in
a valley an unknown has grown while the cost stood still. An unknown that never mattered, or that
only repeats another, is neither.
"""

import jax.numpy as jnp
from jax import Array

from .._linear.model import Point
from .._tracing.control import rarely, unsaturated
from .path import REAL_GAIN, Path
from .problem import Problem
from .settings import Settings

# An unknown has diverged if it grew by the first factor, where rounding hides any real gain; or by
# the second, where J is singular.
DRIFTED, _DIVERGED = 1.5, 2
# A slope this far below what it would be without saturation has been lost to it.
_SATURATED = 1e-4
# Among many unknowns a few are often best at infinity, as a bundle adjustment's distant points are.
# They don't fail the rest if they are at most this part of all, and of the terms of F.
_MANY, _MINOR = 100, 0.1
# Such an unknown has grown by this factor, and its column has shrunk by it. No step is ever
# negligible, so the solve rests when the cost has been level to rounding for this many.
_DISTANT, _LEVEL_STEPS = 100, 20


def is_level_with_distant_unknowns(path: Path, point: Point) -> Array | bool:
    if len(point.x) < _MANY:
        return False
    distant = path.has_grown(_DISTANT) & (_DISTANT * point.column_norms < path.column_norms)
    return jnp.any(distant) & (path.level_steps >= _LEVEL_STEPS)


def is_plateau_or_valley(
    problem: Problem, settings: Settings, path: Path, point: Point, trial: Point
) -> Array:
    """Whether a stationary point is no minimum. A perfect fit always is one."""
    free, imperfect = problem.free(point), problem.eps**0.8 * point.residual_scale < 1
    # Large terms that cancel may also end a valley, by hiding its slope in their rounding.
    cancels = (problem.cost_rounding(point) > REAL_GAIN) & (point.terms > 1)
    grown = (path.has_grown(DRIFTED) & cancels) | (path.has_grown(_DIVERGED) & ~path.regular)
    diverged = jnp.any(free & grown)
    if len(free) >= _MANY:
        are_many = jnp.sum(free & grown) > int(_MINOR * len(free))
        terms = jnp.sum(jnp.where(free & grown, point.terms, 0))
        diverged &= are_many | (terms > _MINOR * jnp.sum(point.terms))
    # The column of p in p² vanishes with p. And a bound may rightly switch other unknowns off.
    vanished = (point.column_norms == 0) & (path.column_norms > 0) & (point.x != 0)
    switched_off = jnp.any(vanished) & jnp.all(problem.gaps(point.x) > 0)
    found = diverged | jnp.where(point.is_flat, _is_constant(problem, point, trial), switched_off)
    if not settings.saturates or problem.solver.matrix_free:
        return imperfect & found

    idle = (point.column_norms == 0) | (point.scaled(path.sizes) <= problem.eps**0.5)
    if problem.bounds is not None:
        idle &= problem.bounds[0] < problem.bounds[1]

    def is_saturated() -> Array:
        rows = problem.residual.rows
        real, possible = (jnp.abs(f(point.x)[:-1]) for f in (rows, unsaturated(rows)))
        faded = idle & (point.column_norms < _SATURATED * jnp.nansum(possible, axis=1))
        # A peak that has narrowed onto fewer points than it has parameters.
        seen, visible = _rows_reached(real), _rows_reached(possible)
        narrow = (seen < len(seen)) & (2 * seen < visible) & free & ~path.regular
        return jnp.any(faded) | (jnp.sum(narrow) > jnp.max(jnp.where(narrow, seen, 0)))

    return imperfect & rarely(~found & (jnp.any(idle) | ~path.regular), is_saturated, found)


def _is_constant(problem: Problem, point: Point, trial: Point) -> Array:
    """Where J is zero: whether some unknown may move, and the last move didn't raise the cost."""
    may_move = problem.bounds is None or jnp.any(problem.bounds[0] < problem.bounds[1])
    return may_move & ~(trial.norm > point.norm)


def _rows_reached(slopes: Array) -> Array:
    """How many residuals each unknown has a real effect on."""
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    return jnp.sum(slopes > _SATURATED * jnp.max(slopes, axis=1, keepdims=True), axis=1)
