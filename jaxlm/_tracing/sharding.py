"""Keeping a sharded batch where it is.

Lanes are refilled from anywhere in the batch. Left to the compiler, that would gather the whole
batch onto every device, so each device gets a loop of its own.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
from jax import Array
from jax.sharding import PartitionSpec

T = TypeVar("T")


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit` with a static first argument, under the mesh of the inputs if none is set.

    JAX can't batch over an explicitly sharded axis without that mesh.
    """
    jitted = jax.jit(function, static_argnums=0)

    def call(static: Any, *args: Any) -> T:
        traced = (leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, jax.core.Tracer))
        mesh = next(
            (m for leaf in traced if (m := jax.typeof(leaf).sharding.mesh).explicit_axes), None
        )
        if mesh is None or not jax.sharding.get_abstract_mesh().empty:
            return jitted(static, *args)
        with jax.sharding.use_abstract_mesh(mesh):
            return jitted(static, *args)

    return call


def on_each_shard(
    run: Callable[..., Any],
    sizes: tuple[int, ...],
    leaves: Sequence[Array],
    mapped: Sequence[tuple[bool, ...]],
) -> Any:
    """`run(sizes, *leaves)`, split over the devices of the inputs' mesh if they have one."""
    shardings = [jax.typeof(leaf).sharding for leaf in leaves]
    mesh = next((s.mesh for s in shardings if s.mesh.size > 1 or s.mesh.explicit_axes), None)
    if mesh is None or mesh.manual_axes:
        return run(sizes, *leaves)

    # Explicit sharding shows in the types. Otherwise the outermost axis is the one to split.
    names: list[Any] = [mesh.auto_axes or None] + [None] * (len(sizes) - 1)
    for sharding, has in zip(shardings, mapped, strict=True):
        levels = [level for level in range(len(sizes)) if has[level]]
        for level, name in zip(levels, sharding.spec, strict=False):
            names[level] = name or names[level]
    groups = [
        () if name is None else name if isinstance(name, tuple) else (name,) for name in names
    ]
    shards = [math.prod(mesh.shape[axis] for axis in group) for group in groups]
    padding = -sizes[0] % shards[0]
    local = tuple(-(-size // count) for size, count in zip(sizes, shards, strict=True))

    def pad(leaf: Array, has: tuple[bool, ...]) -> Array:
        if not (padding and has[0]):
            return leaf
        return jnp.concatenate([leaf, jnp.repeat(leaf[-1:], padding, axis=0)])

    specs = [PartitionSpec(*(n for n, h in zip(names, has, strict=True) if h)) for has in mapped]
    outputs = jax.shard_map(
        lambda *leaves: run(local, *leaves),
        mesh=mesh,
        in_specs=tuple(specs),
        out_specs=PartitionSpec(*names),
        check_vma=False,
    )(*map(pad, leaves, mapped))
    return jax.tree.map(lambda a: a[: sizes[0]], outputs) if padding else outputs
