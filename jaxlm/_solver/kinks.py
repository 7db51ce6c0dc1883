"""Steps along a kink of the cost, such as `abs`, `where` and `interp` make.

There the gradient jumps, and every step that one side's gradient suggests is rejected. So the
tangent planes met near the point are kept, as in a proximal bundle method. With ĝₖ the scaled
gradient of plane k, αₖ how far it passes from the point, and H = ĴᵀĴ + damping, the step is

    e = argmin  maxₖ(ĝₖ·e - αₖ) + ½·e·H·e  =  -H⁻¹·Σ wₖ·ĝₖ,

where the convex weights w minimise ½·Σ wₖ·wₗ·ĝₖ·H⁻¹·ĝₗ + Σ wₖ·αₖ. If that step predicts no fall, no
direction goes down. The minimum of x² + 1, where the column vanishes and changes sign, is found in
the same way.
"""

import itertools
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._linear.arithmetic import nonzero_or_one, safe_divide
from .._tracing.control import rarely, select
from .problem import Point, Problem
from .subproblem import Step, predicted_reduction, solve_again

# The planes of trials within this scaled distance are kept, and once there is one, of those
# this many times further.
_RADIUS, _WIDENING = 1e-4, 100
DAMPING_AFTER_KINK = 2 / _RADIUS  # After a step along a kink, a short trial finds its other side.
# A smooth ĝ changes by less than this many times the scaled length of a step.
_STEEPEST_SMOOTH = 10
# Where a column is tiny, a short scaled step is a long one of x.
_NEAR = 0.01  # the fraction of each unknown by which a near trial may differ
# With the point's own, these many planes can balance at three kinks at once.
_KEPT = 3
_MOST_SAMPLES = _MOST_SWEEPS = 50
# Weight moves from one plane to another, or from two to the other two. The gradients around two
# kinks form a parallelogram, and moves between single planes can hardly exchange its diagonals.
_MOVES = [a - b for a, b in itertools.combinations(np.eye(_KEPT + 1), 2)]
_MOVES += [[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]]


class Bundle(NamedTuple):
    """Tangent planes of ‖F‖, newest first."""

    gradients: Array
    heights: Array  # at the present point
    samples: Array  # how many have been met near it

    @classmethod
    def empty(cls, x: Array) -> "Bundle":
        return cls(*(jnp.zeros(shape, x.dtype) for shape in [(_KEPT, len(x)), (_KEPT,), ()]))

    def after(
        self, problem: Problem, point: Point, trial: Point, accepted: Array
    ) -> tuple["Bundle", Array]:
        """The bundle once a trial has been judged, and the most that the damping may now rise by.

        With more, the trials could skip the lengths that reveal a kink.
        """
        radius = _RADIUS + 256 * problem.eps * point.residual_scale  # well beyond the rounding of x
        distance = jnp.sum(jnp.abs(point.scaled(trial.x - point.x))) / radius
        is_near = trial.finite & (distance <= jnp.where(self.samples > 0, _WIDENING, 1))
        sampled = partial(self._sampled, problem, point, trial, accepted)
        usual = self._replace(samples=jnp.where(accepted & ~is_near, 0, self.samples))
        bundle = rarely(is_near & (~accepted | (self.samples > 0)), sampled, usual)
        return bundle, jnp.where(distance > 1, 2 * distance, jnp.inf)

    def redirected(self, problem: Problem, point: Point, step: Step) -> tuple[Array, Array]:
        """Where a step leads if it heeds every plane, and what it predicts."""
        heeded = partial(self._step, problem, point, step)
        return rarely(self.samples > 0, heeded, (step.x, step.predicted))

    def _sampled(self, problem: Problem, point: Point, trial: Point, accepted: Array) -> "Bundle":
        """If the gradient jumps between the two, the plane of the point that is left joins it."""
        move = trial.x - point.x
        step, beyond = point.scaled(move), point.gradient_at(trial)
        smooth = _STEEPEST_SMOOTH * jnp.sum(jnp.abs(step)) + 16 * problem.eps * point.residual_scale
        is_new = jnp.max(jnp.abs(beyond - point.scaled_gradient)) > smooth
        sizes = jnp.maximum(point.sizes, problem.scale(problem.x0))
        is_new &= jnp.all(jnp.abs(move) <= _NEAR * sizes)
        is_new &= (accepted | (jnp.sum(beyond * step) > 0)) & (self.samples < _MOST_SAMPLES)

        left, here = select(accepted, point, trial), jnp.where(accepted, trial.x, point.x)
        gradient = left.scaled_gradient * left.column_norms
        height = left.norm + gradient @ (here - left.x)
        heights = self.heights + self.gradients @ (here - point.x)
        gradients = jnp.concatenate([gradient[None], self.gradients[:-1]])
        longer = Bundle(gradients, jnp.concatenate([height[None], heights[:-1]]), self.samples + 1)
        return select(is_new, longer, self._replace(heights=heights))

    def _step(self, problem: Problem, point: Point, step: Step) -> tuple[Array, Array]:
        is_kept, own = np.arange(_KEPT, dtype=point.x.dtype) < self.samples, point.scaled_gradient
        others = safe_divide(self.gradients, point.column_norms[None])
        gradients = jnp.concatenate([own[None], jnp.where(is_kept[:, None], others, own[None])])
        rounding = problem.cost_rounding(point) / 2  # of ‖F‖
        gaps = jnp.abs(1 - safe_divide(self.heights, point.norm)) - rounding  # α
        gaps = jnp.pad(jnp.where(is_kept & (gaps > 0), gaps, 0), (1, 0))

        # Neither `checkify` nor an explicit mesh could follow an iterative solver under `vmap`.
        steps, _ = lax.map(partial(solve_again, problem, point, step), gradients)
        weights = _convex_weights(-jnp.inner(gradients, steps), gaps)
        scaled = weights @ steps
        predicted = predicted_reduction(scaled, weights @ gradients, step.damping)
        predicted += 2 * weights @ gaps
        is_minimum = step.undamped & (predicted <= 4 * rounding + problem.eps**0.75)
        x = point.x + point.unscaled(jnp.where(is_minimum, 0, scaled))
        return problem.project(x), jnp.where(is_minimum, 0, predicted)


def _convex_weights(gram: Array, gaps: Array) -> Array:
    """Those that minimise ½·w·gram·w + w·gaps, by exact searches along one move at a time."""

    def search(weights: Array, move: Array) -> tuple[Array, None]:
        product = gram @ move
        curvature = jnp.maximum(product @ move, jnp.finfo(gram.dtype).eps * jnp.max(gram))
        amount = -(product @ weights + move @ gaps) / nonzero_or_one(curvature)
        room = [jnp.min(jnp.where(side, weights, 1)) for side in (move > 0, move < 0)]
        return weights + jnp.clip(amount, -room[0], room[1]) * move, None

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, weights, _ = carry
        new = lax.scan(search, weights, jnp.asarray(np.array(_MOVES, gram.dtype)))[0]
        return count + 1, new, jnp.any(new != weights)

    start = (jnp.int32(0), jnp.eye(1, len(gram), dtype=gram.dtype)[0], jnp.bool_(True))
    return lax.while_loop(lambda carry: carry[2] & (carry[0] < _MOST_SWEEPS), sweep, start)[1]
