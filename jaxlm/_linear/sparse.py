"""Steps from a sparse factorisation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._sparsity.factors import normal_equations, on_worker
from .._sparsity.structure import Structure
from .._tracing.control import rarely
from .arithmetic import norm, over, positive
from .cg import conjugate_gradients
from .model import LinearSolver, Point, Solver
from .residual import Residual, VectorMap

# Where the shift is this large a part of the least curvature, a step is refined without it.
_HARMLESS_SHIFT = 1e-3
_MOST_REFINEMENTS = 20
_SAFE = "promise_in_bounds"


class Matrix(NamedTuple):
    """The entries of a sparse Jacobian."""

    structure: Structure
    entries: Array

    @classmethod
    def of(cls, structure: Structure, push: VectorMap, pull: VectorMap, x: Array) -> "Matrix":
        colours, long = structure.colours, np.flatnonzero(structure.is_long)
        seeds = jnp.arange(colours.max() + 1, dtype=colours.dtype)[:, None] == colours[None]
        passes = [jax.vmap(push)(seeds.astype(x.dtype))]
        if long.size:
            seeds = long[:, None] == jnp.arange(structure.shape[0])[None]
            passes.append(jax.vmap(pull)(seeds.astype(x.dtype)))
        return cls(structure, _at(jnp.concatenate([p.ravel() for p in passes]), structure.places))

    def push(self, vector: Array) -> Array:
        return self._by_row(jax.ops.segment_sum, self.entries * _at(vector, self.structure.columns))

    def pull(self, vector: Array) -> Array:
        terms = self.entries * _at(vector, self.structure.rows)
        return self._by_column(jax.ops.segment_sum, terms)

    def row_sizes(self) -> Array:
        return self._by_row(jax.ops.segment_max, jnp.abs(self.entries))

    def column_sizes(self) -> Array:
        return jnp.maximum(self._by_column(jax.ops.segment_max, jnp.abs(self.entries)), 0)

    def absolute(self) -> "Matrix":
        return self._replace(entries=jnp.abs(self.entries))

    def weighted(self, weights: Array) -> "Matrix":
        return self._replace(entries=self.entries * _at(weights, self.structure.rows))

    def unit_columns(self) -> tuple[Array, "Matrix"]:
        """The norms of the columns, and the matrix over them."""
        scales = self.column_sizes()
        entries = over(self.entries, _at(scales, self.structure.columns))
        lengths = jnp.sqrt(self._by_column(jax.ops.segment_sum, jnp.square(entries)))
        entries = over(entries, _at(lengths, self.structure.columns))
        return scales * lengths, self._replace(entries=entries)

    @property
    def shift(self) -> float:
        """Added to every factor, so that rounding leaves a singular one positive definite."""
        return max(1e-13, 100 * float(jnp.finfo(self.entries.dtype).eps) ** 2)

    def least_curvature(self, damping: Array, free: Array) -> Array:
        """Of JᵀJ + diag(damping), for a J with unit columns, like the next."""
        function = normal_equations(self.structure).least_curvature
        return self._on_host(function, damping[0], damping, free) - self.shift

    def solve(self, damping: Array, free: Array, vector: Array) -> Array:
        return self._on_host(normal_equations(self.structure).solve, vector, damping, free, vector)

    def _on_host(
        self, function: Callable[..., Any], like: Array, damping: Array, *rest: Array
    ) -> Array:
        inputs = (self.entries, damping + self.shift, *rest)
        dtypes, dtype = [a.dtype for a in inputs], like.dtype

        # As words: the thread that runs this may not have float64 turned on.
        def call(*buffers: Any) -> np.ndarray:
            arrays = (np.asarray(b).view(kind) for b, kind in zip(buffers, dtypes, strict=True))
            return np.asarray(on_worker(function, *arrays), dtype).reshape(-1).view(np.uint32)

        result = jax.ShapeDtypeStruct((like.size * dtype.itemsize // 4,), np.uint32)
        buffers = (a if a.dtype == bool else a.view(np.uint32) for a in inputs)
        output = jax.pure_callback(call, result, *buffers, vmap_method="sequential")
        return output.view(dtype).reshape(like.shape)

    def _by_row(self, reduction: Callable[..., Array], terms: Array) -> Array:
        return reduction(terms, self.structure.rows, self.structure.shape[0], True, mode=_SAFE)

    def _by_column(self, reduction: Callable[..., Array], terms: Array) -> Array:
        return reduction(terms, self.structure.columns, self.structure.shape[1], mode=_SAFE)


def _at(vector: Array, places: np.ndarray) -> Array:
    return vector.at[places].get(mode=_SAFE, wrap_negative_indices=False)


class _Linear(NamedTuple):
    entries: Array  # of Ĵ
    complete: Array  # whether the probe found nothing outside the pattern


class _Factor(NamedTuple):
    damping: Array
    free: Array
    pivots: Array


@dataclass(frozen=True)
class Sparse(LinearSolver):
    """A sparse factorisation, for thousands of unknowns with a few in each residual.

    The pattern is read from the traced function, and the Jacobian comes from a few products.
    The factorisation runs on the host.

    Args:
        pattern: where the Jacobian may be non-zero, if the function doesn't show it: a SciPy sparse
            matrix or a boolean array, with a row for each residual and a column for each unknown.
            If it misses an entry, the solve ends as `INVALID_INPUT`.

    >>> chain = lambda x: jnp.append(jnp.diff(x) - 1, x[0] ** 3 + x[0])
    >>> sol = jaxlm.root(chain, jnp.ones(1000), linear_solver=jaxlm.Sparse())
    >>> print(sol.success, f"{sol.x[-1]:.1f}")
    True 999.0
    """

    pattern: Any = None


class SparseSolver(Sparse, Solver):
    """Once the problem is posed, its `pattern` is a `Structure`."""

    matrix_free = True

    def blank_curvature(self, x: Any) -> _Linear:
        entries = jax.ShapeDtypeStruct(self.pattern.rows.shape, x.dtype)
        return _Linear._make([entries, jax.ShapeDtypeStruct((), bool)])

    def linearize(self, residual: Residual, x: Array) -> Point:
        def linearized(residual: Residual) -> Point:
            value, (push, pull) = residual.fn(x), residual.operators(x)
            columns, matrix = Matrix.of(self.pattern, push, pull, x).unit_columns()
            size, complete = norm(value), _is_complete(matrix, columns, push, x)
            linear = _Linear(matrix.entries, complete)
            return Point(x, size, columns, matrix.pull(over(value, size)), linear)

        return residual.strictly_first(linearized)

    def is_sound(self, point: Point) -> Array:
        return point.curvature.complete | ~point.finite

    def _matrix(self, point: Point) -> Matrix:
        return Matrix(self.pattern, point.curvature.entries)

    def pull(self, residual: Residual, point: Point, vector: Array) -> Array:
        return self._matrix(point).pull(vector)

    def multiply(self, residual: Residual, point: Point, vector: Array) -> Array:
        matrix = self._matrix(point)
        return matrix.pull(matrix.push(vector))

    def factor(self, residual: Residual, point: Point, damping: Array, free: Array) -> _Factor:
        least = self._matrix(point).least_curvature(damping, free)
        return _Factor(damping, free, jnp.full_like(damping, least))

    def blank_factor(self, x: Array) -> _Factor:
        return _Factor(jnp.zeros_like(x), jnp.zeros(x.shape, bool), jnp.zeros_like(x))

    def solve(self, residual: Residual, point: Point, factor: _Factor, vector: Array) -> Array:
        matrix, (damping, free, pivots) = self._matrix(point), factor
        solve = partial(matrix.solve, damping, free)
        first, eps = solve(vector), float(jnp.finfo(vector.dtype).eps)

        def multiply(v: Array) -> Array:
            return jnp.where(free, self.multiply(residual, point, v) + damping * v, 0)

        def refined() -> Array:
            # It must stop short of the rounding of the gradient, which a null space would magnify.
            noise = 10 * eps / jnp.sqrt(matrix.shift * positive(jnp.sum(vector * first)))
            tolerance = jnp.clip(noise, 1e-4, 0.9)
            return conjugate_gradients(multiply, vector, solve, tolerance, _MOST_REFINEMENTS)

        return rarely(_HARMLESS_SHIFT * pivots[0] < matrix.shift, refined, first)


def _is_complete(matrix: Matrix, columns: Array, push: VectorMap, x: Array) -> Array:
    """Whether the matrix agrees with the function along one random direction."""
    probe = jnp.asarray(np.random.default_rng(0).uniform(0.5, 1.5, len(x)).astype(x.dtype))
    terms, eps = matrix.absolute().push(probe), jnp.finfo(x.dtype).eps
    # An unknown with no slope in the pattern must have none at all, so it goes far.
    direction = jnp.where(
        columns > 0, over(probe, columns), probe * positive(jnp.abs(x)) / eps**0.25
    )
    error = jnp.abs(push(direction) - matrix.push(probe))
    return ~jnp.any(error > eps ** (1 / 3) * terms + eps**0.5 * jnp.max(terms))
