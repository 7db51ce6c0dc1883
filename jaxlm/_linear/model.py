"""The linear model of a residual at a point, in a form that has no units.

With c the norms of the columns of J, the model holds Ĵ = J/c and F̂ = F/‖F‖. A scaled step e
moves x by d = ‖F‖·e/c, and changes ‖F‖² by the fraction 2·cosines·e + e·ĴᵀĴe. Nothing with a
unit is ever squared, so the model can't underflow.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._tracing.control import formula
from .arithmetic import nonzero_or_one, norm, safe_divide
from .residual import Residual

# The rounding errors of this many terms may all add up. Those of more add in squares.
_MOST_ALIGNED = 16


class Point(NamedTuple):
    x: Array
    norm: Array  # ‖F‖
    column_norms: Array  # c
    scaled_gradient: Array  # ĴᵀF̂
    curvature: Any  # ĴᵀĴ, in the linear solver's own form

    @property
    @formula
    def finite(self) -> Array:
        return jnp.all(jnp.isfinite(self.norm + self.column_norms + self.x))

    @property
    def is_flat(self) -> Array:
        return jnp.all(self.column_norms == 0)

    @property
    def gradient(self) -> Array:
        return self.scaled_gradient * self.column_norms * self.norm

    def slopes_at(self, other: "Point") -> Array:
        """The gradient of ‖F‖ at another point, in the scaled unknowns of this one."""
        return other.scaled_gradient * safe_divide(other.column_norms, self.column_norms)

    @formula
    def unscaled(self, step: Array) -> Array:
        return step * jnp.minimum(
            safe_divide(self.norm, self.column_norms), jnp.finfo(self.x.dtype).max
        )

    @formula
    def scaled(self, move: Array) -> Array:
        return safe_divide(move * nonzero_or_one(self.column_norms), self.norm)

    @property
    def terms(self) -> Array:
        """The part of F that each unknown makes, as a multiple of ‖F‖."""
        return jnp.abs(self.scaled(jnp.where(self.column_norms > 0, self.x, 0)))

    @property
    @formula
    def residual_scale(self) -> Array:
        """The size of the terms of F, as a multiple of ‖F‖. Rounding is eps times this."""
        if len(self.x) <= _MOST_ALIGNED:
            return jnp.sum(self.terms)
        return jnp.fmin(jnp.sum(self.terms), _MOST_ALIGNED**0.5 * norm(self.terms))


def split(x: Array, norms: Array, cosines: Array, curvature: Array | None) -> Point:
    """A point, from the norms of the columns of [J F]."""
    return Point(x, norms[-1], norms[:-1], cosines, curvature)


class LinearSolver:
    """What a user passes as `linear_solver`: only the parameters of a `Solver`."""


class Solver(ABC):
    """Solves (ĴᵀĴ + diag(damping))·e = v for the unknowns marked `free`."""

    matrix_free = False  # whether nothing dense may be formed
    iterative = False  # whether, besides, no entry of J is known
    favours_newton = False  # whether an undamped step costs less than a damped one

    def blank_curvature(self, x: Any) -> Any:
        """The shapes of a point's `curvature`."""
        return None if self.matrix_free else jax.ShapeDtypeStruct(2 * x.shape, x.dtype)

    def is_sound(self, point: Point) -> Any:
        """Whether what the user said of the Jacobian holds at this point."""
        return True

    def vjp(self, residual: Residual, point: Point, vector: Array) -> Array:
        """Ĵᵀ·vector."""
        return safe_divide(residual.vjp(point.x, vector), point.column_norms)

    @abstractmethod
    def linearize(self, residual: Residual, x: Array) -> Point: ...

    @abstractmethod
    def multiply(self, residual: Residual, point: Point, vector: Array) -> Array:
        """ĴᵀĴ·vector."""

    @abstractmethod
    def factor(self, residual: Residual, point: Point, damping: Array, free: Array) -> Any:
        """A pytree for `solve`. Its `pivots` estimate the curvature along each unknown."""

    @abstractmethod
    def blank_factor(self, x: Array) -> Any:
        """Zeros in the shape of a factor."""

    @abstractmethod
    def solve(self, residual: Residual, point: Point, factor: Any, vector: Array) -> Array:
        """`vector` and the result are zero where an unknown isn't free."""

    def correct(self, residual: Residual, point: Point, factor: Any, vector: Array) -> Array:
        """`solve`, for a change to a step, which may be a little more damped."""
        return self.solve(residual, point, factor, vector)
