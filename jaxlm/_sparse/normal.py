"""ĴᵀĴ for a sparse Jacobian with unit columns, factored as a band or on the host."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._linear.arithmetic import nonzero_or_one, norm, safe_divide, sparse_product, taken
from .._linear.jacobian import probe
from .._tracing.hardware import hardware
from .factors import normal_equations
from .structure import Structure

# 450 and 16 eps. The second is as small as rounding allows, as weaker curvatures cost iterations.
_FLOAT64_SHIFT, _FLOAT32_SHIFT = 1e-13, 2e-6


class Normal(ABC):
    arrays: Any  # all that changes from point to point
    dtype: Any  # of the unknowns

    @property
    def working_dtype(self) -> Any:
        """In which it is factored."""
        return np.float64

    @property
    def shift(self) -> float:
        """Added to every factor, so that rounding leaves a singular one positive definite."""
        least = _FLOAT64_SHIFT if self.working_dtype == np.float64 else _FLOAT32_SHIFT
        return max(least, 100 * float(jnp.finfo(self.dtype).eps) ** 2)

    @abstractmethod
    def multiply(self, vector: Array) -> Array: ...

    @abstractmethod
    def factor(self, damping: Array, free: Array) -> tuple[Any, Array]:
        """Of ĴᵀĴ + diag(damping), and about the least eigenvalue of that."""

    @abstractmethod
    def solve(self, factor: Any, vector: Array) -> Array: ...


@dataclass(frozen=True)
class OfEntries(Normal):
    """Its arrays are the entries of Ĵ."""

    structure: Structure
    arrays: Array
    dtype: Any

    @property
    def entries(self) -> Array:
        """In the order of a CSR matrix."""
        diagonals = self.structure.diagonals
        return self.arrays if diagonals is None else taken(self.arrays.ravel(), diagonals.places)

    def multiply(self, vector: Array) -> Array:
        rows, columns, shape = self.structure.rows, self.structure.columns, self.structure.shape
        product = sparse_product(self.entries, vector, columns, rows, shape[0])
        return sparse_product(self.entries, product, rows, columns, shape[1])

    @staticmethod
    def of(structure: Structure, entries: Array, dtype: Any) -> Normal:
        return (_OnHost if structure.band is None else _Banded)(structure, entries, dtype)


class _Banded(OfEntries):
    @property
    def working_dtype(self) -> Any:
        return hardware().widest(self.dtype)

    def factor(self, damping: Array, free: Array) -> tuple[Any, Array]:
        band: Any = self.structure.band
        (left, right, places), wide = band.products, self.working_dtype
        entries = jnp.where(taken(free, self.structure.columns), self.entries, 0).astype(wide)
        rows = band.summed(taken(entries, left) * taken(entries, right), places)
        shifts = jnp.where(free, damping.astype(wide) + self.shift, 1)
        factor = band.factor(rows, shifts)

        def inverse_iteration(_: Any, vector: Array) -> Array:
            return self.solve(factor, safe_divide(vector, norm(vector)))

        start = jnp.where(free, probe(shifts, 0), 0)
        least = 1 / nonzero_or_one(norm(lax.fori_loop(0, 2, inverse_iteration, start)))
        return factor, (least - self.shift).astype(self.dtype)

    def solve(self, factor: Any, vector: Array) -> Array:
        band: Any = self.structure.band
        return band.divide(factor, vector.astype(self.working_dtype)).astype(vector.dtype)


class _OnHost(OfEntries):
    """For any pattern."""

    def factor(self, damping: Array, free: Array) -> tuple[Any, Array]:
        shifted = damping + self.shift
        least, handle = normal_equations(self.structure).factored(self.arrays, shifted, free)
        return (handle, shifted, free), least - self.shift

    def solve(self, factor: Any, vector: Array) -> Array:
        factors, (handle, *rest) = normal_equations(self.structure), factor
        return factors.call("solve", (vector,), vector, handle, self.arrays, *rest)[0]
