"""The formulation behind `minimize`, and behind `least_squares` with constraints.

The constraints are c = (-eq, ineq), so that the Lagrangian f - y·c has the multipliers of `kkt`.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backends.primitive import apply
from .._constrained import run
from .._constrained.banded import Pattern, pattern_of
from .._constrained.dense import Dense
from .._constrained.problem import Point, Problem
from .._derivatives import saddle
from .._derivatives.rule import Symmetric
from .._linear.arithmetic import nonzero_or_one, norm
from .._linear.residual import Residual
from .._solver.formulation import FlatSolution, Formulation, Outputs
from .._solver.settings import Settings
from .._sparse.solver import SparseSolver
from .._tracing.functions import Function
from .._tracing.hardware import hardware
from .._tracing.jaxprs import is_affine
from .._tracing.vectors import Layout, ravel
from .equations import Equations

_FAR = 1e30


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Constrained(Equations):
    eq: Function | None
    ineq: Function | None
    multipliers0: tuple[Any, Any]
    is_scalar: bool = field(metadata={"static": True})  # whether `fn` is f, and not a residual
    # Those of the optimality conditions, from which the derivatives come
    optimality: Settings = field(metadata={"static": True})
    scale: Any  # of the residual, whose square might otherwise underflow

    @property
    def count(self) -> int:
        return Layout.of(self.multipliers0).size

    @property
    def is_equality(self) -> np.ndarray:
        return np.arange(self.count) < Layout.of(self.multipliers0[0]).size

    @property
    def pattern(self) -> Pattern | None:
        solver, size = self.optimality.solver, self.settings.unknowns.size
        return pattern_of(solver.pattern, size) if isinstance(solver, SparseSolver) else None

    @property
    def adapts(self) -> bool:
        return True

    def equalities(self, x: Array) -> Array:
        return ravel(self.eq and self.eq(self.point(x)), x.dtype)

    def constraints(self, x: Array) -> Array:
        inequalities = ravel(self.ineq and self.ineq(self.point(x)), x.dtype)
        return jnp.concatenate([-self.equalities(x), inequalities])

    def finite_constraints(self, x: Array) -> Array:
        """An inequality of +∞ is one that the user has turned off."""
        values = self.constraints(x)
        return jnp.where((values == jnp.inf) & ~self.is_equality, _FAR, values)

    def objective(self, x: Array) -> Array:
        if self.is_scalar:
            return self.value(x)[0]
        return jnp.sum(jnp.square(self.residual(x) / self.scale)) / 2

    def gradient(self, x: Array, is_exact: Any = True) -> Array:
        """Of the objective. Unless it `is_exact`, its derivative is JᵀJ."""
        if self.is_scalar:
            return self._vjp(self.value, x, jnp.ones(1, x.dtype))
        at = x if is_exact is True else jnp.where(is_exact, x, lax.stop_gradient(x))
        return self._vjp(self.residual, at, self.residual(x) / self.scale) / self.scale

    def stationarity(self, x: Array, multipliers: Array, is_exact: Any = True) -> Array:
        """The gradient of the Lagrangian, and then c."""
        slopes = self.gradient(x, is_exact) - self.reactions(x, multipliers)
        return jnp.concatenate([slopes, self.constraints(x)])

    def reactions(self, x: Array, multipliers: Array) -> Array:
        """Aᵀy."""
        return self._vjp(self.constraints, x, multipliers)

    def _vjp(self, function: Any, x: Array, vector: Array) -> Array:
        if not vector.size:
            return jnp.zeros_like(x)
        return Residual(function, self.optimality.modes).vjp(x, vector)

    def outputs(self, x: Array) -> Outputs:
        if not self.is_scalar:
            return super().outputs(x)
        value, aux = self.with_aux(x)
        return Outputs(ravel(value, x.dtype)[0], None, aux)

    def prepared(self, x0: Array) -> Self:
        return self if self.is_scalar else replace(self, scale=apply("residual", _size, self, x0))

    def find(self, x0: Array) -> FlatSolution:
        prepared = self.prepared(x0)
        how = self.settings, self.count, self.pattern, self.chart and self.chart.points.size
        (result, y), history = run.run(_pose, (prepared, x0), *how)
        scale = jnp.asarray(prepared.scale, x0.dtype)
        return self.reported(result, history)._replace(multipliers=y, scale=scale)

    summary = Formulation.summary  # pyright: ignore

    def evaluate(self, at: Array, multipliers: Array, is_exact: Array) -> Point:
        """The user's functions run in their own type, and the point has that of its arguments."""
        narrow, wide, size = self.settings.dtype, at.dtype, len(at)
        x, y, is_exact = at.astype(narrow), multipliers.astype(narrow), is_exact | self.is_scalar
        if self.pattern is not None:
            function = partial(self.stationarity, multipliers=y, is_exact=is_exact)
            jvp, _ = Residual(function, self.settings.modes, strong_zeros=True).operators(x)
            parts = self.objective(x), self.gradient(x), self.pattern.matrices(jvp, narrow)
        elif self.is_scalar:
            columns = self._columns(partial(self.stationarity, multipliers=y), x)[:-1]
            matrices = Dense(columns[:, :size], columns[:, size:].T)
            parts = self.objective(x), self.gradient(x), matrices
        else:
            # JᵀJ squares the condition number, so it is summed in the wider type.
            plain = self._columns(self.residual, x) / self.scale
            weights = jnp.where(is_exact, plain[-1] / self.scale, 0)

            def second_order(x: Array) -> Array:
                slopes = self._vjp(self.residual, x, weights) - self.reactions(x, y)
                return jnp.concatenate([slopes, self.constraints(x)])

            columns = self._columns(second_order, x)[:-1].astype(wide)
            gram = jnp.inner(plain.astype(wide), plain.astype(wide))
            matrices = Dense(gram[:-1, :-1] + columns[:, :size], columns[:, size:].T)
            parts = gram[-1, -1] / 2, gram[-1, :-1], matrices
        parts = jax.tree.map(lambda a: a.astype(wide), (*parts, self.finite_constraints(x)))
        cost, gradient, matrices, values = parts
        base = self.chart and self.chart.base
        return Point(at, multipliers, cost, gradient, values, matrices, is_exact, base)

    def _columns(self, function: Any, x: Array) -> Array:
        return Residual(function, self.settings.modes, bounds=self.bounds).repaired_columns(x)


