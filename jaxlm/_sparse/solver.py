"""Steps from a sparse factorisation."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linear.arithmetic import nonzero_or_one, norm, safe_divide
from .._linear.cg import conjugate_gradients
from .._linear.model import LinearModel, LinearSolver, Solver, Step
from .._linear.residual import Operators, Residual, VectorMap
from .._linear.robust import RobustResidual
from .._tracing.control import rarely
from .matrices import Matrix, Pattern

# Where the shift is this large a part of the least curvature, a step is refined without it.
_HARMLESS_SHIFT = 1e-3
_MOST_REFINEMENTS = 20


class _Linear(NamedTuple):
    arrays: Any  # of ĴᵀĴ
    complete: Array  # whether the probe found nothing outside the pattern
    reweighting: Array
    direction: Any  # F̂, for Newton's steps


class _Factor(NamedTuple):
    damping: Array
    free: Array
    parts: Any
    pivots: Array


@dataclass(frozen=True)
class Sparse(LinearSolver):
    """A sparse factorisation, for thousands of unknowns with a few in each residual.

    The pattern is read from the traced function, and the Jacobian comes from a few products.
    Small independent blocks and narrow bands are factored in array code, and the rest on the host.

    Args:
        pattern: where the Jacobian may be non-zero, if the function doesn't show it: a SciPy sparse
            matrix or a boolean array, with a row for each residual and a column for each unknown.
            If it misses an entry, the solve ends as `INVALID_INPUT`.

    Examples:
        >>> chain = lambda x: jnp.append(jnp.diff(x) - 1, x[0] ** 3 + x[0])
        >>> sol = jaxlm.root(chain, jnp.ones(1000), linear_solver=jaxlm.Sparse())
        >>> print(sol.success, f"{sol.x[-1]:.1f}")
        True 999.0
    """

    pattern: Any = None


@dataclass(frozen=True)
class SparseSolver(Sparse, Solver):
    """Once the problem is posed, its `pattern` is a `Structure`."""

    checks: bool = True  # whether the pattern could miss an entry
    unknowns: Any = None  # their layout
    blocks: Any = None  # the structure's, once they are traced

    favours_newton: bool = False  # pyright: ignore

    matrix_free = True

    @property
    def traced(self) -> Pattern:
        return Pattern(self.pattern, self.blocks, self.unknowns)

    def blank_data(self, x: Any) -> _Linear:
        flag, scalar = (jax.ShapeDtypeStruct((), dtype) for dtype in (bool, x.dtype))
        return _Linear._make(
            [self.traced.blank_normal(x.dtype), flag, scalar, x if self.favours_newton else None]
        )

    def jacobian(self, residual: Residual, x: Array) -> tuple[Array, Matrix]:
        return residual.fn(x), self.traced.matrix(*residual.operators(x), x)

    def linearize(self, residual: Residual, x: Array) -> LinearModel:
        def linearized(residual: Residual, rescales: bool) -> tuple[LinearModel, Array]:
            value, (jvp, vjp) = residual.without_loss.fn(x), residual.without_loss.operators(x)
            plain = self.traced.matrix(jvp, vjp, x)
            value, matrix, reweighting = residual.reweighted(value, plain)
            scales, scaled = matrix.unit_columns() if rescales else (1, matrix)
            lengths, normal, in_range = scaled.normal()
            size, columns = norm(value), scales * lengths
            direction = safe_divide(value, size)
            gradient = safe_divide(scaled.vjp(direction), lengths)
            complete = _is_complete(plain, columns, jvp, x) if self.checks else jnp.bool_(True)
            data = _Linear(
                normal.arrays, complete, reweighting, direction if self.favours_newton else None
            )
            return LinearModel(x, size, columns, gradient, data), in_range

        # Strong zeros and scales are slow, so they serve only if plain ones fail.
        model, in_range = linearized(replace(residual, strong_zeros=False), False)
        return rarely(~in_range, lambda: linearized(residual, True)[0], model)

    def is_sound(self, model: LinearModel) -> Array:
        return model.solver_data.complete | ~model.finite

    def vjp(self, residual: Residual, model: LinearModel, vector: Array) -> Array:
        if self.blocks is None and not isinstance(residual, RobustResidual):  # Ĵ has been kept.
            return self.traced.having(model.solver_data.arrays).vjp(vector)
        _, vjp = self._reversible(residual, residual.operators(model.x), model.x)
        return safe_divide(vjp(vector), model.column_norms)

    def _by_jacobian(self, residual: Residual, model: LinearModel) -> VectorMap:
        """`multiply`, with the weak directions that are lost when ĴᵀĴ is formed."""
        operators = residual.model_operators(model.x, model.solver_data.reweighting)
        (jvp, vjp), norms = self._reversible(residual, operators, model.x), model.column_norms
        return lambda v: safe_divide(vjp(jvp(safe_divide(v, norms))), norms)

    def _reversible(self, residual: Residual, operators: Operators, x: Array) -> Operators:
        """Without reverse mode, products with Jᵀ need the matrix."""
        if residual.modes.reverse:
            return operators
        matrix = self.traced.matrix(*operators, x)
        return matrix.jvp, matrix.vjp

    def multiply(self, residual: Residual, model: LinearModel, vector: Array) -> Array:
        return self.traced.normal(model.solver_data.arrays).multiply(vector)

    def factor(self, residual: Residual, model: LinearModel, damping: Array, free: Array) -> Any:
        parts, least = self.traced.normal(model.solver_data.arrays).factor(damping, free)
        return _Factor(damping, free, parts, jnp.full_like(damping, least))

    def solve(self, residual: Residual, model: LinearModel, factor: Any, vector: Array) -> Array:
        return self.traced.normal(model.solver_data.arrays).solve(factor.parts, vector)

    def minimize(
        self, residual: Residual, model: LinearModel, factor: Any, descent: Array, fixed: Any
    ) -> Step:
        normal = self.traced.normal(model.solver_data.arrays)
        damping, free, parts, pivots = factor
        solve = partial(normal.solve, parts)
        first, eps = solve(descent), float(jnp.finfo(descent.dtype).eps)

        def refined() -> Array:
            product = normal.multiply if self.blocks is None else self._by_jacobian(residual, model)

            def multiply(v: Array) -> Array:
                return jnp.where(free, product(v) + damping * v, 0)

            # It must stop short of the rounding of the gradient, which a null space would magnify.
            noise = 10 * eps / jnp.sqrt(normal.shift * nonzero_or_one(jnp.sum(descent * first)))
            tolerance = jnp.clip(noise, 1e-4, 0.9)
            return conjugate_gradients(multiply, descent, solve, tolerance, _MOST_REFINEMENTS)[0]

        return Step(rarely(_HARMLESS_SHIFT * pivots[0] < normal.shift, refined, first))


def _is_complete(matrix: Matrix, columns: Array, jvp: VectorMap, x: Array) -> Array:
    """Whether the matrix agrees with the function along one random direction."""
    probe = jnp.asarray(np.random.default_rng(0).uniform(0.5, 1.5, len(x)).astype(x.dtype))
    scaled, eps = safe_divide(probe, columns), jnp.finfo(x.dtype).eps
    terms = matrix.absolute().jvp(scaled)
    # An unknown with no slope in the pattern must have none at all, so it goes far.
    direction = jnp.where(columns > 0, scaled, probe * nonzero_or_one(jnp.abs(x)) / eps**0.25)
    error = jnp.abs(jvp(direction) - matrix.jvp(scaled))
    return ~jnp.any(error > eps ** (1 / 3) * terms + eps**0.5 * jnp.max(terms))
