"""One iteration for one problem. Every back end runs this and nothing else."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backends.primitive import iterate
from .._backends.program import Outcome, Turn
from .._linear.arithmetic import over
from .._linear.model import Point
from .._linear.problem import Problem
from .._linear.rows import Rows
from .._methods.base import Proposal
from .._solution import History, Status
from .._tracing.control import select
from . import equations, stopping
from .equations import Standing, Weights
from .path import Path
from .settings import Settings


class Result(NamedTuple):
    x: Array
    norm: Array
    grad_norm: Array
    side: Array  # -1 or 1 for an unknown held by its lower or upper bound, else 0
    status: Array
    success: Array  # stored too, so that a caller who wants only this needs no memory for `status`
    steps: Array
    nfev: Array


class State(NamedTuple):
    point: Point
    proposal: Proposal
    memory: Any
    evidence: stopping.Evidence
    weights: Weights | None
    standing: Standing | None  # of equations, at `point`
    result: Result  # what to return if the solve ends here
    row: History


def run(pose: Callable[[Any], Problem], data: Any, settings: Settings) -> tuple[Result, Any]:
    """Solve `pose(data)`. Returns the result, and the history if it is wanted."""
    return iterate(
        "solve",
        lambda data, state, turn: step(pose(data), settings, state, turn),
        data,
        _blank(settings),
        settings.max_steps + 1,
    )


def step(problem: Problem, settings: Settings, state: State, turn: Turn) -> Outcome:
    """Evaluate the trial point, judge it, propose the next one, and test for the end.

    The first step of a problem evaluates its start, so the residual appears in the program once.
    """
    method, steps, first = settings.method, turn.number, turn.number == 0
    x = select(first, method._start(problem), state.proposal.x)
    restarts, weights, standing = first, state.weights, None
    rows = Rows.at(problem.residual, x, problem.solver) if problem.needs_root else None
    if rows is not None and weights is not None:
        weights = weights.for_step(settings, rows, first)
        problem, restarts = problem.weighted(weights.values), weights.renew
    trial = problem.evaluate(x)
    if problem.needs_root:
        trial = equations.unless_underflowed(problem, state.point, trial, restarts)

    accepted, memory = method._judge(problem, state.memory, state.point, state.proposal, trial)
    accepted |= restarts
    memory = select(restarts, method._init(trial), memory)
    point = select(accepted, trial, state.point)
    problem = replace(problem, valid=problem.valid & problem.solver._is_sound(point))
    proposal, memory = method._propose(problem, memory, point, accepted)

    kept = jnp.where(restarts, 0, over(point.norm, state.point.norm))
    evidence = stopping.gather(
        state.evidence, problem, settings, point, trial, proposal, kept, first, restarts
    )
    size, slope = point.norm, problem.gradient_norm(point)
    if rows is not None:
        new = equations.standing(problem, settings, rows, trial, weights, evidence.path.largest)
        assert state.standing is not None
        standing = select(accepted, new, state.standing)
        size, slope = standing.norm, standing.slope
    progress = stopping.Progress(
        problem, settings, point, trial, proposal, evidence, size, slope, kept
    )
    status, retries = progress.verdict(steps, standing, weights)

    evaluations = jnp.asarray(proposal.evaluations, jnp.int32)
    result = _result(state.result, progress, status, steps, evaluations)
    row = _history_row(state.row, progress, accepted, turn)

    stays = ~jnp.all(jnp.isfinite(proposal.x))  # `fn` never sees a failed factorisation's NaN.
    if weights is not None and standing is not None:
        weights = weights.for_next_step(settings, standing, steps, retries)
        stays |= weights.renew
    x = select(stays, point.x, proposal.x)
    proposal = proposal._replace(x=x, evaluations=evaluations, negligible=progress.negligible)
    evidence = evidence._replace(promising=progress.is_promising)
    state = State(point, proposal, memory, evidence, weights, standing, result, row)
    return Outcome(status != stopping.RUNNING, state, result, row if settings.history else None)


def _result(
    old: Result, progress: stopping.Progress, status: Array, steps: Array, evaluations: Array
) -> Result:
    """The present point; or, on a failure of a method whose cost may rise, the best one."""
    point, first, success = progress.point, steps == 0, status == Status.SUCCESS.value
    nfev, side = jnp.where(first, 0, old.nfev) + 1 + evaluations, progress.problem.held(point)
    new = Result(point.x, progress.size, progress.slope, side, status, success, steps, nfev)
    if progress.settings.monotone:
        return new
    worse = ~first & ~success & (old.norm < new.norm)
    return select(worse, old._replace(status=status, steps=steps, nfev=nfev), new)


def _history_row(old: History, progress: stopping.Progress, accepted: Array, turn: Turn) -> History:
    settings, cost = progress.settings, progress.size**2 / 2
    if not (settings.history or settings.verbose):
        return old
    if settings.monotone:  # A step may be accepted for its slopes when the cost is all rounding.
        cost = jnp.where(turn.number == 0, cost, jnp.minimum(cost, old.cost))
    new = History(progress.point.x, cost, progress.slope, progress.proposal.damping, accepted)
    row = select(accepted, new, old._replace(accepted=accepted))
    if settings.verbose:
        jax.debug.callback(_print_row, turn, row._replace(x=None))
    return row


def _blank(settings: Settings) -> State:
    """The shapes of a state."""
    size, dtype = settings.unknowns.size, settings.unknowns.real_dtypes[-1]
    x, real, flag, count = (
        jax.ShapeDtypeStruct(*kind)
        for kind in [((size,), dtype), ((), dtype), ((), bool), ((), np.int32)]
    )
    rows = jax.ShapeDtypeStruct((settings.size,), dtype)
    point: Any = Point._make([x, real, x, x, settings.solver._blank_curvature(x)])
    path = Path._make([x, x, x, real, count, flag, flag])
    return State(
        point,
        Proposal._make([x, x, real, real, flag, flag, count, flag, flag]),
        jax.eval_shape(settings.method._init, point),
        stopping.Evidence._make([path, real, flag, flag]),
        Weights._make([rows, count, flag, flag]) if settings.weighs_rows else None,
        Standing._make([real, real, flag, flag, flag]) if settings.needs_root else None,
        Result._make([x, real, real, x, count, flag, count, count]),
        History._make([x, real, real, real, flag]),
    )


def _print_row(turn: Turn, row: History) -> None:
    label = "" if turn.member < 0 else f"member {turn.member}  "
    figures = f"cost {row.cost:.6e}  gradient {row.grad_norm:.3e}  damping {row.damping:.3e}"
    print(f"{label}step {turn.number:4d}  {figures}{'' if row.accepted else '  rejected'}")
