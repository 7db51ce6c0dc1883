"""LU factors of a square sparse J itself, which don't square its condition number."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linear.arithmetic import reordered
from .._linear.band import BandLU
from .._linear.direct import exceed_rounding
from .factors import square_factors
from .structure import Structure


@dataclass(frozen=True)
class Square(ABC):
    """J has columns of length 1."""

    structure: Any
    entries: Array
    parts: Any = None  # of the factor

    @staticmethod
    def of(structure: Structure, entries: Any, parts: Any = None) -> "Square":
        return (_Band if structure.diagonals else _OnHost)(structure, entries, parts)

    @abstractmethod
    def factored(self) -> Self: ...

    @abstractmethod
    def curvature(self) -> tuple[Array, Array]:
        """About the least of JᵀJ, and whether that stands out from rounding."""

    @abstractmethod
    def divide(self, vector: Array, transposed: bool = False) -> Array:
        """J⁻¹·vector, or J⁻ᵀ·vector."""


class _Band(Square):
    def factored(self) -> Self:
        return replace(self, parts=BandLU.of(self.entries.T, self.structure.diagonals.below))

    def curvature(self) -> tuple[Array, Array]:
        squares = jnp.square(self.parts.pivots)
        return jnp.min(squares), exceed_rounding(squares)

    def divide(self, vector: Array, transposed: bool = False) -> Array:
        rows, columns = self.structure.diagonals.order, self.structure.band.order
        given, found = (columns, rows) if transposed else (rows, columns)
        divide = self.parts.divide_transposed if transposed else self.parts.divide
        return reordered(divide(reordered(vector, given)), np.argsort(found))


class _OnHost(Square):
    @property
    def _inputs(self) -> tuple[Array, Array]:
        return self.entries, jnp.ones(self.structure.shape[1], bool)

    def factored(self) -> Self:
        return replace(self, parts=square_factors(self.structure).factored(*self._inputs))

    def curvature(self) -> tuple[Array, Array]:
        return self.parts[0], self.parts[0] > jnp.finfo(self.entries.dtype).eps ** 1.5

    def divide(self, vector: Array, transposed: bool = False) -> Array:
        inputs = jnp.bool_(transposed), vector, self.parts[1], *self._inputs
        return square_factors(self.structure).call("divide", (vector,), *inputs)[0]
