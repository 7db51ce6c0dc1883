"""One iteration for one problem. Every back end runs this and nothing else."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp

from .._backends.primitive import iterate
from .._backends.program import Outcome, StepIndex
from .._linear.arithmetic import safe_divide
from .._tracing.control import select
from . import roots
from .attempts import FIRST, SECOND
from .path import Path
from .problem import Problem
from .reports import next_result, next_row
from .roots import Misfits
from .rows import Rows
from .settings import Settings
from .state import Result, State, blank_state
from .stopping import RUNNING, Progress


def run(
    pose: Callable[[Any], Problem], data: Any, settings: Settings, adapts: bool
) -> tuple[Result, Any]:
    """Solve `pose(data)`. Returns the result, and the history if it is wanted."""
    return iterate(
        "solve",
        lambda data, state, index: step(pose(data), settings, state, index),
        data,
        partial(blank_state, settings),
        settings.limits.max_steps + 1,
        adapts,
    )


def step(problem: Problem, settings: Settings, state: State, index: StepIndex) -> Outcome:
    """Evaluate the trial point, judge it, propose the next one, and test for the end.

    The first step of a problem evaluates its start, so the residual appears in the program once.
    """
    method, steps, first = settings.method, index.number, index.number == 0
    attempts, begins = state.attempts, first
    if settings.second_attempt:
        attempts = attempts._replace(stage=jnp.where(first, FIRST, attempts.stage))
        problem = replace(problem, is_second_attempt=attempts.stage == SECOND)
        begins |= attempts.begins

    x = select(first, method.start(problem), state.proposal.x)
    rows = Rows.at(problem.residual, x, problem.solver) if problem.needs_root else None
    weights, restarts = state.weights, begins
    if rows is not None and weights is not None:
        weights = weights.for_step(problem, settings, rows, begins)
        problem, restarts = problem.weighted(weights.values), weights.renew
    trial = problem.evaluate(x)
    if problem.needs_root:
        trial = roots.unless_underflowed(problem, state.point, trial, restarts)

    problem = replace(problem, sizes=state.path.sizes)
    accepted, memory = method.judge(problem, state.memory, state.point, state.proposal, trial)
    accepted |= restarts
    memory = select(restarts, method.init(trial), memory)
    point = select(accepted, trial, state.point)
    sizes = jnp.maximum(select(begins, jnp.zeros_like(x), problem.sizes), jnp.abs(point.x))
    problem = replace(problem, sizes=sizes, valid=problem.valid & problem.solver.is_sound(point))
    proposal, memory = method.propose(problem, memory, point, accepted)

    path = state.path.extended(problem, state.point, trial, point, proposal, restarts)
    path = select(begins, Path.at(point, proposal), path)
    remaining = jnp.where(restarts, 0, safe_divide(point.norm, state.point.norm))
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
        misfits = select(accepted, Misfits.at(problem, settings, rows, trial), misfits)
        progress = replace(
            progress,
            norm=misfits.norm,
            grad_norm=misfits.grad_norm,
            at_rounding=misfits.at_rounding,
        )
        approach = approach.after(progress, begins, restarts)
        status, weights = roots.verdict(progress, misfits, approach, weights)

    # `fn` never sees a failed factorisation's NaN, and new weights start from the present point.
    stays = ~jnp.all(jnp.isfinite(proposal.x)) | (weights is not None and weights.renew)
    x, shown = select(stays, point.x, proposal.x), accepted
    if settings.second_attempt:
        attempts, status, shown = attempts.after(progress, status, accepted)
        x = attempts.next_trial(method.start(problem), x)

    evaluations = jnp.asarray(proposal.evaluations, jnp.int32)
    result = next_result(state.result, progress, status, steps, evaluations)
    row = next_row(state.row, progress, shown, index)
    proposal = proposal._replace(x=x, evaluations=evaluations, negligible=progress.negligible)
    state = State(
        point=point,
        proposal=proposal,
        memory=memory,
        path=path,
        attempts=attempts,
        weights=weights,
        misfits=misfits,
        approach=approach,
        result=result,
        row=row,
    )
    return Outcome(status != RUNNING, state, result, row if settings.history else None)
