"""A program's loop, for one member or for a block of lanes that refill from a batch."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax import Array, lax

from ..expansions import expansion
from ..graph import Loop, Node, as_loop
from ..program import Batch, Program
from .lanes import Laned, Lanes

# On a CPU a block must stay in cache. Counts are odd multiples of 8: with a power of two, the rows
# of a block fall in the same cache sets. Accelerators need far more work in each kernel.
CPU_LANES, _CPU_BLOCK_BYTES = 136, 2**20
WIDE_LANES, _WIDE_BLOCK_BYTES = 2**16, 2**29
# Up to this size a factorisation is cheaper as array code across lanes than as a library call.
_SMALL_MATRIX = {"cpu": 8}
_SMALL_ON_ACCELERATORS = 32
# With no array larger than this, and no library call, vectorising across lanes wins.
_LANES_LAST = 9 * 257


def run(program: Program, batch: Batch, operands: Sequence[Array], platform: Any) -> list[Array]:
    alone = batch.count == 1
    small = (
        0 if alone and platform == "cpu" else _SMALL_MATRIX.get(platform, _SMALL_ON_ACCELERATORS)
    )
    loop = as_loop(program, platform, partial(expansion, largest=small))
    batch, operands = batch.of(loop.operands), [operands[i] for i in loop.operands]
    if alone:
        data = [a.reshape(node.shape) for a, node in zip(operands, loop.data, strict=True)]
        return [output[None] for output in run_alone(loop, data, 0 if batch.sizes else -1)]
    lanes = _lanes_for(loop, batch, platform)
    return (_refilling if loop.repeats else _in_blocks)(loop, batch, operands, lanes)


def run_alone(loop: Loop, data: Sequence[Array], member: int = -1) -> list[Array]:
    def advance(carry: Any) -> Any:
        _, number, state, outputs = carry
        inputs = [*data, *state, number, jnp.int32(member)]
        finished, *new = map(jnp.asarray, Lanes(1, 0).run(loop.graph, inputs, True))
        triples = zip(outputs, new[len(state) :], loop.lengths, strict=True)
        outputs = [old.at[number].set(row) if length else row for old, row, length in triples]
        return finished, number + 1, new[: len(state)], outputs

    state = [jnp.zeros(node.shape, node.dtype) for node in loop.state]
    start = (jnp.bool_(False), jnp.int32(0), state, _blank_outputs(loop))
    return (lax.while_loop(lambda c: ~c[0], advance, start) if loop.repeats else advance(start))[-1]


def _lanes_for(loop: Loop, batch: Batch, platform: Any) -> Lanes:
    marked = [*map(any, batch.mapped), *[True] * (len(loop.state) + 2)]
    nodes = [*loop.graph.reach(marked)]
    nodes += [
        n for op in loop.graph.ops if op.name == "scan" for o in op.bodies[0].ops for n in o.outputs
    ]
    largest = max(math.prod(node.shape) * node.dtype.itemsize for node in nodes)
    most, budget = (
        (CPU_LANES, _CPU_BLOCK_BYTES) if platform == "cpu" else (WIDE_LANES, _WIDE_BLOCK_BYTES)
    )
    count = jax.core.min_dim(batch.count, max(1, min(most, budget // largest)))
    libraries = ("cholesky", "triangular_solve", "lu")
    small = max(math.prod(node.shape) for node in nodes) <= _LANES_LAST and not any(
        op.name in libraries for op in loop.graph.walk()
    )
    return Lanes(count, -1 if small else 0, platform == "cpu")


def _blank_outputs(loop: Loop, *count: int) -> list[Array]:
    def blank(node: Node, length: tuple[int, ...]) -> Array:
        shape = (*count, *length, *node.shape)
        if length and jnp.issubdtype(node.dtype, jnp.inexact):
            return jnp.full(shape, jnp.nan, node.dtype)
        return jnp.zeros(shape, node.dtype)

    return list(map(blank, loop.outputs, loop.lengths))


def _gather(batch: Batch, operands: Sequence[Array], members: Array, lanes: Lanes) -> list[Any]:
    def take(i: int, operand: Array) -> Any:
        if not (index := tuple(batch.position(members, i))):
            return operand
        rows = operand.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return Laned(jnp.moveaxis(rows, 0, lanes.axis))

    return [take(*pair) for pair in enumerate(operands)]


def _refilling(loop: Loop, batch: Batch, operands: Sequence[Array], lanes: Lanes) -> list[Array]:
    total = batch.count

    def advance(carry: Any) -> Any:
        waiting, members, numbers, state, outputs = carry
        live = members < total
        # A lane with nothing left to do keeps starting the last member, and stores nothing.
        data = _gather(batch, operands, jnp.minimum(members, total - 1), lanes)
        inputs = [*data, *map(Laned, (*state, numbers, members))]
        finished, *new = map(lanes.spread, lanes.run(loop.graph, inputs, Laned(live)))
        done = live & finished

        def store(rows: Array, new: Array, length: tuple[int, ...]) -> Array:
            index = (members, numbers) if length else jnp.where(done, members, total)
            new = jnp.moveaxis(new, lanes.axis, 0)
            return rows.at[index].set(new, mode="drop", wrap_negative_indices=False)

        outputs = list(map(store, outputs, new[len(state) :], loop.lengths))
        taken = jnp.cumsum(done.astype(jnp.int32), dtype=jnp.int32)
        members = jnp.where(done, waiting + taken - 1, members)
        numbers = jnp.where(live & ~finished, numbers + 1, 0)
        return waiting + taken[-1], members, numbers, new[: len(state)], outputs

    members = jnp.arange(lanes.count, dtype=jnp.int32)
    state = [jnp.zeros(lanes.shape(node.shape), node.dtype) for node in loop.state]
    start = (jnp.int32(lanes.count), members, 0 * members, state, _blank_outputs(loop, total))
    # Each finished member advances `waiting` by one.
    return lax.while_loop(lambda carry: carry[0] < total + lanes.count, advance, start)[-1]


def _in_blocks(loop: Loop, batch: Batch, operands: Sequence[Array], lanes: Lanes) -> list[Array]:
    def advance(carry: Any) -> Any:
        # The last block overlaps the one before it, so that every block is full.
        start = jnp.minimum(carry[0], jnp.int32(batch.count - lanes.count))
        members = start + jnp.arange(lanes.count, dtype=jnp.int32)
        inputs = [*_gather(batch, operands, members, lanes), jnp.int32(0), Laned(members)]
        block = lanes.run(loop.graph, inputs, True)[1:]

        def store(rows: Array, new: Any) -> Array:
            new = jnp.moveaxis(lanes.spread(new), lanes.axis, 0)
            return lax.dynamic_update_slice_in_dim(rows, new, start, 0)

        return start + lanes.count, list(map(store, carry[1], block))

    start = (jnp.int32(0), _blank_outputs(loop, batch.count))
    return lax.while_loop(lambda carry: carry[0] < batch.count, advance, start)[1]
