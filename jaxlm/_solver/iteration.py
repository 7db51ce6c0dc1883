"""One iteration for one problem. Every back end runs this and nothing else.

The symbols c, Ĵ, F̂, ĝ and e are those of `_linear/model.py`. A member is one problem of a batch.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backends.primitive import iterate
from .._backends.program import Outcome, StepIndex
from .._linear.shapes import blank
from .._solution import History
from .._tracing.control import select
from .attempts import Attempts
from .fits import Minimum
from .method import Proposal
from .path import Path
from .problem import Point, Problem
from .progress import RUNNING, Progress, Verdict
from .reports import Result, next_result, next_row
from .roots import Misfits, Root, RowWeights
from .settings import Settings

Pose = Callable[[Any], Problem]


class State(NamedTuple):
    point: Point  # the last that was accepted
    proposal: Proposal  # the step from there that is to be tried
    memory: Any  # the method's own
    path: Path
    criterion: Minimum | Root  # the tests for the end, and what they remember
    base: Any  # on manifolds, the user's point for `point.x`; else None

    def starting(self, problem: Problem, begins: Array, place: Array) -> "State":
        """If an attempt `begins`, its trial is this point of the user's."""
        state, x = self, place
        if problem.chart is not None:
            x = problem.chart.x_of(place)
            point = replace(self.point, x=select(begins, x, self.point.x))
            state = self._replace(point=point, base=select(begins, place, self.base))
        return state._replace(proposal=self.proposal._replace(x=select(begins, x, self.proposal.x)))


class LoopState(NamedTuple):
    state: State
    attempts: Attempts | None
    result: Result  # what to return if the solve ends here
    row: History


def step(problem: Problem, state: State, number: Array, begins: Array) -> tuple[State, Verdict]:
    """Evaluate the trial point, judge it, propose the next one, and test for the end.

    A rejected trial is an ordinary step. So is the start: if an attempt `begins`, its start is the
    trial, and the rest of the state means nothing. The start then needs no code of its own.
    """
    method, old, criterion = problem.settings.method, state.point, state.criterion

    # Evaluate. The method `restarts` from the trial if it begins, or if equations get new weights.
    base = problem.chart and problem.chart.centred(state.base, old.x).flat_point(state.proposal.x)
    problem = problem.centred(base, state.proposal.x)
    problem, trial, criterion, restarts = criterion.evaluate(problem, old, state.proposal.x, begins)

    # Judge.
    accepted, memory = method.judge(problem, state.memory, old, state.proposal, trial)
    accepted, memory = accepted | restarts, select(restarts, method.init(trial), memory)
    if problem.damping0 is not None:
        memory = select(number == 0, method.resume(problem, trial, problem.damping0), memory)
    point, base = select(accepted, (trial, base), (old, state.base))
    problem = problem.centred(base, point.x)

    # Propose.
    proposal, memory = method.propose(problem, memory, point, accepted)

    # Test.
    path = state.path.extended(problem, old, trial, point, proposal, restarts)
    path = select(begins, Path.at(point, proposal), path)
    progress = Progress(problem, old, trial, point, proposal, path, number, restarts)
    status, criterion, repeats_point = criterion.test(progress)

    repeats_point |= ~jnp.all(jnp.isfinite(proposal.x))  # `fn` never sees a failed factor's NaN.
    x = select(repeats_point, point.x, proposal.x)
    proposal = proposal._replace(x=x, negligible=progress.step_is_negligible)
    state = State(point, proposal, memory, path, criterion, base)
    return state, Verdict(progress, status, accepted)


def run(
    pose: Pose, data: Any, settings: Settings, adapts: bool, places: int | None
) -> tuple[Result, Any]:
    """Solve `pose(data)`. Returns the `Result`, and the history if it is wanted.

    On manifolds, a point of the user's has `places` entries.
    """
    advance, shapes = partial(_reported_step, pose), partial(_blank_state, settings, places)
    return iterate("solve", advance, data, shapes, settings.rows, adapts)


def _reported_step(pose: Pose, data: Any, loop: LoopState, index: StepIndex) -> Outcome:
    """A step of whichever attempt is under way, and what the user is told of it."""
    problem, attempts, number, first = pose(data), loop.attempts, index.number, index.number == 0
    start = problem.settings.method.start(problem)
    start = start if problem.chart is None else problem.chart.flat_point(start)
    state = loop.state.starting(problem, first, start)
    if attempts is None:
        state, verdict = step(problem, state, number, first)
    else:
        attempts = attempts.reset_if(first)
        problem = replace(problem, is_second_attempt=attempts.is_second)
        state, verdict = step(problem, state, number, first | attempts.begins)
        attempts, verdict = attempts.after(verdict)
        state = state.starting(problem, attempts.begins, attempts.next_start(start))
    result, row = next_result(loop.result, verdict), next_row(loop.row, verdict, index)
    finished, loop = verdict.status != RUNNING, LoopState(state, attempts, result, row)
    return Outcome(finished, loop, result, row if problem.settings.history else None)


def _blank_state(settings: Settings, places: int | None) -> LoopState:
    """The shapes of a state."""
    like = partial(jax.ShapeDtypeStruct, dtype=settings.dtype)
    x, rows, scalar = like((settings.unknowns.size,)), like((settings.size,)), like(())
    criterion, misfits = Minimum(), None
    if settings.needs_root:
        weights = blank(RowWeights, x, values=rows) if settings.scales_rows else None
        criterion, misfits = blank(Root, x, weights=weights), blank(Misfits, x)
    point = blank(Point, x, solver_data=settings.solver.blank_data(x), misfits=misfits)
    memory = jax.eval_shape(settings.method.init, point)
    base = like((places,)) if places else None
    state = State(point, blank(Proposal, x), memory, blank(Path, x), criterion, base)
    place = x if base is None else base
    attempts = blank(Attempts, place) if settings.second_attempt else None
    row = History._make([place, scalar, scalar, scalar, jax.ShapeDtypeStruct((), bool)])
    return LoopState(state, attempts, blank(Result, place, active_set=x), row)
