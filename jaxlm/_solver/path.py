"""What the stopping tests remember of the way to the present point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import safe_divide
from .._linear.shapes import Flag, Scalar, Vector
from .._tracing.control import occasionally
from .method import Proposal, reduction, slopes_along
from .problem import Point, Problem

SIGNIFICANT_FALL = 5e-3  # of ‖F‖, as a fraction of itself, or of its whole fall if that is less
_LEVEL = 1e-8  # the same, for one that is no fall. It is SciPy's `ftol`.
# These errors are what an adaptive integrator makes at its loosest usual tolerance.
_SLOPE_ERROR = 1e-2  # of a column of J, once the cost has contradicted the slopes
_JUMP = 10  # F has jumped if the cost changes by this many times what the slopes allow.
_LARGEST_NOISE = 1e-3  # as a fraction of the terms of F, and of x for the step that shows it


class Path(NamedTuple):
    column_norms: Vector  # the largest of each, at rejected trials too
    earlier_sizes: Vector  # They follow a point's `sizes`, but only as far as ‖F‖ falls.
    first_norm: Scalar
    least_norm: Scalar  # Rounding may raise ‖F‖, and to undo that is no fall.
    level_norm: Scalar  # ‖F‖ when it last fell by more than `_LEVEL` and its rounding error, in all
    level_steps: Scalar  # since then
    full_rank: Flag  # whether J had full rank at the last undamped step
    noise: Scalar  # the largest entry of ĝ that errors seen since the cost last fell can explain

    @classmethod
    def at(cls, start: Point, proposal: Proposal) -> "Path":
        return cls(
            column_norms=start.column_norms,
            earlier_sizes=start.sizes,
            first_norm=start.norm,
            least_norm=start.norm,
            level_norm=start.norm,
            level_steps=jnp.zeros_like(start.norm),
            full_rank=jnp.asarray(proposal.full_rank),
            noise=jnp.zeros_like(start.norm),
        )

    def extended(
        self,
        problem: Problem,
        old: Point,
        trial: Point,
        new: Point,
        step: Proposal,
        restarts: Array,
    ) -> "Path":
        """After a trial from `old`, which left the solve at `new` with the next `step`.

        If it `restarts`, with new weights, the two can't be compared.
        """
        unchanged = 1 - problem.cost_rounding(old) / 2  # ‖F‖ times this is the same to rounding.
        is_steeper = restarts | (trial.finite & (trial.column_norms > self.column_norms))
        is_level = new.norm >= self.level_norm * jnp.minimum(unchanged, 1 - _LEVEL)
        has_failed = ~restarts & trial.finite & ~(new.norm < old.norm)
        return self._replace(
            column_norms=jnp.where(is_steeper, trial.column_norms, self.column_norms),
            earlier_sizes=self._caught_up(new, self.least_norm * unchanged - new.norm),
            least_norm=jnp.minimum(self.least_norm, new.norm),
            level_norm=jnp.where(is_level, self.level_norm, new.norm),
            level_steps=jnp.where(is_level, self.level_steps + 1, 0),
            full_rank=jnp.where(step.undamped, step.full_rank, self.full_rank),
            noise=_noise(problem, old, trial, jnp.where(restarts, 0, self.noise), has_failed),
        )

    def has_grown(self, point: Point, factor: float) -> Array:
        """Which unknowns have grown that much while the cost stood still."""
        return point.sizes > factor * self.earlier_sizes

    def _caught_up(self, new: Point, fall: Array) -> Array:
        """`earlier_sizes`, moved toward the present ones by the share of a significant fall."""
        significant = SIGNIFICANT_FALL * jnp.minimum(new.norm, self.first_norm - new.norm)
        share = jnp.where(self.earlier_sizes > 0, jnp.clip(safe_divide(fall, significant), 0, 1), 1)
        return self.earlier_sizes + share * (new.sizes - self.earlier_sizes)


def _noise(problem: Problem, old: Point, trial: Point, noise: Array, has_failed: Array) -> Array:
    """The noise in ĝ. It is measured by a failed trial that the slopes can't explain."""
    actual, rounding = reduction(old, trial), problem.cost_rounding(old)
    near, far = slopes_along(old, trial)
    has_jumped = jnp.abs(actual) > _JUMP * (jnp.abs(near) + jnp.abs(far))
    noise = jnp.where((actual > rounding) & ~has_jumped, 0, noise)

    def measured() -> Array:
        # The far end doesn't slope up much, as it would beyond a minimum or a kink. Nor has the
        # slope doubled, as it would across a hump. So a smooth cost must have fallen.
        is_downhill = (2 * near < far) & (far < -near / 8)
        contradicts = is_downhill & (-(near + far) - 2 * actual > rounding)  # by the trapezium rule
        in_slopes = jnp.where(contradicts, _SLOPE_ERROR + problem.eps**0.5 * old.residual_scale, 0)
        # A longer step may have crossed a steep part of a smooth cost.
        move = jnp.abs(trial.x - old.x)
        is_short = jnp.all(move <= _LARGEST_NOISE * old.sizes)
        # A step that removes ĝ² can't be seen beside a jump of that fraction of the cost.
        jump = jnp.where(has_jumped & is_short & (-actual > rounding), -actual, 0)
        in_values = jnp.minimum(2 * jnp.sqrt(jump), _LARGEST_NOISE * jnp.sum(old.scaled(old.sizes)))
        return jnp.maximum(noise, jnp.maximum(in_values, in_slopes))

    return occasionally(has_failed, measured, noise)
