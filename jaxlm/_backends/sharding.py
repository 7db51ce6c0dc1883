"""Keeping a sharded batch where it is.

Lanes are refilled from anywhere in the batch. Left to the compiler, that would gather the whole
batch onto every device, so each device gets a loop of its own.
"""

import math
import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax import Array

from .._tracing.jaxprs import plain_type, varying_axes, with_varying
from .program import Batch


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def member_type(aval: Any, levels: int) -> Any:
    """The type of one member's part of an operand."""
    sharding = aval.sharding.update(spec=jax.P(*aval.sharding.spec[levels:]))
    return plain_type(aval.update(shape=aval.shape[levels:], sharding=sharding))


def batch_type(member: Any, length: tuple[int, ...], operands: Sequence[Any], batch: Batch) -> Any:
    """The type of an output for the whole batch, from its type for one member."""
    meshes = [aval.sharding for aval in (*operands, member) if not aval.sharding.mesh.empty]
    spec = jax.P(*_split_along(operands, batch), *[None] * len(length), *member.sharding.spec)
    sharding = (meshes[0] if meshes else member.sharding).update(spec=spec)
    aval = member.update(shape=(*batch.sizes, *length, *member.shape), sharding=sharding)
    return with_varying(aval, frozenset().union(*map(varying_axes, operands)))


def _split_along(types: Sequence[Any], batch: Batch) -> list[Any]:
    """For each level of the batch, the mesh axes that explicit sharding splits it along."""
    names: list[Any] = [None] * len(batch.sizes)
    for aval, has in zip(types, batch.mapped, strict=True):
        levels = [level for level, flag in enumerate(has) if flag]
        for level, name in zip(levels, aval.sharding.spec, strict=False):
            names[level] = name or names[level]
    return names


def mesh_of(operands: Sequence[Array]) -> Any:
    """The mesh that the operands may be spread over, if there is one."""
    meshes = (jax.typeof(operand).sharding.mesh for operand in operands)
    return next((m for m in meshes if (m.size > 1 or m.explicit_axes) and not m.manual_axes), None)


def under_mesh_of(leaves: Sequence[Any]) -> AbstractContextManager[Any]:
    """The explicit mesh of any traced leaf, unless a mesh is set. JAX needs it for their types."""
    traced = (leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer))
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in traced)
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return nullcontext()
    return jax.sharding.use_abstract_mesh(mesh)


def on_devices(run: Callable, batch: Batch, operands: Sequence[Array], outputs: Any) -> Any:
    """`run(batch, *operands)`, whose results have the types `outputs`.

    If one member's arrays are explicitly sharded, XLA chooses how to shard the solver's own.
    """
    pairs = zip(map(jax.typeof, operands), batch.mapped, strict=True)
    if not any(any(aval.sharding.spec[sum(has) :]) for aval, has in pairs):
        return _on_each_shard(run, batch, operands)
    axes, specs = mesh_of(operands).explicit_axes, [aval.sharding.spec for aval in outputs]
    automatic = jax.sharding.auto_axes(axes=axes, out_sharding=specs)
    return automatic(lambda *operands: _on_each_shard(run, batch, operands))(*operands)


def _on_each_shard(run: Callable[..., Any], batch: Batch, operands: Sequence[Array]) -> Any:
    """A batch is split over the devices of the operands' mesh, if they have one."""
    mesh, sizes = mesh_of(operands), batch.sizes
    if mesh is None or not sizes:
        return run(batch, *operands)

    # Explicit sharding shows in the types. Otherwise the outermost axis is the one to split.
    names = _split_along(list(map(jax.typeof, operands)), batch)
    names[0] = names[0] or mesh.auto_axes or None
    groups = [jax.tree.leaves(name) for name in names]
    shards = [math.prod(mesh.shape[axis] for axis in group) for group in groups]
    padding = -sizes[0] % shards[0]
    local = tuple(-(-size // count) for size, count in zip(sizes, shards, strict=True))

    def pad(operand: Array, has: tuple[bool, ...]) -> Array:
        if not (padding and has[0]):
            return operand
        return jnp.concatenate([operand, jnp.repeat(operand[-1:], padding, axis=0)])

    specs = tuple(jax.P(*compress(names, has)) for has in batch.mapped)
    own = partial(run, Batch(local, batch.mapped))
    split = jax.shard_map(own, mesh=mesh, in_specs=specs, out_specs=jax.P(*names), check_vma=False)
    outputs = split(*map(pad, operands, batch.mapped))
    return jax.tree.map(lambda a: a[: sizes[0]], outputs) if padding else outputs
