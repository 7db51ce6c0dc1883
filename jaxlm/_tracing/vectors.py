"""Pytrees as flat real vectors.

`ravel_pytree` would promote real leaves to complex ones; here a complex number is two reals.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax import Array


def replicated(array: Any) -> Any:
    """Without explicit sharding in its type, for which every product of a solver would have to ask.

    A back end drops this from a step, so that XLA shards the step as it sees fit.
    """
    if not isinstance(array, Array) or not any((sharding := jax.typeof(array).sharding).spec):
        return array
    # Outside `jit` only the array itself knows the devices of its mesh.
    mesh = sharding.mesh if isinstance(array, jax.core.Tracer) else array.sharding.mesh  # pyright: ignore
    return jax.sharding.reshard(array, jax.NamedSharding(mesh, jax.P()))


def ravel(tree: Any, dtype: Any) -> Array:
    parts = []
    for leaf in map(replicated, jax.tree.leaves(tree)):
        parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
    parts = [jnp.ravel(part).astype(dtype) for part in parts]
    return jnp.concatenate(parts) if parts else jnp.zeros(0, dtype)


@dataclass(frozen=True)
class Layout:
    """The structure, shapes and dtypes of a pytree. Hashable."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], Any], ...]

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))

    @cached_property
    def size(self) -> int:
        return sum(math.prod(shape) * (1 + (dtype.kind == "c")) for shape, dtype in self.leaves)

    @cached_property
    def real_dtypes(self) -> list[Any]:
        """The precisions of the floating leaves, narrowest first."""
        floating = [dtype for _, dtype in self.leaves if jnp.issubdtype(dtype, jnp.inexact)]
        return sorted({jnp.finfo(dtype).dtype for dtype in floating}, key=lambda d: d.itemsize)

    @property
    def dtype(self) -> Any:
        """That of the flat vector: the widest."""
        return self.real_dtypes[-1]

    def spread(self, leaves: list[Any]) -> Array:
        """A vector from one value for each leaf, which broadcasts to its shape."""
        pairs = zip(leaves, self.leaves, strict=True)
        return ravel([jnp.broadcast_to(v, shape) for v, (shape, _) in pairs], self.dtype)

    def unravel(self, vector: Array) -> Any:
        leaves, start = [], 0
        for shape, dtype in self.leaves:
            size = math.prod(shape)
            leaf, start = vector[start : start + size], start + size
            if dtype.kind == "c":
                leaf, start = jax.lax.complex(leaf, vector[start : start + size]), start + size
            leaves.append(leaf.reshape(shape).astype(dtype))
        return jax.tree.unflatten(self.structure, leaves)
