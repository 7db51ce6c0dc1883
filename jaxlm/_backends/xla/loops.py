"""A program's loop, for one member or for a block of lanes that refill from a batch."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
from jax import Array, lax

from ..._tracing.changes import is_float
from ..expansions import expansion
from ..graph import Loop, Node, as_loop
from ..program import Batch, Program
from ..sharding import mesh_of
from .lanes import Laned, Lanes

# On a CPU a block must stay in cache. Counts are odd multiples of 8: with a power of two, the rows
# of a block fall in the same cache sets. Accelerators need far more work in each kernel.
CPU_LANES, _CPU_BLOCK_BYTES = 264, 2**20
WIDE_LANES, _WIDE_BLOCK_BYTES = 2**16, 2**27
# Up to this size a factorisation is cheaper as array code across lanes than as a library call.
_SMALL_ON_CPU, _SMALL_ON_ACCELERATORS = 8, 32
# With no array larger than this, and no library call, vectorising across lanes wins.
_NARROW_PRODUCT = 9
_LANES_LAST = _NARROW_PRODUCT * 257
# Quick steps go on until one in this many of the live lanes is waiting for a rare branch.
_MOST_WAITING = 8


def run(
    program: Program, batch: Batch, operands: Any, platform: Any, wanted: Array | None = None
) -> list[Array]:
    """A row of each output for each member, or at least for those that are `wanted`."""
    alone, on_cpu = batch.count == 1, platform == "cpu"
    small = _SMALL_ON_ACCELERATORS if not on_cpu else 0 if alone else _SMALL_ON_CPU
    loop = as_loop(program, platform, partial(expansion, largest=small, writes_out=not on_cpu))
    batch, operands = batch.of(loop.operands), [operands[i] for i in loop.operands]
    # A test on an accelerator waits for the host, so there most steps leave out the rare branches.
    quick = not on_cpu and loop.repeats and not program.jaxpr.effects
    if alone and not (quick and mesh_of(operands) is None):
        data = [a.reshape(node.shape) for a, node in zip(operands, loop.data, strict=True)]
        return [output[None] for output in run_alone(loop, data, 0 if batch.sizes else -1)]
    lanes = _lanes_for(loop, batch, on_cpu)
    if loop.repeats or wanted is not None:
        return _refilling(loop, batch, operands, lanes, quick, wanted)
    return _in_blocks(loop, batch, operands, lanes)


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


def _lanes_for(loop: Loop, batch: Batch, on_cpu: bool) -> Lanes:
    marked = [*map(any, batch.mapped), *[True] * (len(loop.state) + 2)]
    nodes = [*loop.graph.reach(marked)]
    scans = (op.bodies[0] for op in loop.graph.ops if op.name == "scan" and op.bodies)
    nodes += [node for body in scans for op in body.ops for node in op.outputs]
    largest = max(math.prod(node.shape) * node.dtype.itemsize for node in nodes)
    most, budget = (CPU_LANES, _CPU_BLOCK_BYTES) if on_cpu else (WIDE_LANES, _WIDE_BLOCK_BYTES)
    count = jax.core.min_dim(batch.count, max(1, min(most, budget // largest)))
    ops = list(loop.graph.walk())
    small = max(math.prod(node.shape) for node in nodes) <= _LANES_LAST
    if not on_cpu:  # No cache has to hold the block, so only large products need a library.
        products = (op.outputs[0] for op in ops if op.name == "dot_general")
        small |= all(sorted((1, 1, *node.shape))[-2] <= _NARROW_PRODUCT for node in products)
    small &= not any(op.name in ("cholesky", "triangular_solve", "lu") for op in ops)
    return Lanes(count, -1 if small else 0, on_cpu)


def _blank_outputs(loop: Loop, *count: int) -> list[Array]:
    def blank(node: Node, length: tuple[int, ...]) -> Array:
        shape = (*count, *length, *node.shape)
        if length and is_float(node):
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


class _Block(NamedTuple):
    queued: Array  # the next member to take up
    members: Array
    numbers: Array  # of their steps
    state: list[Array]
    outputs: list[Array]
    crowding: Array  # positive once many lanes wait for a rare branch


def _refilling(
    loop: Loop, batch: Batch, operands: list[Array], lanes: Lanes, quick: bool, wanted: Array | None
) -> list[Array]:
    total = batch.count
    order = None if wanted is None else jnp.flatnonzero(wanted, size=total).astype(jnp.int32)
    length = total if wanted is None else jnp.sum(wanted, dtype=jnp.int32)

    def member_at(place: Array) -> Array:
        """Of the queue. Past its end there is none, which is `total` or more."""
        return place if order is None else jnp.where(place < length, order[place], total)

    def advance(block: _Block, skipped: list[Array] | None = None) -> _Block:
        """One step. A lane whose rare branch is skipped stays as it was."""
        queued, members, numbers, state, outputs, crowding = block
        live = members < total
        # A lane with nothing left to do keeps starting the last member, and stores nothing.
        data = _gather(batch, operands, jnp.minimum(members, total - 1), lanes)
        inputs = [*data, *map(Laned, (*state, numbers, members))]
        results = replace(lanes, skipped=skipped).run(loop.graph, inputs, Laned(live))
        finished, *new = map(lanes.spread, results)
        done, following = live & finished, jnp.where(live & ~finished, numbers + 1, 0)
        if skipped:
            waits = reduce(jnp.logical_or, skipped)
            done, following = done & ~waits, jnp.where(waits, numbers, following)
            pairs = zip(map(Laned, state), map(Laned, new), strict=False)
            new[: len(state)] = [lanes.where(waits, *pair).array for pair in pairs]
            excess = jnp.where(waits, _MOST_WAITING - 1, jnp.where(live, -1, 0))
            crowding = jnp.sum(excess, dtype=jnp.int32)

        def store(rows: Array, new: Array, length: tuple[int, ...]) -> Array:
            index = (members, numbers) if length else jnp.where(done, members, total)
            new = jnp.moveaxis(new, lanes.axis, 0)
            if rows.ndim < new.ndim:
                new, place = new.reshape(len(new), -1), jnp.where(done, members, total)
                windows = lax.ScatterDimensionNumbers((1,), (), (0,))
                return lax.scatter(rows, place[:, None] * new.shape[1], new, windows, mode="drop")
            return rows.at[index].set(new, mode="drop", wrap_negative_indices=False)

        outputs = list(map(store, outputs, new[len(state) :], loop.lengths))
        taken = jnp.cumsum(done.astype(jnp.int32), dtype=jnp.int32)
        members = jnp.where(done, member_at(queued + taken - 1), members)
        return _Block(queued + taken[-1], members, following, new[: len(state)], outputs, crowding)

    def unfinished(block: _Block) -> Array:
        return block.queued < length + lanes.count  # Each finished member adds one.

    def quick_steps_then_a_whole_one(block: _Block) -> _Block:
        with jax.named_scope("quick_steps"):
            block = lax.while_loop(
                lambda b: unfinished(b) & (b.crowding <= 0), lambda b: advance(b, []), block
            )
        return advance(block._replace(crowding=none))

    members, none = member_at(jnp.arange(lanes.count, dtype=jnp.int32)), jnp.int32(0)
    state = [jnp.zeros(lanes.shape(node.shape), node.dtype) for node in loop.state]
    blanks = _blank_outputs(loop, total)
    outputs = list(map(_flat_if_possible, blanks, loop.lengths))
    start = _Block(jnp.int32(lanes.count), members, 0 * members, state, outputs, none)
    step = quick_steps_then_a_whole_one if quick else advance
    outputs = lax.while_loop(unfinished, step, start).outputs
    return [rows.reshape(blank.shape) for rows, blank in zip(outputs, blanks, strict=True)]


def _flat_if_possible(rows: Array, length: tuple[int, ...]) -> Array:
    """XLA may choose another layout for a matrix, and then transposes all of it at every step."""
    fits = isinstance(rows.size, int) and 0 < rows.size < 2**30
    return rows.ravel() if fits and not length else rows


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
