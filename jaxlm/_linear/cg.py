"""Matrix-free steps by conjugate gradients."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._tracing.control import select
from .arithmetic import nonzero_or_one, norm, rescaled, safe_divide
from .jacobian import Operator
from .model import LinearModel, LinearSolver, Solver, Step
from .residual import Residual, VectorMap

# The loosest solve: the relative error that is left far from a solution.
_LOOSEST = 1e-2


def iteration_limit(unknowns: int) -> int:
    """Rounding makes CG need several times the n iterations of exact arithmetic."""
    return 10 * unknowns + 20


class _Iterate(NamedTuple):
    number: Array
    solution: Array
    remainder: Array
    direction: Array
    energy: Array  # remainder·precondition(remainder)
    best: tuple[Array, Array] | None  # the least energy so far, and its solution


def conjugate_gradients(
    multiply: VectorMap,
    vector: Array,
    precondition: VectorMap,
    tolerance: Any,
    limit: int,
    keeps_best: Array | None = None,
) -> tuple[Array, Array]:
    """Solve from zero, until the residual has shrunk by `tolerance` or the curvature ends.

    Returns the solution, and whether `limit` came first.

    Rounding leaves a part of the residual in the null space of a singular matrix, and once the rest
    is as small, the iterates diverge. `keeps_best` returns the one with the least residual.

    `jax.scipy.sparse.linalg.cg` divides by zero on a singular matrix, and measures its residual
    in a norm that depends on units.
    """
    scale, vector = rescaled(vector)
    first, zeros = precondition(vector), jnp.zeros_like(vector)
    energy = jnp.sum(vector * first)
    target = tolerance**2 * energy

    def iterate(last: _Iterate) -> _Iterate:
        product = multiply(last.direction)
        curvature = jnp.sum(last.direction * product)
        sound = jnp.abs(curvature) > 0
        length = jnp.where(sound, last.energy / curvature, 0)
        solution = last.solution + length * last.direction
        remainder = last.remainder - length * product
        preconditioned = precondition(remainder)
        energy = jnp.where(sound, jnp.sum(remainder * preconditioned), 0)
        direction = preconditioned + energy / last.energy * last.direction
        best = last.best
        if best is not None:
            best = select(sound & (jnp.abs(energy) < best[0]), (jnp.abs(energy), solution), best)
        return _Iterate(last.number + 1, solution, remainder, direction, energy, best)

    best = None if keeps_best is None else (energy, zeros)
    start = _Iterate(jnp.int32(0), zeros, vector, first, energy, best)
    last = lax.while_loop(lambda i: (i.number < limit) & (i.energy > target), iterate, start)
    solution = last.solution
    if keeps_best is not None and last.best is not None:
        solution = jnp.where(keeps_best, last.best[1], solution)
    return scale * solution, last.energy > target


class _Shift(NamedTuple):
    damping: Array
    free: Array

    @property
    def pivots(self) -> Array:
        return jnp.zeros_like(self.damping)  # Nothing is known of the weakest direction.


@dataclass(frozen=True)
class CG(LinearSolver):
    """Inexact steps from Jacobian-vector products, for problems whose Jacobian doesn't fit.

    Args:
        max_iters: the most iterations in a step. 1 gives the Cauchy step. By default a step ends
            on its accuracy, which tightens near a solution to keep the method's local rate.
        preconditioner: a function `v -> M v`, on pytrees like `x0`, where M is positive definite
            and close to the inverse of JᵀJ.

    Examples:
        >>> sol = jaxlm.root(lambda x: x**3 + x - 2, jnp.zeros(100_000), linear_solver=jaxlm.CG())
        >>> print(sol.success, f"{sol.x.mean():.4f}")
        True 1.0000
    """

    max_iters: int | None = None
    preconditioner: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        check_iterative("CG", self)


def check_iterative(name: str, solver: Any, *counts: str) -> None:
    for count in counts if solver.max_iters is None else (*counts, "max_iters"):
        if not (isinstance(value := getattr(solver, count), Integral) and int(value) >= 1):
            raise ValueError(f"{name}: `{count}` must be a positive integer, got {value!r}.")
    if solver.preconditioner is not None and not callable(solver.preconditioner):
        raise TypeError(f"{name}: `preconditioner` must be a function of a vector, or None.")


class CGSolver(CG, Solver):
    """A model's `solver_data` is its reweighting."""

    matrix_free = True

    def jacobian(self, residual: Residual, x: Array) -> tuple[Array, Operator]:
        return Operator.at(residual, x)

    def blank_data(self, x: Any) -> Any:
        return jax.ShapeDtypeStruct((), x.dtype)

    def linearize(self, residual: Residual, x: Array) -> LinearModel:
        def linearized(residual: Residual) -> LinearModel:
            value, jacobian = Operator.at(residual.without_loss, x)
            value, jacobian, reweighting = residual.reweighted(value, jacobian)
            size, columns = norm(value), jacobian.column_norms()
            gradient = safe_divide(jacobian.vjp(safe_divide(value, size)), columns)
            return LinearModel(x, size, columns, gradient, reweighting)

        return residual.with_fallback(linearized)

    def _operator(self, residual: Residual, model: LinearModel) -> VectorMap:
        jvp, vjp = residual.model_operators(model.x, model.solver_data)
        inverse = 1 / nonzero_or_one(model.column_norms)
        return lambda vector: vjp(jvp(vector * inverse)) * inverse

    def multiply(self, residual: Residual, model: LinearModel, vector: Array) -> Array:
        return residual.with_fallback(lambda residual: self._operator(residual, model)(vector))

    def factor(self, residual: Residual, model: LinearModel, damping: Array, free: Array) -> _Shift:
        return _Shift(damping, free)

    def solve(self, residual: Residual, model: LinearModel, factor: Any, vector: Array) -> Array:
        return self.minimize(residual, model, factor, vector, None).scaled

    def minimize(
        self, residual: Residual, model: LinearModel, factor: Any, descent: Array, fixed: Any
    ) -> Step:
        (damping, free), columns = factor, model.column_norms
        least = jnp.min(jnp.where(free, damping, jnp.inf))

        def precondition(v: Array) -> Array:
            if self.preconditioner is None:
                # Iterate in the metric of the damping: the method's own, scaled or not.
                return jnp.where(free, v * (least / damping), 0)
            return jnp.where(free, columns * self.preconditioner(columns * v), 0)

        # Forcing: an error of second order in the distance to the solution keeps even a cubic rate.
        distance = model.norm * norm(descent) / nonzero_or_one(norm(columns * model.x))
        eps = jnp.finfo(descent.dtype).eps
        tolerance = jnp.clip(jnp.square(distance), 10 * eps, _LOOSEST)
        limit = min(self.max_iters or iteration_limit(len(descent)), 2**31 - 1)

        def solve(residual: Residual) -> tuple[Array, ...]:
            normal = self._operator(residual, model)

            def multiply(v: Array) -> Array:
                return jnp.where(free, normal(v) + damping * v, 0)

            # The iteration stops quietly at a NaN, so one product goes along to show it.
            solution = conjugate_gradients(multiply, descent, precondition, tolerance, limit)
            return *solution, multiply(descent)

        solution, unfinished, _ = residual.with_fallback(solve)
        return Step(solution, unfinished & (self.max_iters is None))  # Short steps may be wanted.
