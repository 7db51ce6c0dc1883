"""What the stopping tests remember of the path."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import safe_divide
from .._linear.model import Point
from .._tracing.control import occasionally
from .method import Proposal, reduction, slopes_along
from .problem import Problem

# A real gain is a fall of ‖F‖ by this part of itself, or of its whole fall if that is less.
REAL_GAIN = 5e-3
# Where the cost contradicts the slopes, a column of J may be off by the first part. If it does so
# this many times over, F has jumped, but no more than the last part of its terms counts as noise.
# Those errors are what an adaptive integrator makes at its loosest usual tolerance.
_SLOPE_ERROR, _JUMP, _LARGEST_NOISE = 1e-2, 10, 1e-3


class Path(NamedTuple):
    column_norms: Array  # the largest norm of each column, at rejected trials too
    sizes: Array  # the largest |x|
    earlier_sizes: Array  # the same, when the cost last fell by a real gain
    first_norm: Array
    least_norm: Array  # Rounding may raise ‖F‖, and to undo that is no gain.
    marked_norm: Array  # ‖F‖ when it last fell by more than its rounding error, in all
    level_steps: Array  # since then
    regular: Array  # whether J had full rank at the last undamped step
    noise: Array  # the largest cosine that errors in F or J, seen since the cost last fell, explain

    @classmethod
    def at(cls, start: Point, proposal: Proposal) -> "Path":
        return cls(
            column_norms=start.column_norms,
            sizes=jnp.abs(start.x),
            earlier_sizes=jnp.abs(start.x),
            first_norm=start.norm,
            least_norm=start.norm,
            marked_norm=start.norm,
            level_steps=jnp.zeros_like(start.norm),
            regular=jnp.asarray(proposal.regular),
            noise=jnp.zeros_like(start.norm),
        )

    def extended(
        self,
        problem: Problem,
        old: Point,
        trial: Point,
        new: Point,
        proposal: Proposal,
        restarts: Array,
    ) -> "Path":
        """After a step from `old` to `trial` that left the solve at `new`.

        If it `restarts`, with new weights, the two can't be compared.
        """
        sizes, rounding = problem.sizes, problem.cost_rounding(old)
        gain, actual = self.least_norm * (1 - rounding / 2) - new.norm, reduction(old, trial)
        share = safe_divide(gain, REAL_GAIN * jnp.minimum(new.norm, self.first_norm - new.norm))
        share = jnp.where(self.earlier_sizes > 0, jnp.clip(share, 0, 1), 1)

        noise = jnp.where(actual > rounding, 0, self.noise)

        def measure_noise() -> Array:
            near, far = slopes_along(old, trial)
            expected = -(near + far)
            # Neither end slopes up much, as a kink's would, yet the cost didn't fall.
            contradicts = (2 * near < far) & (far < -near / 8) & (expected - 2 * actual > rounding)
            jump = jnp.where(-actual > _JUMP * expected, -actual, 0)
            terms = jnp.sum(old.scaled(sizes))
            cosine = jnp.minimum(2 * jnp.sqrt(jump), _LARGEST_NOISE * terms)
            cosine = jnp.maximum(cosine, _SLOPE_ERROR + problem.eps**0.5 * old.residual_scale)
            return jnp.maximum(noise, jnp.where(contradicts, cosine, 0))

        is_steeper = restarts | (trial.finite & (trial.column_norms > self.column_norms))
        is_level = new.norm >= self.marked_norm * (1 - rounding / 2)
        return self._replace(
            column_norms=jnp.where(is_steeper, trial.column_norms, self.column_norms),
            sizes=sizes,
            least_norm=jnp.minimum(self.least_norm, new.norm),
            marked_norm=jnp.where(is_level, self.marked_norm, new.norm),
            level_steps=jnp.where(is_level, self.level_steps + 1, 0),
            earlier_sizes=self.earlier_sizes + share * (sizes - self.earlier_sizes),
            regular=jnp.where(proposal.undamped, proposal.regular, self.regular),
            noise=occasionally(
                ~restarts & trial.finite & ~(new.norm < old.norm), measure_noise, noise
            ),
        )

    def has_grown(self, factor: float) -> Array:
        """Which unknowns have grown that much while the cost stood still."""
        return self.sizes > factor * self.earlier_sizes
