"""ĴᵀĴ for a sparse Jacobian with unit columns, and the host's way to factor it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linear.arithmetic import summed_at, taken
from .factors import normal_equations, on_worker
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
class OnHost(Normal):
    """For any pattern. Its arrays are the entries of Ĵ."""

    structure: Structure
    arrays: Array
    dtype: Any

    def multiply(self, vector: Array) -> Array:
        rows, columns, shape = self.structure.rows, self.structure.columns, self.structure.shape
        product = summed_at(self.arrays * taken(vector, columns), rows, shape[0])
        return summed_at(self.arrays * taken(product, rows), columns, shape[1])

    def factor(self, damping: Array, free: Array) -> tuple[Any, Array]:
        factor, equations = (damping + self.shift, free), normal_equations(self.structure)
        return factor, self._call(equations.least_curvature, damping[0], *factor) - self.shift

    def solve(self, factor: Any, vector: Array) -> Array:
        return self._call(normal_equations(self.structure).solve, vector, *factor, vector)

    def _call(self, function: Callable[..., Any], like: Array, *rest: Array) -> Array:
        inputs = (self.arrays, *rest)
        dtypes, dtype = [a.dtype for a in inputs], like.dtype

        # As words: the thread that runs this may not have float64 turned on.
        def call(*buffers: Any) -> np.ndarray:
            arrays = (np.asarray(b).view(kind) for b, kind in zip(buffers, dtypes, strict=True))
            return np.asarray(on_worker(function, *arrays), dtype).reshape(-1).view(np.uint32)

        result = jax.ShapeDtypeStruct((like.size * dtype.itemsize // 4,), np.uint32)
        buffers = (a if a.dtype == bool else a.view(np.uint32) for a in inputs)
        output = jax.pure_callback(call, result, *buffers, vmap_method="sequential")
        return output.view(dtype).reshape(like.shape)
