"""A constrained problem as the method sees it: minimise f, with c = (equalities, inequalities).

The Lagrangian is f - y·c. Its Hessian is H, and the Jacobian of c is A.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linear.shapes import Flag, Scalar, Vector
from .._solver.chart import Chart
from .._solver.settings import Limits


class Point(NamedTuple):
    x: Vector
    multipliers: Array  # y
    cost: Scalar  # f
    gradient: Vector  # of f
    values: Array  # c
    matrices: Any  # H and A
    is_exact: Flag  # whether H is, and isn't Gauss and Newton's
    base: Any = None  # on manifolds, the user's point

    @property
    def absolute(self) -> Any:
        return jax.tree.map(jnp.abs, self.matrices)

    @property
    def slopes(self) -> Array:
        """The gradient of the Lagrangian."""
        return self.gradient - self.matrices.vjp(self.multipliers)

    @property
    def forces(self) -> Array:
        """The sizes of its terms."""
        return jnp.abs(self.gradient) + self.absolute.vjp(jnp.abs(self.multipliers))

    @property
    def finite(self) -> Array:
        ones = jnp.ones_like(self.x)
        slopes = self.x + self.cost + self.slopes + self.matrices.hvp(ones)
        return jnp.all(jnp.isfinite(slopes)) & jnp.all(jnp.isfinite(self.values))

    def terms(self, sizes: Array) -> Array:
        """Of each constraint, for unknowns of these sizes."""
        return self.absolute.jvp(sizes) + jnp.abs(self.values)

    def variation(self, sizes: Array) -> Array:
        """The terms of f, apart from its constant."""
        return jnp.sum(sizes * (jnp.abs(self.gradient) + self.absolute.hvp(sizes) / 2))

    def slope(self, sizes: Array) -> Array:
        """Of f alone, for moves of these sizes."""
        return jnp.sum(sizes * jnp.abs(self.gradient))


@dataclass(frozen=True)
class Problem:
    evaluate: Callable[[Array, Array, Array], Point]  # from x, y and whether H is to be exact
    constraints: Callable[[Array], Array] | None  # None if they are known to be linear
    is_quadratic: bool  # whether the model is known to be exact
    is_sum_of_squares: bool
    saturates: bool  # whether f has an exponential or a sigmoid
    is_equality: np.ndarray
    dtype: Any  # of the user's x. The method works in the widest that the hardware has.
    x0: Array
    multipliers0: Array
    lower: Array
    upper: Array
    limits: Limits
    eps: float
    valid: Array  # whether the traced inputs make sense
    damping0: Array | None
    cost_scale: Any = 1  # The user's cost is f times its square.
    chart: Chart | None = None
    on: Any = None  # a function from another chart to the problem in its coordinates

    def centred(self, base: Any) -> "Problem":
        return self if self.chart is None else self.on(self.chart.centred(base))

    def evaluate_after(self, old: Point, x: Array, first: Array, *rest: Array) -> Point:
        """On manifolds, x is in the chart of the `old` point, and the new one gets its own."""
        if self.chart is None:
            return self.evaluate(x, *rest)
        chart = self.chart.centred(jnp.where(first, self.chart.base, old.base))
        chart = chart.centred(chart.flat_point(x.astype(self.dtype)))
        return self.on(chart).evaluate(chart.origin.astype(x.dtype), *rest)

    def rounded(self, x: Array) -> Array:
        return x.astype(self.dtype).astype(x.dtype)

    def gradient_terms(self, point: Point, sizes: Array) -> Array:
        """Those that may cancel in the gradient of f, and so set its rounding error."""
        if self.is_sum_of_squares:  # ‖Jⱼ‖·‖F‖
            return jnp.sqrt(jnp.abs(point.matrices.curvatures)) * jnp.sqrt(2 * point.cost)
        return point.absolute.hvp(sizes)

    def violations(self, values: Array) -> Array:
        return jnp.where(self.is_equality, jnp.abs(values), jnp.maximum(-values, 0))

    def active_bounds(self, point: Point, least: Any = 0) -> Array:
        """-1 or 1 where a slope of more than `least` holds x on its lower or upper bound."""
        low = (point.x <= self.lower) & ((point.slopes > least) | (self.lower == self.upper))
        high = (point.x >= self.upper) & (point.slopes < -least)
        return jnp.where(low, jnp.int32(-1), high.astype(jnp.int32))

    def projected_slopes(self, point: Point) -> Array:
        return jnp.where(self.active_bounds(point) == 0, point.slopes, 0)

    def misfits(self, point: Point) -> Array:
        """How far each constraint is from holding, and from being active if it has a multiplier."""
        is_active = point.multipliers != 0
        return jnp.where(is_active, jnp.abs(point.values), self.violations(point.values))
