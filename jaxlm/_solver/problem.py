"""The flat problem that a method sees, and the damped steps that it can ask for."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import nonzero_or_one, norm, safe_divide
from .._linear.model import Point, Solver
from .._linear.residual import Residual
from .._linear.robust import RobustResidual
from .._tracing.control import short_loop
from .rows import WeightedResidual

# The gradient's rounding error is eps·‖F‖. With this many times the matching damping, it moves x
# along a direction without curvature by a small part of x at most.
_FLOOR_MARGIN = 16
# A direction without curvature has a pivot of the damping of all its unknowns together. A pivot
# must be this many times the largest damping to show real curvature.
_CURVED = 100
# The active set nearly always settles in two or three rounds. A step from one that hasn't is still
# feasible, and is judged like any other.
_ACTIVE_SET_ROUNDS = 10
_REACH = 4  # of a bound, in eps


class Step(NamedTuple):
    """A minimiser of the damped model."""

    x: Array  # where it leads
    scaled: Array  # e
    damping: Array
    predicted: Array  # the fraction of ‖F‖² that the undamped model expects it to remove
    undamped: Array  # whether the damping was too small to matter
    regular: Array  # whether, besides, the factor shows curvature in every direction
    free: Array
    factor: Any


@dataclass(frozen=True)
class Problem:
    residual: Residual
    solver: Solver
    x0: Array
    bounds: tuple[Array, Array] | None
    eps: float  # of the narrowest type among the unknowns and the residuals
    valid: Array  # whether the traced inputs make sense
    needs_root: bool
    is_second_attempt: Any = False
    sizes: Any = None  # the largest |x| of this attempt

    @property
    def unweighted(self) -> Residual:
        return self.residual.plain if isinstance(self.residual, WeightedResidual) else self.residual

    @property
    def row_weights(self) -> Any:
        return self.residual.weights if isinstance(self.residual, WeightedResidual) else 1

    @property
    def least_fraction(self) -> float:
        """An unknown on its way to zero is followed to this fraction of its start."""
        return self.eps**3 if self.eps < 1e-10 else 0  # float32 soon underflows by itself.

    def weighted(self, weights: Array) -> "Problem":
        return replace(self, residual=WeightedResidual.of(self.residual, weights))

    def evaluate(self, x: Array) -> Point:
        point = self.solver.linearize(self.residual, x)
        if not isinstance(self.residual, RobustResidual):
            return point
        size = norm(self.residual.fn(x))
        return point._replace(
            norm=size, scaled_gradient=point.scaled_gradient * safe_divide(point.norm, size)
        )

    def project(self, x: Array) -> Array:
        return x if self.bounds is None else jnp.clip(x, *self.bounds)

    def gaps(self, x: Array) -> Array:
        """How far each unknown is from its nearer bound."""
        if self.bounds is None:
            return jnp.full_like(x, jnp.inf)
        return jnp.minimum(x - self.bounds[0], self.bounds[1] - x)

    def held(self, point: Point) -> Array:
        """-1 or 1 where the gradient holds an unknown against its lower or upper bound, else 0."""
        if self.bounds is None:
            return jnp.zeros_like(point.x)
        # Interior methods never reach a bound. One holds if the rest of the way to it is within
        # the rounding of x, or would be taken at once and gain only the rounding of the cost.
        slope, magnitude = jnp.abs(point.scaled_gradient), point.residual_scale
        gain = jnp.minimum(slope, _REACH * self.eps * (1 + magnitude) / nonzero_or_one(slope))
        reach = jnp.maximum(_REACH * self.eps * magnitude, gain)
        low = (point.scaled_gradient >= 0) & (point.scaled(point.x - self.bounds[0]) <= reach)
        high = (point.scaled_gradient <= 0) & (point.scaled(self.bounds[1] - point.x) <= reach)
        return jnp.where(low, -1, jnp.where(high, 1, 0)).astype(point.x.dtype)

    def free(self, point: Point) -> Array:
        """The unknowns that affect F, and that no bound holds."""
        free = point.column_norms > 0
        return free if self.bounds is None else free & (self.held(point) == 0)

    def lands_on_bound(self, start: Array, end: Array) -> Array:
        """Whether a move brings some unknown onto a bound."""
        if self.bounds is None:
            return jnp.bool_(False)
        return jnp.any((end != start) & ((end == self.bounds[0]) | (end == self.bounds[1])))

    def cost_rounding(self, point: Point) -> Array:
        """The rounding error of ‖F‖², as a part of it."""
        return 8 * self.eps * (1 + point.residual_scale)

    def least_damping(self, point: Point) -> Array:
        margin = _FLOOR_MARGIN * float(jnp.finfo(point.x.dtype).eps)
        return margin * jnp.clip(1 / point.residual_scale, margin, 1)

    def step(self, point: Point, damping: Array, bounds: tuple[Array, Array] | None = None) -> Step:
        """Minimise the model plus ½·e·diag(damping)·e, inside `bounds` if there are any."""
        least = self.least_damping(point)
        damping = jnp.clip(damping, least, jnp.finfo(point.x.dtype).max ** 0.5)
        if bounds is None:
            free, settled = point.column_norms > 0, True
            factor = self.solver.factor(self.residual, point, damping, free)
            scaled = self._solve(point, factor, free, -point.scaled_gradient)
            x = point.x + point.unscaled(scaled)
            predicted = _predicted(scaled, point.scaled_gradient, damping)
        else:
            x, scaled, predicted, free, factor, settled = self._step_in_box(point, damping, *bounds)
        curved = (_CURVED * jnp.max(jnp.where(free, damping, 0)) <= factor.pivots) | ~free
        # While one unknown is still damped, another's small pivot may not mean that J is singular.
        undamped = (jnp.all(curved) | jnp.all((damping <= least) | ~free)) & settled
        regular = jnp.all(curved) & settled & (not self.solver.iterative)
        return Step(x, scaled, damping, predicted, undamped, regular, free, factor)

    def resolve(self, point: Point, step: Step, slope: Array) -> tuple[Array, Array]:
        """A step for another right-hand side from the same factor, and the fraction it predicts."""
        side = jnp.where(step.free, -slope, 0)
        scaled = self.solver.correct(self.residual, point, step.factor, side)
        return scaled, _predicted(scaled, slope, step.damping)

    def slope_at(self, point: Point, x: Array) -> Array:
        """Ĵᵀ·F(x)/‖F‖, with the Jacobian and the norm of `point`."""
        value = safe_divide(self.residual.fn(x), point.norm)
        return self.solver.vjp(self.residual, point, value)

    def gradient_norm(self, point: Point) -> Array:
        return (
            norm(jnp.where(self.free(point), point.scaled_gradient * point.column_norms, 0))
            * point.norm
        )

    def _solve(self, point: Point, factor: Any, free: Array, vector: Array) -> Array:
        return self.solver.solve(self.residual, point, factor, jnp.where(free, vector, 0))

    def _step_in_box(
        self, point: Point, damping: Array, lower: Array, upper: Array
    ) -> tuple[Any, ...]:
        """A primal-dual active set: hold what leaves the box, release what is pulled into it."""
        low, high = point.scaled(lower - point.x), point.scaled(upper - point.x)

        def one_round(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            count, _, side, _, _, _ = carry
            free = (side == 0) & (point.column_norms > 0)
            held = jnp.where(side < 0, low, jnp.where(side > 0, high, 0))
            factor = self.solver.factor(self.residual, point, damping, free)
            slope = point.scaled_gradient + self.solver.multiply(self.residual, point, held)
            scaled = jnp.where(free, self._solve(point, factor, free, -slope), held)
            slope = point.scaled_gradient + self.solver.multiply(self.residual, point, scaled)
            slope = slope + damping * scaled
            stays = (side * slope <= 0) | (lower == upper)
            leaves = jnp.where(scaled < low, -1, jnp.where(scaled > high, 1, 0)).astype(side.dtype)
            moved = jnp.where(side == 0, leaves, jnp.where(stays, side, 0))
            return count + 1, jnp.all(moved == side), moved, scaled, free, factor

        def going(carry: tuple[Any, ...]) -> Array:
            return ~carry[1] & (carry[0] < _ACTIVE_SET_ROUNDS)

        blank = (jnp.zeros_like(point.x), point.column_norms > 0, self.solver.blank_factor(point.x))
        start = (jnp.int32(0), jnp.bool_(False), self.held(point), *blank)
        _, settled, side, scaled, free, factor = short_loop(going, one_round, start)
        x = jnp.clip(point.x + point.unscaled(scaled), lower, upper)
        x = jnp.where(side < 0, lower, jnp.where(side > 0, upper, x))  # exactly on the bound
        scaled = jnp.where(side < 0, low, jnp.where(side > 0, high, jnp.clip(scaled, low, high)))
        slope = (
            point.scaled_gradient
            + self.solver.multiply(self.residual, point, scaled)
            + damping * scaled
        )
        unbalanced = jnp.sum(jnp.where(free & settled, 0, slope * scaled))
        predicted = _predicted(scaled, point.scaled_gradient, damping) - unbalanced
        return x, scaled, predicted, free, factor, settled


def _predicted(scaled: Array, slope: Array, damping: Array) -> Array:
    """-2·slope·e - e·ĴᵀĴe for a step that solves its equations, without the rounding of ĴᵀĴ."""
    return jnp.sum(scaled * (damping * scaled - slope))
