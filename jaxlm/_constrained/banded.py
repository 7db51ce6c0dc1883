"""Sparse H and A, for which H + AᵀA is a narrow band. The methods are those of `dense.py`."""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from jax import Array, lax

from .._linear.arithmetic import reordered, sparse_product, taken
from .._linear.residual import VectorMap
from .._sparse.bands import Band, narrowest_band
from .._sparse.blocks import greedy_colours
from .._sparse.structure import Structure

WIDEST = 64  # diagonals on each side


@dataclass(frozen=True)
class Pattern:
    """Where the entries of H and of A lie."""

    structure: Structure  # of the optimality conditions, whose first columns are [H; A]
    size: int  # of x

    @cached_property
    def _stacked(self) -> Any:
        return sparse.csr_array(self.structure.pattern[:, : self.size]).sorted_indices()

    @cached_property
    def hessian(self) -> Any:
        return sparse.coo_array(self._stacked[: self.size])

    @cached_property
    def jacobian(self) -> Any:
        return sparse.coo_array(self._stacked[self.size :])

    @cached_property
    def band(self) -> Band:
        rows = self._stacked[self.size :]
        return narrowest_band(rows, sparse.csr_array(self.hessian + self.hessian.T + rows.T @ rows))

    @cached_property
    def colours(self) -> np.ndarray:
        return greedy_colours(sparse.csr_array(self._stacked.T @ self._stacked))

    def blank(self, dtype: Any) -> "Banded":
        sizes = self.hessian.nnz, self.jacobian.nnz
        return Banded(self, *(jax.ShapeDtypeStruct((size,), dtype) for size in sizes))  # pyright: ignore

    def matrices(self, jvp: VectorMap, dtype: Any) -> "Banded":
        """From products with [H; A], one for each colour."""
        colours, pairs = self.colours, sparse.coo_array(self._stacked)
        numbers = jnp.arange(colours.max() + 1, dtype=colours.dtype)
        passes = lax.map(lambda colour: jvp((colours == colour).astype(dtype)), numbers)
        entries = taken(passes.ravel(), colours[pairs.col] * np.int32(passes.shape[1]) + pairs.row)
        return Banded(self, entries[: self.hessian.nnz], entries[self.hessian.nnz :])


pattern_of = lru_cache(maxsize=8)(Pattern)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Banded:
    pattern: Pattern = field(metadata={"static": True})
    hessian: Array
    jacobian: Array

    @property
    def curvatures(self) -> Array:
        at = self.pattern.hessian
        return taken(self.hessian, np.flatnonzero(at.row == at.col).astype(np.int32))

    def hvp(self, vector: Array) -> Array:
        at = self.pattern.hessian
        return sparse_product(self.hessian, vector, at.col, at.row, at.shape[0])

    def jvp(self, vector: Array) -> Array:
        at = self.pattern.jacobian
        return sparse_product(self.jacobian, vector, at.col, at.row, at.shape[0])

    def vjp(self, vector: Array, how: str = "add") -> Array:
        at = self.pattern.jacobian
        return sparse_product(self.jacobian, vector, at.row, at.col, at.shape[1], how)

    def column_maxima(self, weights: Array) -> Array:
        return self.vjp(weights, "max")

    def scaled(self, units: Array, weight: Any, weights: Array) -> "Banded":
        h, a = self.pattern.hessian, self.pattern.jacobian
        hessian = taken(weight * units, h.row) * self.hessian * taken(units, h.col)
        jacobian = taken(weights, a.row) * self.jacobian * taken(units, a.col)
        return Banded(self.pattern, hessian, jacobian)

    def condensed(self, weights: Array, free: Any = None) -> "_Condensed":
        ones = jnp.ones_like(weights)
        own = self if free is None else self.scaled(free.astype(ones.dtype), 1, ones)
        band, at = self.pattern.band, self.pattern.hessian
        (left, right, targets), places = band.products, np.argsort(band.order).astype(np.int32)
        weighted = own.jacobian * taken(weights, self.pattern.jacobian.row)
        terms = jnp.concatenate([own.hessian, taken(weighted, left) * taken(own.jacobian, right)])
        targets = np.append(band.target(places[at.row], places[at.col]), targets)
        return _Condensed(self.pattern, band.summed(terms, targets))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Condensed:
    pattern: Pattern = field(metadata={"static": True})
    rows: Any  # in the band's order; or, after `factor`, a `BandLU` of them

    @property
    def diagonal(self) -> Array:
        band = self.pattern.band
        return reordered(self.rows[:, band.reach], np.argsort(band.order))

    def factor(self, added: Array) -> "_Condensed":
        """Without swaps, the pivots are all positive only if the matrix is positive definite."""
        return replace(self, rows=self.pattern.band.factor(self.rows, added, swaps=False))

    @property
    def pivots(self) -> Array:
        return self.rows.pivots

    def solve(self, vector: Array) -> Array:
        return self.pattern.band.divide(self.rows, vector)
