"""Steps along a kink of the cost, such as `abs`, `where` and `interp` make.

There the gradient jumps, and every step that one side's gradient suggests is refused. So the
tangent planes met near the point are kept, and the step heeds them all, as in a proximal bundle
method. If it then predicts no gain, no direction goes down. The foot of x² + 1, where the column
vanishes and turns round, is found in the same way.
"""

import itertools
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._linear.arithmetic import nonzero_or_one, safe_divide
from .._linear.model import Point
from .._tracing.control import rarely, select
from .problem import Problem, Step

# The planes of trials within this scaled distance are kept, and once there is one, of those
# this many times further.
_RADIUS, _WIDENING = 1e-4, 100
DAMPING_AT_KINK = 2 / _RADIUS  # After a step along a kink, a short trial finds its other side.
# With the point's own, these many planes can balance at three kinks at once.
_KEPT = 3
_MOST_SAMPLES = 50
_MOST_SWEEPS = 50
_PAIRS = np.array([a - b for a, b in itertools.combinations(np.eye(_KEPT + 1), 2)])


class Bundle(NamedTuple):
    """Tangent planes of ‖F‖, newest first."""

    slopes: Array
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
        radius = _RADIUS + 256 * problem.eps * point.residual_scale
        radii = jnp.sum(jnp.abs(point.scaled(trial.x - point.x))) / radius
        near = trial.finite & (radii <= jnp.where(self.samples > 0, _WIDENING, 1))

        def sampled() -> Bundle:
            move = trial.x - point.x
            step, far_side = point.scaled(move), point.slopes_at(trial)
            smooth = 10 * jnp.sum(jnp.abs(step)) + 16 * problem.eps * point.residual_scale
            new = (jnp.max(jnp.abs(far_side - point.scaled_gradient)) > smooth) & (
                self.samples < _MOST_SAMPLES
            )
            # Where a column is tiny, a short step of the model is a long one of x.
            new &= jnp.all(jnp.abs(move) <= 0.01 * jnp.maximum(problem.sizes, jnp.abs(problem.x0)))
            new &= accepted | (jnp.sum(far_side * step) > 0)
            left = select(accepted, point, trial)
            slope, here = (
                left.scaled_gradient * left.column_norms,
                jnp.where(accepted, trial.x, point.x),
            )
            heights = self.heights + self.slopes @ (here - point.x)
            longer = Bundle(
                jnp.concatenate([slope[None], self.slopes[:-1]]),
                jnp.concatenate([(left.norm + slope @ (here - left.x))[None], heights[:-1]]),
                self.samples + 1,
            )
            return select(new, longer, self._replace(heights=heights))

        kept = self._replace(samples=jnp.where(accepted & ~near, 0, self.samples))
        bundle = rarely(near & (~accepted | (self.samples > 0)), sampled, kept)
        return bundle, jnp.where(radii > 1, 2 * radii, jnp.inf)

    def step(self, problem: Problem, point: Point, step: Step) -> tuple[Array, Array]:
        """Where the step leads if it heeds every plane, and what it predicts."""
        held = np.arange(_KEPT, dtype=point.x.dtype) < self.samples
        others = jnp.where(
            held[:, None],
            safe_divide(self.slopes, point.column_norms[None]),
            point.scaled_gradient[None],
        )
        slopes = jnp.concatenate([point.scaled_gradient[None], others])
        rounding = 4 * problem.eps * (1 + point.residual_scale)
        gaps = jnp.abs(1 - safe_divide(self.heights, point.norm)) - rounding
        gaps = jnp.pad(jnp.where(held & (gaps > 0), gaps, 0), (1, 0))
        resolve = partial(problem.resolve, point, step)
        # Neither `checkify` nor an explicit mesh can follow an iteration under `vmap`.
        is_loop = problem.solver.iterative
        steps, _ = lax.map(resolve, slopes) if is_loop else jax.vmap(resolve)(slopes)
        shares = _balance(-jnp.inner(slopes, steps), gaps)
        scaled = shares @ steps
        predicted = jnp.sum(scaled * (step.damping * scaled - shares @ slopes)) + 2 * shares @ gaps
        balanced = step.undamped & (predicted <= 4 * rounding + problem.eps**0.75)
        x = problem.project(point.x + point.unscaled(jnp.where(balanced, 0, scaled)))
        return x, jnp.where(balanced, 0, predicted)


def _balance(gram: Array, gaps: Array) -> Array:
    """The convex weights that minimise ½·w·gram·w + w·gaps, by trades between two at a time."""

    def trade(weights: Array, pair: Array) -> tuple[Array, None]:
        turn = gram @ pair
        amount = -(turn @ weights + pair @ gaps) / nonzero_or_one(turn @ pair)
        least, most = -jnp.maximum(pair, 0) @ weights, jnp.maximum(-pair, 0) @ weights
        return weights + jnp.clip(amount, least, most) * pair, None

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, weights, _ = carry
        traded = lax.scan(trade, weights, jnp.asarray(_PAIRS.astype(gram.dtype)))[0]
        return count + 1, traded, jnp.any(traded != weights)

    start = (jnp.int32(0), jnp.eye(1, len(gram), dtype=gram.dtype)[0], jnp.bool_(True))
    return lax.while_loop(lambda carry: carry[2] & (carry[0] < _MOST_SWEEPS), sweep, start)[1]
