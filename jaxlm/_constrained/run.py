"""The loop of a constrained solve, and what it reports."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backends.primitive import iterate
from .._backends.program import Outcome, StepIndex
from .._linear.arithmetic import norm
from .._linear.shapes import blank
from .._solution import History, Status
from .._solver.progress import RUNNING
from .._solver.reports import Result, print_row
from .._solver.settings import Settings
from . import sqp
from .merit import Ceiling, Merit
from .problem import Point, Problem
from .stopping import Patience
from .subproblem import Step

Pose = Callable[[Any], Problem]


class Found(NamedTuple):
    result: Result
    multipliers: Array


def run(pose: Pose, data: Any, settings: Settings, count: int, matrices: Any) -> tuple[Found, Any]:
    """Solve `pose(data)`, which has `count` constraints, and `matrices` of these shapes."""
    rows = settings.limits.max_steps + 1 if settings.history else 1
    shapes = partial(_blank_state, settings, count, matrices)
    return iterate("constrained solve", partial(_step, pose, settings), data, shapes, rows)


def _step(pose: Pose, settings: Settings, data: Any, old: sqp.State, index: StepIndex) -> Outcome:
    problem, number = pose(data), index.number
    state, status, accepted = sqp.iterate(problem, old, number)
    point, weight = state.point, problem.cost_scale
    problem = sqp.off_singular_bounds(problem, state.singular, state.first_units)
    grad_norm = norm(problem.projected_slopes(point)) * weight * weight
    result = Result(
        x=point.x,
        norm=jnp.sqrt(2 * jnp.maximum(point.cost, 0)) * weight,
        grad_norm=grad_norm,
        damping=1 / state.radius,
        active_set=problem.active_bounds(point).astype(point.x.dtype),
        status=status,
        success=status == Status.SUCCESS.value,
        steps=number,
        nfev=number + 1,
    )
    row = History(point.x, point.cost * weight * weight, grad_norm, result.damping, accepted)
    if settings.verbose:
        print_row(index, row)
    found = Found(result, point.multipliers)
    return Outcome(status != RUNNING, state, found, row if settings.history else None)


def _blank_state(settings: Settings, count: int, matrices: Any) -> sqp.State:
    like = partial(jax.ShapeDtypeStruct, dtype=settings.unknowns.real_dtypes[-1])
    x, rows = like((settings.unknowns.size,)), like((count,))
    return blank(
        sqp.State,
        x,
        point=blank(Point, x, multipliers=rows, values=rows, matrices=matrices),
        step=blank(Step, x, multipliers=rows, values=rows),
        merit=blank(Merit, x),
        ceiling=blank(Ceiling, x, weights=rows),
        singular=jax.ShapeDtypeStruct(x.shape, bool),
        patience=blank(Patience, x),
    )
