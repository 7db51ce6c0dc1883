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
from . import roots
from .attempts import FIRST, SECOND, Attempts
from .path import Path
from .roots import Approach, Misfits
from .settings import Settings
from .stopping import RUNNING, Progress
from .weights import Weights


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
    path: Path
    attempts: Attempts
    weights: Weights | None  # of equations, like the next two
    misfits: Misfits | None
    approach: Approach | None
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
    attempts, begins = state.attempts, first
    if settings.second_attempt:
        attempts = attempts._replace(stage=jnp.where(first, FIRST, attempts.stage))
        problem = replace(problem, is_second_attempt=attempts.stage == SECOND)
        begins |= attempts.begins

    x = select(first, method._start(problem), state.proposal.x)
    rows = Rows.at(problem.residual, x, problem.solver) if problem.needs_root else None
    weights, restarts = state.weights, begins
    if rows is not None and weights is not None:
        weights = weights.for_step(problem, settings, rows, begins)
        problem, restarts = problem.weighted(weights.values), weights.renew
    trial = problem.evaluate(x)
    if problem.needs_root:
        trial = roots.unless_underflowed(problem, state.point, trial, restarts)

    accepted, memory = method._judge(problem, state.memory, state.point, state.proposal, trial)
    accepted |= restarts
    memory = select(restarts, method._init(trial), memory)
    point = select(accepted, trial, state.point)
    problem = replace(problem, valid=problem.valid & problem.solver._is_sound(point))
    proposal, memory = method._propose(problem, memory, point, accepted)

    path = state.path.extended(problem, state.point, trial, point, proposal, restarts)
    path = select(begins, Path.at(point, proposal), path)
    remaining = jnp.where(restarts, 0, over(point.norm, state.point.norm))
    progress = Progress(
        problem=problem,
        settings=settings,
        point=point,
        trial=trial,
        proposal=proposal,
        path=path,
        steps=steps,
        norm=point.norm,
        grad_norm=problem.gradient_norm(point),
        remaining=remaining,
    )
    misfits, approach = state.misfits, state.approach
    if rows is None or misfits is None or approach is None:
        status = progress.status(progress.is_minimum())
    else:
        misfits = select(accepted, Misfits.at(problem, settings, rows, trial, path.sizes), misfits)
        progress = replace(progress, norm=misfits.norm, grad_norm=misfits.grad_norm)
        approach = approach.after(progress, begins, restarts)
        status, weights = roots.verdict(progress, misfits, approach, weights)

    # `fn` never sees a failed factorisation's NaN, and new weights start from the present point.
    stays = ~jnp.all(jnp.isfinite(proposal.x)) | (weights is not None and weights.renew)
    x, shown = select(stays, point.x, proposal.x), accepted
    if settings.second_attempt:
        shown = attempts.improves(progress, status, accepted)
        attempts, status = attempts.after(progress, status)
        x = attempts.next_trial(method._start(problem), x)

    evaluations = jnp.asarray(proposal.evaluations, jnp.int32)
    result = _result(state.result, progress, status, steps, evaluations)
    row = _history_row(state.row, progress, shown, turn)
    proposal = proposal._replace(x=x, evaluations=evaluations, negligible=progress.negligible)
    state = State(point, proposal, memory, path, attempts, weights, misfits, approach, result, row)
    return Outcome(status != RUNNING, state, result, row if settings.history else None)


def _result(
    old: Result, progress: Progress, status: Array, steps: Array, evaluations: Array
) -> Result:
    """The present point; or, on a failure of a method whose cost may rise, the best one."""
    first, success = steps == 0, status == Status.SUCCESS.value
    nfev = jnp.where(first, 0, old.nfev) + 1 + evaluations
    new = Result(
        x=progress.point.x,
        norm=progress.norm,
        grad_norm=progress.grad_norm,
        side=progress.problem.held(progress.point),
        status=status,
        success=success,
        steps=steps,
        nfev=nfev,
    )
    if progress.settings.monotone:
        return new
    worse = ~first & ~success & (old.norm < new.norm)
    return select(worse, old._replace(status=status, steps=steps, nfev=nfev), new)


def _history_row(old: History, progress: Progress, accepted: Array, turn: Turn) -> History:
    settings, cost = progress.settings, progress.norm**2 / 2
    if not (settings.history or settings.verbose):
        return old
    if settings.monotone:  # A step may be accepted for its slopes when the cost is all rounding.
        cost = jnp.where(turn.number == 0, cost, jnp.minimum(cost, old.cost))
    new = History(progress.point.x, cost, progress.grad_norm, progress.proposal.damping, accepted)
    row = select(accepted, new, old._replace(accepted=accepted))
    if settings.verbose:
        jax.debug.callback(_print_row, turn, row._replace(x=None))
    return row


def _blank(settings: Settings) -> State:
    """The shapes of a state. A field that isn't named is one real number."""
    size, dtype = settings.unknowns.size, settings.unknowns.real_dtypes[-1]
    x, rows, real, flag, count = (
        jax.ShapeDtypeStruct(*kind)
        for kind in [
            ((size,), dtype),
            ((settings.size,), dtype),
            ((), dtype),
            ((), bool),
            ((), np.int32),
        ]
    )

    def record(kind: Any, flags: str = "", **fields: Any) -> Any:
        return kind(
            **dict.fromkeys(kind._fields, real) | dict.fromkeys(flags.split(), flag) | fields
        )

    point = record(Point, x=x, columns=x, cosines=x, curvature=settings.solver._blank_curvature(x))
    return State(
        point=point,
        proposal=record(
            Proposal, "undamped exhausted regular negligible", x=x, move=x, evaluations=count
        ),
        memory=jax.eval_shape(settings.method._init, point),
        path=record(Path, "regular", columns=x, sizes=x, earlier_sizes=x),
        attempts=record(Attempts, "begins failed", stage=count, x=x, status=count),
        weights=record(Weights, "renew at_rest", values=rows, retries=count)
        if settings.weighs_rows
        else None,
        misfits=record(Misfits, "hold roughly_hold outweighed") if settings.needs_root else None,
        approach=record(Approach, "converging arrived") if settings.needs_root else None,
        result=record(Result, "success", x=x, side=x, status=count, steps=count, nfev=count),
        row=record(History, "accepted", x=x),
    )


def _print_row(turn: Turn, row: History) -> None:
    label = "" if turn.member < 0 else f"member {turn.member}  "
    figures = f"cost {row.cost:.6e}  gradient {row.grad_norm:.3e}  damping {row.damping:.3e}"
    print(f"{label}step {turn.number:4d}  {figures}{'' if row.accepted else '  rejected'}")
