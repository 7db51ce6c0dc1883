"""Catching `vmap`, so that a batch runs in blocks of lanes rather than all at once."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .control import vary, while_loop, zeros_like
from .lanes import Laned, Lanes
from .replay import replay
from .sharding import on_each_shard

# On a CPU a block must stay in cache. Counts are odd multiples of 8: with a power of two, the rows
# of a block fall in the same cache sets. Accelerators need far more work in each kernel.
_CPU_LANES, _CPU_BLOCK_BYTES = 136, 2**20
_WIDE_LANES, _WIDE_BLOCK_BYTES = 2**16, 2**30


def wants_wide_blocks() -> bool:
    device = getattr(jax.config, "jax_default_device", None) or jax.default_backend()
    return getattr(device, "platform", device) != "cpu"


@dataclass(frozen=True)
class Footprint:
    """What decides the shape of a block."""

    lane_bytes: int
    lanes_last: bool

    def lanes(self, members: int) -> Lanes:
        wide = wants_wide_blocks()
        most, budget = (_WIDE_LANES, _WIDE_BLOCK_BYTES) if wide else (_CPU_LANES, _CPU_BLOCK_BYTES)
        count = max(1, min(members, most, budget // self.lane_bytes))
        return Lanes(count, -1 if self.lanes_last else 0)


@dataclass(frozen=True)
class Batch:
    """The members of nested `vmap`s, in one row. Nothing is copied to put them there."""

    sizes: tuple[int, ...]  # outermost first
    leaves: list[Any]
    mapped: list[tuple[bool, ...]]  # which of the levels each leaf has an axis for
    structure: Any

    @property
    def count(self) -> int:
        return math.prod(self.sizes)

    def gather(self, members: Array, lanes: Lanes) -> Any:
        """The arguments of the given members, one to a lane."""
        indices, rest = [], members
        for size in self.sizes[:0:-1]:
            indices, rest = [rest % size, *indices], rest // size
        indices = [rest, *indices]

        def take(leaf: Array, mapped: tuple[bool, ...]) -> Any:
            if not any(mapped):
                return leaf
            index = tuple(i for i, has in zip(indices, mapped, strict=True) if has)
            rows = leaf.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
            return Laned(jnp.moveaxis(rows, 0, lanes.axis))

        return self.structure.unflatten(map(take, self.leaves, self.mapped))

    def first(self) -> Any:
        """The arguments of one member, for finding shapes."""
        pairs = zip(self.leaves, self.mapped, strict=True)
        return self.structure.unflatten(a[(0,) * sum(has)] if any(has) else a for a, has in pairs)


def with_batch_rule(one: Callable[..., Any], many: Callable[[Batch], Any], *args: Any) -> Any:
    """`one(*args)`; under any depth of `vmap`, `many(batch)`, which returns a row per member.

    Neither function may close over a tracer, and neither is ever differentiated.
    """
    leaves, structure = jax.tree.flatten(args)

    def at_depth(sizes: tuple[int, ...], mapped: list[tuple[bool, ...]]) -> Callable[..., Any]:
        def run_here(sizes: tuple[int, ...], *leaves: Array) -> Any:
            rows = many(Batch(sizes, list(leaves), mapped, structure))
            return jax.tree.map(lambda a: a.reshape(*sizes, *a.shape[1:]), rows)

        @jax.custom_batching.custom_vmap
        def run(*leaves: Array) -> Any:
            if not sizes:
                return one(*structure.unflatten(leaves))
            return on_each_shard(run_here, sizes, leaves, mapped)

        @run.def_vmap
        def add_level(size: int, batched: list[bool], *leaves: Array) -> tuple[Any, Any]:
            if size <= 1:  # No lanes are needed.
                pairs = zip(leaves, batched, strict=True)
                row = [
                    (a[0] if size else jnp.zeros(a.shape[1:], a.dtype)) if has else a
                    for a, has in pairs
                ]
                alone = run(*row) if size else zeros_like(jax.eval_shape(run, *row))
                outputs = jax.tree.map(lambda a: a[None][:size], alone)
            else:
                deeper = [(has, *inner) for has, inner in zip(batched, mapped, strict=True)]
                outputs = at_depth((size, *sizes), deeper)(*leaves)
            return outputs, jax.tree.map(lambda _: True, outputs)

        return run

    return at_depth((), [()] * len(leaves))(*map(jnp.asarray, leaves))


def traced_once(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], Any]:
    """A stand-in for `function` that replays one trace of it, and the shapes of its output."""
    closed, output = jax.make_jaxpr(function, return_shape=True)(*args)

    def again(*args: Any) -> Any:
        outputs = replay(closed.jaxpr, closed.consts, jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(output), outputs)

    return again, output


def blockwise(function: Callable[..., Any], footprint: Footprint, *args: Any) -> Any:
    """`function(*args)`, which `vmap` runs a block at a time. Not differentiable."""
    function, output = traced_once(function, *args)

    def many(batch: Batch) -> Any:
        lanes = footprint.lanes(batch.count)

        def run_block(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            # The last block overlaps the one before it, so that every block is full.
            start = jnp.minimum(carry[0], batch.count - lanes.count)
            members = start + jnp.arange(lanes.count, dtype=jnp.int32)
            block = lanes.map(function, jnp.ones(lanes.count, bool), *batch.gather(members, lanes))

            def store(rows: Array, new: Array) -> Array:
                return lax.dynamic_update_slice_in_dim(
                    rows, jnp.moveaxis(new, lanes.axis, 0), start, 0
                )

            return start + lanes.count, jax.tree.map(store, carry[1], vary(block, batch.leaves))

        rows = jax.tree.map(lambda a: jnp.zeros((batch.count, *a.shape), a.dtype), output)
        start = (jnp.int32(0), rows)
        return while_loop(lambda carry: carry[0] < batch.count, run_block, start, batch.leaves)[1]

    return with_batch_rule(function, many, *args)
