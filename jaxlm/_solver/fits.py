"""The goal of least squares: a stationary point that is neither a plateau nor an endless valley."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._tracing.control import rarely
from .limits import largest
from .plateaus import DRIFTED, is_plateau_or_valley, only_distant_unknowns_move
from .problem import Point, Problem
from .progress import Progress

_RESIDUAL_ROUNDING = 64  # of F, in eps of its terms


class Minimum(NamedTuple):
    """It remembers nothing. `Root` in `roots.py` has the same methods."""

    def evaluate(
        self, problem: Problem, old: Point, x: Array, begins: Array
    ) -> tuple[Problem, Point, "Minimum", Array]:
        """The problem, the point at x, the goal, and whether the method is to restart."""
        return problem, problem.evaluate(x, old, begins), self, begins

    def test(self, progress: Progress) -> tuple[Array, "Minimum", Any]:
        """The status, the goal, and whether the next trial is to be the present point."""
        return progress.status(_is_minimum(progress)), self, False


def _is_minimum(progress: Progress) -> Array:
    point, path = progress.point, progress.path
    # The usual end: Gauss-Newton has converged where J has full rank, and no unknown is drifting.
    has_full_rank = progress.proposal.regular & jnp.all(point.column_norms > 0)
    is_plain = has_full_rank & ~jnp.any(path.has_grown(point, DRIFTED))
    solved = (progress.has_converged & is_plain) | progress.is_below_rounding
    has_stopped = progress.step_test_met | only_distant_unknowns_move(path, point)
    has_stopped &= progress.limits.has_relative_tests

    def examine() -> Array:
        stationary = has_stopped & (progress.has_converged | _is_stationary(progress))
        return rarely(
            stationary | progress.gradient_test_met,
            lambda: ~is_plateau_or_valley(progress),
            jnp.bool_(False),
        )

    return rarely((has_stopped | progress.gradient_test_met) & ~solved, examine, solved)


def _is_stationary(progress: Progress) -> Array:
    """Whether each free column is orthogonal to F, as far as the errors in F and J can show."""
    problem, point, path = progress.problem, progress.point, progress.path
    rounding = (
        largest(_RESIDUAL_ROUNDING * problem.eps, progress.limits.xtol) * point.residual_scale
    )
    tolerance = jnp.maximum(jnp.maximum(rounding, path.noise), progress.cosine_tolerance)
    # The column of p in p² keeps its angle to F while it vanishes together with p.
    small = problem.eps**0.25
    vanishes = problem.scale(point.x) < small * point.sizes
    vanishes &= point.column_norms < small * path.column_norms
    vanishes &= problem.term_sizes(point) < progress.cosine_tolerance**2
    return jnp.all((jnp.abs(point.scaled_gradient) <= tolerance) | vanishes | ~problem.free(point))