def _size(problem: Constrained, x0: Array) -> Array:
    return nonzero_or_one(norm(problem.residual(jnp.clip(x0, *problem.box(x0)))))


def _pose(data: tuple[Constrained, Array]) -> Problem:
    posed, x0 = data
    y, scale = ravel(posed.multipliers0, x0.dtype), posed.scale
    y = jnp.where(posed.is_equality, y, jnp.maximum(y, 0)) / scale / scale
    is_linear = posed.chart is None and is_affine(posed.constraints, x0)
    wide = hardware().widest(x0.dtype)
    lower, upper = (side.astype(wide) for side in posed.box(x0))

    def constraints(x: Array) -> Array:
        return posed.finite_constraints(x.astype(x0.dtype)).astype(wide)

    return Problem(
        evaluate=posed.evaluate,
        constraints=None if is_linear else constraints,
        is_quadratic=is_linear and is_affine(posed.gradient, x0),
        is_sum_of_squares=not posed.is_scalar,
        saturates=posed.settings.saturates,
        is_equality=posed.is_equality,
        dtype=x0.dtype,
        x0=x0.astype(wide),
        multipliers0=y.astype(wide),
        lower=lower,
        upper=upper,
        limits=posed.limits,
        eps=posed.settings.eps,
        valid=posed.has_valid_inputs(),
        damping0=posed.damping0,
        cost_scale=jnp.asarray(scale, wide),
        chart=posed.chart,
        on=lambda chart: _pose((replace(posed, chart=chart), x0)),
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Optimality(Symmetric):
    """The conditions on ω = (x, y) at a solution: the gradient of the Lagrangian is zero."""

    problem: Constrained

    @classmethod
    def of(cls, problem: Constrained) -> "Optimality":
        return cls(problem.fn, None, None, None, problem.optimality, problem)

    def bounded(self, x: Array) -> "Optimality":
        """A multiplier that is held, is held at zero."""
        sides = tuple(jnp.pad(side, (0, self.problem.count)) for side in self.problem.box(x))
        return replace(self, bounds=sides)

    def anywhere(self) -> "Optimality":
        return replace(self, problem=self.problem.anywhere())

    @property
    def adapts(self) -> bool:
        return True

    def _parts(self, omega: Array) -> list[Array]:
        return jnp.split(omega, [self.problem.settings.unknowns.size])

    def residual(self, x: Array) -> Array:
        slopes, values = self._parts(self.problem.stationarity(*self._parts(x)))
        return jnp.concatenate([slopes, -values])

    def conditions(self, x: Array, free: Array) -> Array:
        return jnp.where(free, self.residual(x), 0)

    def outputs(self, x: Array) -> Outputs:
        return self.problem.outputs(self._parts(x)[0])

    def divide(self, x: Array, free: Array, side: Array) -> Array:
        problem = _pose((self.problem, self._parts(x)[0]))
        wide = problem.x0.dtype
        at, multipliers = self._parts(x.astype(wide))
        point = problem.evaluate(at, multipliers, jnp.bool_(True))
        return saddle.solve(problem, point, free, side.astype(wide)).astype(side.dtype)
