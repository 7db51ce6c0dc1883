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
from .._linear.arithmetic import nonzero_or_one, norm
from .._linear.residual import Residual
from .._solution import is_usable
from .._solver.formulation import FlatSolution, Formulation, Outputs
from .._solver.reports import Result
from .._solver.settings import Settings
from .._sparse.solver import SparseSolver
from .._tracing.functions import Function
from .._tracing.jaxprs import is_affine
from .._tracing.vectors import Layout, ravel
from .equations import Equations


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Constrained(Equations):
    eq: Function | None
    ineq: Function | None
    multipliers0: tuple[Any, Any]
    is_scalar: bool = field(metadata={"static": True})  # whether `fn` is f, and not a residual
    # Those of the optimality conditions, from which the derivatives come
    optimality: Settings = field(metadata={"static": True})
    scale: Any = 1.0  # of the residual, whose square might otherwise underflow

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

    def equalities(self, x: Array) -> Array:
        return ravel(self.eq and self.eq.at(x), x.dtype)

    def constraints(self, x: Array) -> Array:
        return jnp.concatenate([-self.equalities(x), ravel(self.ineq and self.ineq.at(x), x.dtype)])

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
        prepared, settings, pattern = self.prepared(x0), self.settings, self.pattern
        like = partial(jax.ShapeDtypeStruct, dtype=x0.dtype)
        dense = Dense(like(2 * x0.shape), like((self.count, len(x0))))  # pyright: ignore
        matrices = dense if pattern is None else pattern.blank(x0.dtype)
        (result, y), history = run.run(_pose, (prepared, x0), settings, self.count, matrices)
        found = result.x, result.active_set, is_usable(result.status), self.outputs_at(result.x)
        extra = dict(multipliers=y, scale=jnp.asarray(prepared.scale, x0.dtype))
        return FlatSolution(*found, result, result.grad_norm, history, **extra)

    def evaluate(self, x: Array, multipliers: Array, is_exact: Array) -> Point:
        is_exact |= self.is_scalar
        function = partial(self.stationarity, multipliers=multipliers, is_exact=is_exact)
        modes, size = self.settings.modes, len(x)
        residual = Residual(function, modes, bounds=self.bounds)
        if self.pattern is None:
            columns = residual.repaired_columns(x)[:-1]
            matrices = Dense(columns[:, :size], columns[:, size:].T)
        else:
            jvp, _ = replace(residual, strong_zeros=True).operators(x)
            matrices = self.pattern.matrices(jvp, x.dtype)
        values = self.objective(x), self.gradient(x), self.constraints(x)
        return Point(x, multipliers, *values, matrices, is_exact)


def _size(problem: Constrained, x0: Array) -> Array:
    return nonzero_or_one(norm(problem.residual(jnp.clip(x0, *problem.box(x0)))))


def _pose(data: tuple[Constrained, Array]) -> Problem:
    posed, x0 = data
    y, scale = ravel(posed.multipliers0, x0.dtype), posed.scale
    y = jnp.where(posed.is_equality, y, jnp.maximum(y, 0)) / scale / scale
    is_linear = is_affine(posed.constraints, x0)
    return Problem(
        evaluate=posed.evaluate,
        constraints=None if is_linear else posed.constraints,
        is_quadratic=is_linear and is_affine(posed.gradient, x0),
        is_equality=posed.is_equality,
        x0=x0,
        multipliers0=y,
        lower=posed.box(x0)[0],
        upper=posed.box(x0)[1],
        limits=posed.limits,
        eps=posed.settings.eps,
        valid=posed.has_valid_inputs(),
        damping0=posed.damping0,
        cost_scale=scale,
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Optimality(Formulation):
    """The square system in ω = (x, y) that holds at a solution, for its active set."""

    problem: Constrained
    held: Any  # -1 or 1 where ω is at its lower or upper bound; None while the pattern is sought

    def residual(self, x: Array) -> Array:
        size = self.problem.settings.unknowns.size
        value = self.problem.stationarity(x[:size], x[size:])
        if self.held is None:
            return value + x
        lower, upper = (jnp.pad(b, (0, len(x) - size)) for b in self.problem.box(x[:size]))
        bound = jnp.where(self.held < 0, lower, jnp.where(self.held > 0, upper, 0))
        return jnp.where(self.held == 0, value, x - bound)

    def conditions(self, x: Array, free: Array) -> Array:
        return self.residual(x)

    def outputs(self, x: Array) -> Outputs:
        return self.problem.outputs(x[: self.problem.settings.unknowns.size])

    def summary(self, result: Result) -> tuple[Array, Outputs, Array]:
        raise NotImplementedError("These conditions are only differentiated.")

    @classmethod
    def of(cls, problem: Constrained, held: Any = None) -> "Optimality":
        bare = replace(problem, blocks=None)
        return cls(
            problem.fn, None, None, None, problem.optimality, bare, held, blocks=problem.blocks
        )
