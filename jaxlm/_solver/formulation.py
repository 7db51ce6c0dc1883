"""What the entry points have in common: a flat residual to minimise inside a box."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._backends.primitive import apply
from .._linear.cg import CG
from .._linear.residual import Residual, VectorMap
from .._solution import is_usable
from .._sparse.solver import SparseSolver
from .._tracing.functions import Function
from .._tracing.vectors import ravel
from . import iteration
from .chart import Chart
from .problem import Problem
from .reports import Result
from .settings import Limits, Settings
from .user_jacobian import with_jacobian


class Outputs(NamedTuple):
    cost: Array
    residual: Any
    aux: Any


class FlatSolution(NamedTuple):
    x: Array
    active_set: Array  # -1 or 1 where a bound holds an unknown, else 0
    usable: Array  # if not, every derivative is zero
    outputs: Outputs
    # The rest isn't differentiated, and is missing if another solver found x.
    result: Any = None
    optimality: Any = None
    history: Any = None
    starts_agreeing: Any = None  # how many of several starts reached this cost
    multipliers: Any = None  # of the constraints
    scale: Any = None  # by which a constrained solve divided the residual


def is_box(lower: Any, upper: Any) -> Any:
    return (lower <= upper) & (lower < math.inf) & (upper > -math.inf)


@dataclass(frozen=True)
class Formulation(ABC):
    """One kind of problem, as a pytree of everything that its solution depends on."""

    fn: Function
    jac: Function | None
    preconditioner: Function | None
    bounds: Any  # each side's leaves at first; two vectors once `flattened`
    settings: Settings = field(metadata={"static": True})
    blocks: Any = field(default=None, kw_only=True)  # that `Sparse` found
    traced_limits: dict[str, Array] = field(default_factory=dict, kw_only=True)
    damping0: Any = field(default=None, kw_only=True)
    chart: Chart | None = field(default=None, kw_only=True)  # if some unknowns are on manifolds

    @property
    def limits(self) -> Limits:
        return self.settings.limits._replace(**self.traced_limits)

    @abstractmethod
    def residual(self, x: Array) -> Array:
        """What the iteration minimises."""

    @abstractmethod
    def conditions(self, x: Array, free: Array) -> Array:
        """What the free unknowns minimise, or set to zero, at a solution."""

    @abstractmethod
    def outputs(self, x: Array) -> Outputs:
        """Whatever else is returned with x, and is differentiable."""

    def summary(self, result: Result) -> tuple[Array, Outputs, Array]:
        """The unknowns that move with their bounds, the outputs, and the optimality."""
        return result.active_set, self.outputs_at(result.x), result.grad_norm

    def linearizable(self) -> Residual:
        return Residual(self.residual, self.settings.modes, bounds=self.bounds, strong_zeros=True)

    def valid(self) -> Array:
        return jnp.bool_(True) if self.bounds is None else jnp.all(is_box(*self.bounds))

    def has_valid_inputs(self) -> Array:
        valid = self.valid()
        for value in jax.tree.leaves((self.traced_limits, self.damping0)):
            valid &= jnp.isfinite(value) & (value >= 0)
        return valid

    def box(self, x0: Array) -> tuple[Array, Array]:
        """The bounds, as vectors. A member with an empty box is returned at its start."""
        if self.bounds is None:
            return jnp.full_like(x0, -math.inf), jnp.full_like(x0, math.inf)
        sound = jnp.all(is_box(*self.bounds))
        return jnp.where(sound, self.bounds[0], x0), jnp.where(sound, self.bounds[1], x0)

    def prepared(self, x0: Array) -> Self:
        """The problem as the iteration should see it."""
        return self

    def point(self, x: Array) -> Any:
        """The user's pytree."""
        return self.fn.code.input.unravel(x) if self.chart is None else self.chart.point(x)

    def centred(self, point: Array) -> tuple[Self, Array]:
        """The problem in coordinates around a flattened point, and the x of that."""
        if self.chart is None:
            return self, point
        chart = self.chart.centred(point)
        return replace(self, chart=chart), chart.origin

    def with_aux(self, x: Array) -> tuple[Any, Any]:
        """The two outputs of `fn`."""
        output = self.fn(self.point(x))
        return tuple(output) if self.settings.has_aux else (output, None)

    def value(self, x: Array) -> Array:
        """`fn`, on flat vectors."""
        has_aux = self.settings.has_aux

        def flat(fn: Function, x: Array) -> Array:
            return ravel(fn.at(x)[0] if has_aux else fn.at(x), x.dtype)

        if self.jac is None:
            return ravel(self.with_aux(x)[0], x.dtype)
        x = x if self.chart is None else self.chart.flat_point(x)
        return with_jacobian(flat, self.fn, self.jac, x, self.fn.code.values(has_aux))

    def without_jac(self) -> Self:
        """Derivatives of the solution differentiate `fn` itself, as `jac` knows only x."""
        return replace(self, jac=None)

    def precondition(self) -> VectorMap | None:
        """On manifolds it is PᵀMP, where P takes a tangent vector to a change of the point."""
        function, chart = self.preconditioner, self.chart
        if function is None:
            return None

        def plain(vector: Array) -> Array:
            return ravel(function.at(vector), vector.dtype)

        def tangent(chart: Chart, vector: Array) -> Array:
            _, embed = jax.linearize(chart.flat_point, chart.origin)
            return jax.linear_transpose(embed, vector)(plain(embed(vector)))[0]

        return plain if chart is None else partial(tangent, chart)

    def with_solver(self) -> Settings:
        """The settings, whose linear solver has been given its data."""
        solver = self.settings.solver
        if isinstance(solver, CG):
            solver = replace(solver, preconditioner=self.precondition())
        elif isinstance(solver, SparseSolver):
            solver = replace(solver, blocks=self.blocks)
        return replace(self.settings, solver=solver)

    @property
    def adapts(self) -> bool:
        """Whether its linear solver depends on the hardware, as blocks and bands do."""
        solver = self.settings.solver
        has_band = isinstance(solver, SparseSolver) and solver.pattern.band is not None
        return self.blocks is not None or has_band

    def restarted(self, **settings: Any) -> Self:
        """The problem for a quiet solve from another start, to which `damping0` doesn't apply."""
        quiet = replace(self.settings, history=False, verbose=False, **settings)
        return replace(self, settings=quiet, damping0=None)

    def with_flat_bounds(self) -> Self:
        spread = self.settings.unknowns.spread
        return replace(self, bounds=self.bounds and tuple(map(spread, self.bounds)))

    def flattened(self, x: Any) -> tuple[Self, Array]:
        """The problem with vectors for bounds, and x as a vector."""
        x = x if self.chart is None else self.chart.project(jax.lax.stop_gradient(x))
        return self.with_flat_bounds().centred(ravel(x, self.settings.dtype))

    def anywhere(self) -> Self:
        """With only the shapes of its chart's place."""
        if (chart := self.chart) is None:
            return self
        sizes, dtype = (chart.points.size, chart.coordinates.size), chart.points.dtype
        base, origin = (jax.ShapeDtypeStruct((size,), dtype) for size in sizes)
        return replace(self, chart=replace(chart, base=base, origin=origin))

    def find(self, x0: Array) -> FlatSolution:
        """Solve. Not differentiable. On manifolds, its x is the user's point, flattened."""
        prepared = self.prepared(x0)
        how = self.settings, self.adapts, self.chart and self.chart.points.size
        return prepared.reported(*iteration.run(_pose, (prepared, x0), *how))

    def reported(self, result: Result, history: Any) -> FlatSolution:
        centred, x = self.centred(result.x)
        active_set, outputs, optimality = centred.summary(result._replace(x=x))
        usable = is_usable(result.status)
        return FlatSolution(result.x, active_set, usable, outputs, result, optimality, history)

    def outputs_at(self, x: Array) -> Outputs:
        return apply("residual", type(self).outputs, self, x)


def _pose(data: tuple[Formulation, Array]) -> Problem:
    formulation, x0 = data
    settings, bounds = formulation.settings, formulation.bounds and formulation.box(x0)
    residual, solver = formulation.linearizable(), formulation.with_solver().solver
    inputs = x0, bounds, formulation.has_valid_inputs(), formulation.damping0
    problem = Problem(settings, solver, formulation.limits, residual, residual, *inputs)
    return replace(problem, chart=formulation.chart, residual_on=partial(_residual_on, formulation))


def _residual_on(formulation: Formulation, chart: Chart) -> Residual:
    return replace(formulation, chart=chart).linearizable()
