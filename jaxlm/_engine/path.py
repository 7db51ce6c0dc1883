"""What the stopping tests remember of the path."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import over
from .._linear.model import Point
from .._linear.problem import Problem
from .._methods.base import Proposal, reduction, slopes_along

# Growth is forgotten as ‖F‖ falls by this part of itself, or of its whole fall if that is less.
REAL_GAIN = 5e-3


class Path(NamedTuple):
    columns: Array  # the largest norm of each column, at rejected trials too
    sizes: Array  # the largest |x|
    growth: Array  # by what factor each of those has grown while the cost stood still
    first_norm: Array
    regular: Array  # whether J had full rank at the last undamped step
    noisy: Array  # whether the cost has contradicted the slopes since it last fell

    @classmethod
    def at(cls, start: Point, proposal: Proposal) -> "Path":
        return cls(
            columns=start.columns,
            sizes=jnp.abs(start.x),
            growth=jnp.ones_like(start.x),
            first_norm=start.norm,
            regular=jnp.asarray(proposal.regular),
            noisy=jnp.bool_(False),
        )

    def extended(
        self, problem: Problem, old: Point, trial: Point, new: Point, proposal: Proposal
    ) -> "Path":
        """After a step from `old` to `trial` that left the solve at `new`."""
        sizes, rounding = jnp.maximum(self.sizes, jnp.abs(new.x)), problem.cost_rounding(old)
        growth = self.growth * jnp.where(self.sizes > 0, over(sizes, self.sizes), 1)
        gain = old.norm * (1 - rounding / 2) - new.norm
        scale = REAL_GAIN * jnp.minimum(new.norm, self.first_norm - new.norm)
        growth = 1 + (growth - 1) * jnp.clip(1 - over(gain, scale), 0, 1)

        # Both ends slope down alike, unlike those of a kink or a hill, yet the cost didn't fall.
        (near, far), actual = slopes_along(old, trial), reduction(old, trial)
        downhill = (2 * near < far) & (far < near / 8) & trial.finite
        contradicts = downhill & (actual <= 0) & (-(near + far) - actual > rounding)
        return self._replace(
            columns=jnp.where(
                trial.finite & (trial.columns > self.columns), trial.columns, self.columns
            ),
            sizes=sizes,
            growth=growth,
            regular=jnp.where(proposal.undamped, proposal.regular, self.regular),
            noisy=contradicts | (self.noisy & ~(actual > rounding)),
        )
