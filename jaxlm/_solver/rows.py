"""The rows of a system of equations: the size of each one's terms, and weights that level them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import nonzero_or_one, safe_divide
from .._linear.cg import estimated_column_norms
from .._linear.model import Solver
from .._linear.residual import Residual, VectorMap
from .._sparse.matrices import Matrix
from .._sparse.solver import SparseSolver


@dataclass(frozen=True)
class WeightedResidual(Residual):
    plain: Residual
    weights: Array

    @classmethod
    def of(cls, plain: Residual, weights: Array) -> "WeightedResidual":
        return cls(
            lambda x: weights * plain.fn(x),
            plain.modes,
            plain,
            weights,
            strong_zeros=plain.strong_zeros,
        )

    def _rows(self, x: Array) -> Array:
        return self.plain.repaired_rows(x) * self.weights[None]

    @cached_property
    def repaired_rows(self) -> VectorMap:
        return self.rows

    def jacobian(self, x: Array) -> Array:
        return self.plain.jacobian(x) * self.weights[None]

    def _repaired(self, x: Array, rows: Array, broken: Array) -> Array:
        return rows


class _Dense(NamedTuple):
    """Jᵀ, with the methods of a sparse `Matrix`."""

    transposed: Array

    def jvp(self, vector: Array) -> Array:
        return vector @ self.transposed

    def vjp(self, vector: Array) -> Array:
        return self.transposed @ vector

    def column_sizes(self) -> Array:
        return jnp.max(jnp.abs(self.transposed), axis=1)

    def absolute(self) -> "_Dense":
        return _Dense(jnp.abs(self.transposed))

    def weighted(self, weights: Array) -> "_Dense":
        return _Dense(self.transposed * weights[None])


class Rows(NamedTuple):
    """Unweighted equations at a point."""

    x: Array
    value: Array
    terms: Callable[[Array], Array]  # |J| times the sizes of the unknowns
    vjp: VectorMap  # Jᵀ
    slopes: _Dense | Matrix | None  # |J|, if it is formed

    @classmethod
    def at(cls, residual: Residual, x: Array, solver: Solver) -> "Rows":
        def of(value: Array, matrix: _Dense | Matrix) -> Rows:
            return cls(x, value, matrix.absolute().jvp, matrix.vjp, matrix.absolute())

        if not solver.matrix_free:
            rows = residual.repaired_rows(x)
            return of(rows[-1], _Dense(rows[:-1]))
        value, (jvp, vjp) = residual.fn(x), residual.operators(x)
        if isinstance(solver, SparseSolver):
            return of(value, solver.traced.matrix(jvp, vjp, x))

        def terms(sizes: Array) -> Array:
            def estimate(residual: Residual) -> Array:
                jvp, _ = residual.operators(x)
                return estimated_column_norms(lambda probe: jvp(sizes * probe), x, value)

            return residual.strictly_first(estimate)

        return cls(x, value, terms, vjp, None)

    def levelling(self) -> Array:
        """Weights for the way to a root. They undo any factor that a row was multiplied by.

        Each row is divided by the size of its terms. The sizes of the unknowns are their present
        ones, unless the user's own units leave the columns nearer to right angles, as they do
        where x has a tail of tiny entries that won't stay tiny.
        """
        slopes, misfit, sizes = self.slopes, jnp.abs(self.value), jnp.abs(self.x)
        assert slopes is not None
        seen = self.terms(sizes) + misfit
        # An unknown at zero gets the size at which it would first matter to some row.
        sensitivity = slopes.weighted(
            safe_divide((seen > 0).astype(seen.dtype), seen)
        ).column_sizes()
        sizes = jnp.where(sizes > 0, sizes, safe_divide(jnp.ones_like(sizes), sensitivity))
        candidates = jax.vmap(slopes.jvp)(jnp.stack([sizes, jnp.ones_like(sizes)])) + misfit[None]
        weights = safe_divide(jnp.ones_like(candidates), candidates)
        # The volume that the scaled columns span is a constant times the product of all scales.
        columns = jax.vmap(slopes.vjp)(weights)
        volumes = jnp.mean(jnp.log(weights), 1) - jnp.mean(jnp.log(nonzero_or_one(columns)), 1)
        return jnp.where(volumes[1] > volumes[0] + 0.1, weights[1], weights[0])
