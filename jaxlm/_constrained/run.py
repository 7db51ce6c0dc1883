"""The loop of a constrained solve, and what it reports."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backends.primitive import iterate
from .._backends.program import Outcome, StepIndex
from .._linear.arithmetic import norm
from .._linear.shapes import Count, Flag, blank
from .._solution import History, Status
from .._solver.progress import RUNNING
from .._solver.reports import Result, print_row
from .._solver.settings import Settings
from .._tracing.changes import is_float
from .._tracing.hardware import hardware
from . import sqp
from .dense import Dense
from .merit import Ceiling, Merit
from .problem import Point, Problem
from .stopping import Record
from .subproblem import Step
from .units import Units

Pose = Callable[[Any], Problem]
# Nearly all of a quadratic program's work is in its first step. So that the members of a batch take
# theirs together, the few steps that follow it belong to the same pass of the loop.
_AT_ONCE = 4


class Found(NamedTuple):
    result: Result
    multipliers: Array


class _Loop(NamedTuple):
    state: sqp.State
    steps: Count
    status: Count
    accepted: Flag


def run(pose: Pose, data: Any, settings: Settings, *shapes: Any) -> tuple[Found, Any]:
    """Solve `pose(data)`, whose `shapes` are the last arguments of `_blank_state`."""
    step, blank_state = partial(_step, pose, settings), partial(_blank_state, settings, *shapes)
    return iterate("constrained solve", step, data, blank_state, settings.rows, adapts=True)


def _step(pose: Pose, settings: Settings, data: Any, loop: _Loop, index: StepIndex) -> Outcome:
    problem = pose(data)

    def advance(loop: _Loop) -> _Loop:
        state, status, accepted = sqp.iterate(problem, loop.state, loop.steps + 1)
        return _Loop(state, loop.steps + 1, status, accepted)

    last = jnp.where(index.number == 0, jnp.int32(-1), loop.steps)
    loop = loop._replace(steps=last, status=jnp.int32(RUNNING))
    if problem.is_quadratic and not (settings.history or settings.verbose):
        going = lambda loop: (loop.status == RUNNING) & (loop.steps < last + _AT_ONCE)  # noqa: E731
        loop = lax.while_loop(going, advance, loop)
    else:
        loop = advance(loop)
    found, row = _report(problem, loop)
    if settings.verbose:
        print_row(index, row)
    return Outcome(loop.status != RUNNING, loop, found, row if settings.history else None)


def _report(problem: Problem, loop: _Loop) -> tuple[Found, History]:
    state, point, scale = loop.state, loop.state.point, problem.cost_scale
    problem = sqp.off_singular_bounds(problem, state.singular, state.units.first)
    grad_norm = norm(problem.projected_slopes(point)) * scale * scale
    result = Result(
        x=point.x if point.base is None else point.base,
        norm=jnp.sqrt(2 * jnp.maximum(point.cost, 0)) * scale,
        grad_norm=grad_norm,
        damping=1 / state.radius,
        active_set=problem.active_bounds(point).astype(point.x.dtype),
        status=loop.status,
        success=loop.status == Status.SUCCESS.value,
        steps=loop.steps,
        nfev=loop.steps + 1,
    )
    row = History(result.x, point.cost * scale * scale, grad_norm, result.damping, loop.accepted)
    both = Found(result, point.multipliers), row
    return jax.tree.map(lambda a: a.astype(problem.dtype) if is_float(a) else a, both)


def _blank_state(settings: Settings, count: int, pattern: Any, places: int | None) -> _Loop:
    """For `count` constraints, a sparse `pattern` if any, and on manifolds a point of `places`."""
    base = jax.ShapeDtypeStruct((places,), settings.dtype) if places else None
    dtype, size = hardware().widest(settings.dtype), settings.unknowns.size
    like: Any = partial(jax.ShapeDtypeStruct, dtype=dtype)
    x, rows, flags = like((size,)), like((count,)), like((size,), dtype=bool)
    dense = Dense(like((size, size)), like((count, size)))
    matrices = dense if pattern is None else pattern.blank(dtype)
    state = blank(
        sqp.State,
        x,
        point=blank(Point, x, multipliers=rows, values=rows, matrices=matrices, base=base),
        step=blank(Step, x, multipliers=rows, values=rows),
        merit=blank(Merit, x),
        ceiling=blank(Ceiling, x, weights=rows),
        units=blank(Units, x),
        singular=flags,
        record=blank(Record, x, mattered=flags),
    )
    return blank(_Loop, x, state=state)
