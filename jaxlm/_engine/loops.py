"""The loop for one problem, and the same loop for a block of lanes that refill from a batch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linear.problem import Problem
from .._solution import History
from .._tracing.control import vary, while_loop
from .._tracing.lanes import Laned
from .._tracing.members import Batch, Footprint, traced_once, with_batch_rule
from . import iteration
from .iteration import Result, Settings, State
from .stopping import RUNNING

Build = Callable[[Any], tuple[Problem, Array]]


def run(
    build: Build, data: Any, settings: Settings, footprint: Footprint
) -> tuple[Result, History | None]:
    """Solve `build(data)`: a problem, and whether its inputs are valid. Not differentiable."""
    blank, _ = traced_once(lambda data: iteration.blank(build(data)[0], settings), data)
    start = vary(blank(data), data)

    def advance(data: Any, state: State) -> State:
        return vary(iteration.step(*build(data), settings, state), data)

    step, shapes = traced_once(advance, data, start)

    def empty_history(*batch: int) -> History | None:
        def fill(row: Any) -> Array:
            shape = (*batch, settings.goal.max_steps + 1, *row.shape)
            return jnp.full(shape, False if row.dtype == bool else jnp.nan, row.dtype)

        return jax.tree.map(fill, shapes.row) if settings.history else None

    def one(data: Any) -> tuple[Result, History | None]:
        def body(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            state, history = step(data, carry[1]), carry[2]
            if settings.verbose:
                jax.debug.callback(_print_rows, None, state.result.steps, state.row, True)
            if settings.history:
                history = jax.tree.map(
                    lambda h, r: h.at[state.result.steps].set(r), history, state.row
                )
            return state.result.status == RUNNING, state, history

        carry = (jnp.bool_(True), blank(data), empty_history())
        _, state, history = while_loop(lambda carry: carry[0], body, carry, data)
        return state.result, history

    def many(batch: Batch) -> tuple[Result, History | None]:
        lanes, total = footprint.lanes(batch.count), batch.count

        def store(rows: Array, index: Any, new: Array) -> Array:
            new = jnp.moveaxis(new, lanes.axis, 0)
            return rows.at[index].set(new, mode="drop", wrap_negative_indices=False)

        def body(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            members, waiting, state, results, history = carry
            live = members < total
            # A lane with nothing left to do keeps starting the last member, and stores nothing.
            (data,) = batch.gather(jnp.minimum(members, total - 1), lanes)
            state = lanes.map(step, live, data, jax.tree.map(Laned, state))
            result = state.result
            if settings.verbose:
                jax.debug.callback(
                    _print_rows, members, result.steps, state.row._replace(x=None), live
                )
            if settings.history:
                history = jax.tree.map(
                    lambda h, r: store(h, (members, result.steps), r), history, state.row
                )
            done = live & (result.status != RUNNING)
            results = jax.tree.map(
                lambda a, r: store(a, jnp.where(done, members, total), r), results, result
            )
            ahead = _count_before(done)
            members = jnp.where(done, waiting + ahead, members)
            state = state._replace(result=result._replace(status=jnp.where(live, result.status, 0)))
            return (
                members,
                waiting + ahead[-1] + done[-1].astype(jnp.int32),
                state,
                results,
                history,
            )

        state = jax.tree.map(lambda a: jnp.zeros(lanes.shape(a.shape), a.dtype), shapes)
        results = jax.tree.map(lambda a: jnp.zeros((total, *a.shape), a.dtype), shapes.result)
        members = jnp.arange(lanes.count, dtype=jnp.int32)
        carry = (members, jnp.int32(lanes.count), state, results, empty_history(total))
        # Each finished member advances `waiting` by one.
        return while_loop(lambda c: c[1] < total + lanes.count, body, carry, batch.leaves)[3:]

    return with_batch_rule(one, many, data)


def _count_before(flags: Array) -> Array:
    counts = flags.astype(jnp.int32)
    return jnp.cumsum(counts, dtype=jnp.int32) - counts


def _print_rows(members: Any, steps: Any, row: History, live: Any) -> None:
    columns = map(np.atleast_1d, (members, steps, live, *row[1:]))
    for member, step, shown, cost, gradient, damping, accepted in zip(*columns, strict=True):
        if shown:
            label = "" if member is None else f"member {member}  "
            figures = f"cost {cost:.6e}  gradient {gradient:.3e}  damping {damping:.3e}"
            print(f"{label}step {step:4d}  {figures}{'' if accepted else '  rejected'}")
