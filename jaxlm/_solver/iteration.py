"""One iteration for one problem. Every back end runs this and nothing else."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._backends.primitive import iterate
from .._backends.program import Outcome, StepIndex
from .._tracing.control import select
from .path import Path
from .problem import Problem
from .progress import RUNNING, Progress, Verdict
from .reports import Result, next_result, next_row
from .settings import Settings
from .state import LoopState, State, blank_state


def step(problem: Problem, state: State, number: Array, begins: Array) -> tuple[State, Verdict]:
    """Evaluate the trial point, judge it, propose the next one, and test for the end.

    A rejected trial is an ordinary step. So is the start, which is the trial of the step that
    `begins`, when the rest of the state means nothing. F then appears in the program only once.
    """
    method, old = problem.settings.method, state.point

    # Evaluate. Equations may get new weights here, and the method then `restarts` from the trial.
    problem, trial, goal, restarts = state.goal.evaluate(problem, old, state.proposal.x, begins)

    # Judge.
    accepted, memory = method.judge(problem, state.memory, old, state.proposal, trial)
    accepted, memory = accepted | restarts, select(restarts, method.init(trial), memory)
    if problem.damping0 is not None:
        memory = select(number == 0, method.resume(problem, trial, problem.damping0), memory)
    point = select(accepted, trial, old)

    # Propose.
    proposal, memory = method.propose(problem, memory, point, accepted)

    # Test.
    path = state.path.extended(problem, old, trial, point, proposal, restarts)
    path = select(begins, Path.at(point, proposal), path)
    progress = Progress(problem, old, trial, point, proposal, path, number, restarts)
    status, goal, stays = goal.test(progress)

    stays |= ~jnp.all(jnp.isfinite(proposal.x))  # `fn` never sees a failed factorisation's NaN.
    x = select(stays, point.x, proposal.x)
    proposal = proposal._replace(x=x, negligible=progress.step_is_negligible)
    return State(point, proposal, memory, path, goal), Verdict(progress, status, accepted)


def run(
    pose: Callable[[Any], Problem], data: Any, settings: Settings, adapts: bool
) -> tuple[Result, Any]:
    """Solve `pose(data)`. Returns the result, and the history if it is wanted."""
    return iterate(
        "solve",
        lambda data, loop, index: _reported_step(pose(data), loop, index),
        data,
        partial(blank_state, settings),
        settings.limits.max_steps + 1 if settings.history else 1,
        adapts,
    )


def _reported_step(problem: Problem, loop: LoopState, index: StepIndex) -> Outcome:
    """A step of whichever attempt is under way, and what the user is told of it."""
    attempts, number, first = loop.attempts, index.number, index.number == 0
    start = problem.settings.method.start(problem)
    state = loop.state.trying(select(first, start, loop.state.proposal.x))
    if attempts is None:
        state, verdict = step(problem, state, number, first)
    else:
        attempts = attempts.reset_if(first)
        problem = replace(problem, is_second_attempt=attempts.is_second)
        state, verdict = step(problem, state, number, first | attempts.begins)
        attempts, verdict = attempts.after(verdict)
        state = state.trying(attempts.next_trial(start, state.proposal.x))
    result, row = next_result(loop.result, verdict), next_row(loop.row, verdict, index)
    history = row if problem.settings.history else None
    return Outcome(
        verdict.status != RUNNING, LoopState(state, attempts, result, row), result, history
    )
