"""Matrix-free steps by conjugate gradients."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .arithmetic import nonzero_or_one, norm, rescaled, safe_divide
from .model import LinearSolver, Point, Solver
from .residual import Residual, VectorMap

# Eight probes put a column's norm within a factor of two, nearly always.
_PROBES = 8
# The loosest solve: the relative error that is left far from a solution.
_LOOSEST = 1e-2


def iteration_limit(unknowns: int) -> int:
    """Rounding makes CG need several times the n iterations of exact arithmetic."""
    return 10 * unknowns + 20


def conjugate_gradients(
    multiply: VectorMap, vector: Array, precondition: VectorMap, tolerance: Any, limit: int
) -> Array:
    """Solve from zero, until the residual has shrunk by `tolerance` or the curvature ends.

    `jax.scipy.sparse.linalg.cg` divides by zero on a singular matrix, and measures its residual
    in a norm that depends on units.
    """
    scale, vector = rescaled(vector)
    first = precondition(vector)
    energy = jnp.sum(vector * first)
    target = tolerance**2 * energy

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, solution, remainder, direction, energy = carry
        product = multiply(direction)
        curvature = jnp.sum(direction * product)
        sound = jnp.abs(curvature) > 0
        length = jnp.where(sound, energy / curvature, 0)
        remainder = remainder - length * product
        preconditioned = precondition(remainder)
        left = jnp.where(sound, jnp.sum(remainder * preconditioned), 0)
        turned = preconditioned + left / energy * direction
        return count + 1, solution + length * direction, remainder, turned, left

    def going(carry: tuple[Array, ...]) -> Array:
        return (carry[0] < limit) & (carry[-1] > target)

    start = (jnp.int32(0), jnp.zeros_like(vector), vector, first, energy)
    return scale * lax.while_loop(going, iterate, start)[1]


def estimated_column_norms(vjp: VectorMap, value: Array, x: Array) -> Array:
    """Estimates from Jᵀz: with random signs in z, the mean of its square is the squared norm."""

    def add_probe(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # A hash of the index, as random numbers would cost more than the product. The sizes vary,
        # since signs alone cancel exactly in a stencil such as (1, -2, 1).
        bits = jnp.arange(len(value), dtype=jnp.uint32) * _PROBES + carry[0] + 1
        for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
            bits = bits * jnp.uint32(multiplier)
            bits = bits ^ (bits >> 15)
        size = 0.75 + (bits >> 8).astype(x.dtype) / 2**25
        probe = jnp.where(bits & 1 == 1, size, -size)
        return carry[0] + 1, jnp.hypot(carry[1], vjp(probe))

    start = (jnp.uint32(0), jnp.zeros_like(x))
    return lax.while_loop(lambda carry: carry[0] < _PROBES, add_probe, start)[1] / _PROBES**0.5


class _Shift(NamedTuple):
    damping: Array
    free: Array

    @property
    def pivots(self) -> Array:
        # Nothing is known of the weakest direction, so assume that it is weak.
        return jnp.full_like(self.damping, jnp.finfo(self.damping.dtype).eps ** 0.5)


@dataclass(frozen=True)
class CG(LinearSolver):
    """Inexact steps from Jacobian-vector products, for problems whose Jacobian doesn't fit.

    Args:
        max_iters: the most iterations in a step. 1 gives the Cauchy step. By default a step ends
            on its accuracy, which tightens near a solution to keep the method's local rate.
        preconditioner: a function `v -> M v`, on pytrees like `x0`, where M is positive definite
            and close to the inverse of JᵀJ.

    >>> sol = jaxlm.root(lambda x: x**3 + x - 2, jnp.zeros(100_000), linear_solver=jaxlm.CG())
    >>> print(sol.success, f"{sol.x.mean():.4f}")
    True 1.0000
    """

    max_iters: int | None = None
    preconditioner: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        iters = self.max_iters
        if iters is not None and not (isinstance(iters, Integral) and int(iters) >= 1):
            raise ValueError(f"CG: `max_iters` must be a positive integer or None, got {iters!r}.")
        if self.preconditioner is not None and not callable(self.preconditioner):
            raise TypeError("CG: `preconditioner` must be a function of a vector, or None.")


class CGSolver(CG, Solver):
    matrix_free = iterative = True

    def linearize(self, residual: Residual, x: Array) -> Point:
        def linearized(residual: Residual) -> Point:
            value, (_, vjp) = residual.fn(x), residual.operators(x)
            size, columns = norm(value), estimated_column_norms(vjp, value, x)
            return Point(
                x, size, columns, safe_divide(vjp(safe_divide(value, size)), columns), None
            )

        return residual.strictly_first(linearized)

    def _operator(self, residual: Residual, point: Point) -> VectorMap:
        jvp, vjp = residual.operators(point.x)
        inverse = 1 / nonzero_or_one(point.column_norms)
        return lambda vector: vjp(jvp(vector * inverse)) * inverse

    def multiply(self, residual: Residual, point: Point, vector: Array) -> Array:
        return residual.strictly_first(lambda residual: self._operator(residual, point)(vector))

    def factor(self, residual: Residual, point: Point, damping: Array, free: Array) -> _Shift:
        return _Shift(damping, free)

    def blank_factor(self, x: Array) -> _Shift:
        return _Shift(jnp.zeros_like(x), jnp.zeros(x.shape, bool))

    def solve(self, residual: Residual, point: Point, factor: _Shift, vector: Array) -> Array:
        damping, free = factor
        least = jnp.min(jnp.where(free, damping, jnp.inf))

        def precondition(v: Array) -> Array:
            if self.preconditioner is None:
                # Iterate in the metric of the damping: the method's own, scaled or not.
                return jnp.where(free, v * (least / damping), 0)
            return jnp.where(
                free, point.column_norms * self.preconditioner(point.column_norms * v), 0
            )

        # Forcing: an error of second order in the distance to the solution keeps even a cubic rate.
        distance = point.norm * norm(vector) / nonzero_or_one(norm(point.column_norms * point.x))
        eps = jnp.finfo(vector.dtype).eps
        tolerance = jnp.clip(jnp.square(distance), 10 * eps, _LOOSEST)
        limit = min(self.max_iters or iteration_limit(len(vector)), 2**31 - 1)

        def solve(residual: Residual) -> tuple[Array, Array]:
            normal = self._operator(residual, point)

            def multiply(v: Array) -> Array:
                return jnp.where(free, normal(v) + damping * v, 0)

            # The iteration stops quietly at a NaN, so one product goes along to show it.
            solution = conjugate_gradients(multiply, vector, precondition, tolerance, limit)
            return solution, multiply(vector)

        return residual.strictly_first(solve)[0]
