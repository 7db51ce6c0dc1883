"""The problem as a method sees it: a merit to lower, and the unknowns' sizes and bounds."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import nonzero_or_one, norm, safe_divide
from .._linear.model import LinearModel, Solver
from .._linear.residual import Residual, WeightedResidual
from .._linear.shapes import Scalar, Vector
from .chart import Chart
from .settings import Limits, Settings

# The rounding errors of this many terms may all add up. Those of more add in squares.
_MOST_ALIGNED = 16
_BOUND_ROUNDING = 4  # A bound counts as reached within this many eps.

Box = tuple[Array, Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Point(LinearModel):
    """An evaluated point."""

    sizes: Vector  # the largest size that each unknown has had on the way here
    residual_scale: Scalar  # Σ cⱼ·|xⱼ|/‖F‖. The relative rounding error of F is eps times this.
    misfits: Any = None  # for equations, how far they are from holding

    @property
    def least_damping(self) -> Array:
        """The damping below which rounding would decide the step.

        The gradient's rounding error is eps·‖F‖. With 16 times the matching damping, that error
        moves x along a direction without curvature by a small fraction of x at most.
        """
        rounding = 16 * float(jnp.finfo(self.x.dtype).eps)
        return rounding * jnp.clip(1 / self.residual_scale, rounding, 1)


@dataclass(frozen=True)
class Problem:
    settings: Settings
    solver: Solver
    limits: Limits
    unweighted: Residual  # the user's
    residual: Residual  # what is minimised: that, times `row_weights`
    x0: Array
    bounds: Box | None
    valid: Array  # whether the traced inputs make sense
    damping0: Array | None
    row_weights: Any = 1
    is_second_attempt: Any = False
    chart: Chart | None = None
    residual_on: Any = None  # a function from a chart to the user's residual in its coordinates

    @property
    def eps(self) -> float:
        return self.settings.eps

    def weighted(self, weights: Array) -> "Problem":
        residual = WeightedResidual.of(self.unweighted, weights)
        return replace(self, residual=residual, row_weights=weights)

    # The space of the unknowns. On manifolds x is in a chart, so a method always adds its moves.

    def centred(self, base: Array | None, x: Array) -> "Problem":
        """On manifolds, the problem in the chart that gives the point `base` the coordinates x."""
        if self.chart is None or base is None:
            return self
        chart = self.chart.centred(base, x)
        residual = self.residual_on(chart)
        problem = replace(self, chart=chart, unweighted=residual, residual=residual)
        return problem if self.residual is self.unweighted else problem.weighted(self.row_weights)

    def place(self, x: Array) -> Array:
        """The user's point, flattened, for the x at which the problem is `centred`."""
        return x if self.chart is None else self.chart.base

    def scale(self, x: Array) -> Array:
        """The size of each unknown, which relative tolerances and rounding errors refer to."""
        return jnp.abs(x) if self.chart is None else self.chart.sizes(x)

    # The merit

    def evaluate(self, x: Array, old: Point, begins: Array, restarts: Array) -> Point:
        """F and J at x, which follows `old` unless a solve `begins`. Its `norm` is the merit."""
        model = self.solver.following(self.residual, x, old, restarts)
        if (merit := self.residual.merit(x)) is not None:
            gradient = model.scaled_gradient * safe_divide(model.norm, merit)
            model = replace(model, norm=merit, scaled_gradient=gradient)
        sizes = jnp.maximum(jnp.where(begins, 0, old.sizes), self.scale(x))
        return Point(**vars(model), sizes=sizes, residual_scale=self.residual_scale(model))

    def term_sizes(self, model: LinearModel) -> Array:
        """cⱼ·|xⱼ|/‖F‖: the fraction of F that each unknown makes."""
        return model.scaled(jnp.where(model.column_norms > 0, self.scale(model.x), 0))

    def residual_scale(self, model: LinearModel) -> Array:
        terms = self.term_sizes(model)
        if len(terms) <= _MOST_ALIGNED:
            return jnp.sum(terms)
        return jnp.fmin(jnp.sum(terms), _MOST_ALIGNED**0.5 * norm(terms))

    def cost_rounding(self, point: Point) -> Array:
        """The rounding error of ‖F‖², as a fraction of it."""
        return 8 * self.eps * (1 + point.residual_scale)

    def gradient_norm(self, point: Point) -> Array:
        """‖JᵀF‖, over the free unknowns."""
        slopes = point.scaled_gradient * point.column_norms
        return norm(jnp.where(self.free(point), slopes, 0)) * point.norm

    # The bounds

    def project(self, x: Array) -> Array:
        return x if self.bounds is None else jnp.clip(x, *self.bounds)

    def bound_distances(self, x: Array) -> Array:
        """How far each unknown is from its nearer bound."""
        if self.bounds is None:
            return jnp.full_like(x, jnp.inf)
        return jnp.minimum(x - self.bounds[0], self.bounds[1] - x)

    def active_set(self, point: Point) -> Array:
        """-1 or 1 where the gradient holds an unknown against its lower or upper bound, else 0."""
        if self.bounds is None:
            return jnp.zeros_like(point.x)
        # Interior methods never reach a bound. So one is active at a scaled distance e that is
        # within the rounding of x; or that a step would cover, e ≤ |ĝ|, for a reduction |ĝ|·e
        # within the rounding of the cost.
        gradient, rounding = point.scaled_gradient, _BOUND_ROUNDING * self.eps
        slope, scale = jnp.abs(gradient), point.residual_scale
        negligible = jnp.minimum(slope, rounding * (1 + scale) / nonzero_or_one(slope))
        distance = jnp.maximum(rounding * scale, negligible)
        at_lower = (gradient >= 0) & (point.scaled(point.x - self.bounds[0]) <= distance)
        at_upper = (gradient <= 0) & (point.scaled(self.bounds[1] - point.x) <= distance)
        return jnp.where(at_lower, -1, jnp.where(at_upper, 1, 0)).astype(point.x.dtype)

    def free(self, point: Point) -> Array:
        """The unknowns that affect F, and have no active bound."""
        free = point.column_norms > 0
        return free if self.bounds is None else free & (self.active_set(point) == 0)

    def lands_on_bound(self, start: Array, end: Array) -> Array:
        """Whether a move brings some unknown onto a bound."""
        if self.bounds is None:
            return jnp.bool_(False)
        return jnp.any((end != start) & ((end == self.bounds[0]) | (end == self.bounds[1])))
