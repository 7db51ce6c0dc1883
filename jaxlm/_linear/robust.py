"""The linear model of a robust cost, with the curvature of the loss in it.

Gauss-Newton on the roots of the losses gives each outlier a curvature that it doesn't have, and so
converges only linearly. Newton's weights converge fast, but overshoot from far off, where those of
reweighted least squares are safe. The model passes from the second to the first.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from .arithmetic import nonzero_or_one, norm
from .jacobian import Dense, row_scaled
from .residual import Operators, Residual

# An outlier keeps at least this part of its weight, so that the column of an unknown that only
# outliers touch doesn't seem to have collapsed.
_LEAST_WEIGHT = 3e-3
# A step that moves the residuals by this part of the loss's scale is too long for Newton's
# weights. From 0.1 to 1, the count of steps changes by about one.
_LONG_MOVE = 0.3


@dataclass(frozen=True)
class RobustResidual(Residual):
    """‖fn‖² is twice the robust cost. `columns` gives the same gradient, but another norm."""

    plain: Residual
    scale: Array
    weights: Callable[[Array], tuple[Array, Array]]  # of each entry: in the gradient, the Hessian

    def merit(self, x: Array) -> Array:
        return norm(self.fn(x))

    def _columns(self, x: Array) -> Array:
        return self._weighted(self.plain.columns(x))

    def _repaired(self, x: Array, columns: Array, has_nan: Array) -> Array:
        return self._weighted(self.plain._repaired(x, self.plain.columns(x), has_nan))

    @property
    def without_loss(self) -> Residual:
        return replace(self.plain, strong_zeros=self.strong_zeros)

    def reweighted(self, value: Array, jacobian: Any) -> tuple[Array, Any, Array]:
        slopes, curvatures = self.weights(value)
        # How far Newton's step would move a typical residual, if the columns were orthogonal.
        gradient, sizes = jacobian.vjp(slopes * value / self.scale), jacobian.gram_diagonal(slopes)
        gain = jnp.sum(jnp.square(gradient) / nonzero_or_one(sizes))
        move = jnp.sqrt(gain * jnp.sum(slopes)) / jnp.sum(jnp.maximum(curvatures, 0))
        floor = jnp.where(move < _LONG_MOVE, jnp.maximum(move / _LONG_MOVE, _LEAST_WEIGHT), 1)
        roots = _roots(slopes, curvatures, floor)
        return slopes * value / nonzero_or_one(roots), jacobian.row_scaled(roots), floor

    def model_operators(self, x: Array, reweighting: Array) -> Operators:
        roots = _roots(*self.weights(self.plain.fn(x)), reweighting)
        return row_scaled(self.without_loss.operators(x), roots)

    def _weighted(self, columns: Array) -> Array:
        value, jacobian, _ = self.reweighted(columns[-1], Dense(columns[:-1]))
        return jnp.concatenate([jacobian.columns, value[None]])


def _roots(slopes: Array, curvatures: Array, floor: Array) -> Array:
    """The square roots of Newton's weights, which are at least `floor` times the safe ones."""
    return jnp.sqrt(jnp.maximum(curvatures, floor * jnp.abs(slopes)))
