"""One iteration for one problem. Every back end runs this and nothing else."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backends.primitive import iterate
from .._backends.program import Outcome, Turn
from .._linear.model import Point
from .._linear.problem import Problem
from .._methods.base import Proposal
from .._solution import History, Status
from .._tracing.control import select, zeros_like
from . import stopping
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
    trial = problem.evaluate(select(first, method._start(problem), state.proposal.x))

    accepted, memory = method._judge(problem, state.memory, state.point, state.proposal, trial)
    accepted |= first
    memory = select(first, method._init(trial), memory)
    point = select(accepted, trial, state.point)
    proposal, memory = method._propose(problem, memory, point, accepted)

    evidence = select(first, zeros_like(state.evidence), state.evidence)
    evidence = stopping.gather(evidence, problem, settings, point, trial, proposal)
    progress = stopping.Progress(problem, settings, point, proposal, evidence)
    falling = first | (point.norm < 0.7 * state.point.norm)
    status, negligible = progress.verdict(steps, falling)
    success = status == Status.SUCCESS.value

    evaluations = jnp.asarray(proposal.evaluations, jnp.int32)
    nfev = jnp.where(first, 0, state.result.nfev) + 1 + evaluations
    slope = problem.gradient_norm(point)
    result = Result(point.x, point.norm, slope, problem.held(point), status, success, steps, nfev)
    if not method._monotone:
        worse = ~first & ~success & (state.result.norm < point.norm)
        result = select(worse, state.result._replace(status=status, steps=steps, nfev=nfev), result)

    row = state.row
    if settings.history or settings.verbose:
        cost = point.norm**2 / 2
        if method._monotone:  # A step may be accepted for its slopes when the cost is all rounding.
            cost = jnp.where(first, cost, jnp.minimum(cost, row.cost))
        new = History(point.x, cost, slope, proposal.damping, accepted)
        row = select(accepted, new, row._replace(accepted=accepted))
    if settings.verbose:
        jax.debug.callback(_print_row, turn, row._replace(x=None))

    # A failed factorisation is a rejected step: `fn` never sees its NaN.
    x = select(jnp.all(jnp.isfinite(proposal.x)), proposal.x, point.x)
    proposal = proposal._replace(x=x, evaluations=evaluations, negligible=negligible)
    state = State(point, proposal, memory, evidence, result, row)
    return Outcome(status != stopping.RUNNING, state, result, row if settings.history else None)


def _blank(settings: Settings) -> State:
    """The shapes of a state."""
    size, dtype = settings.unknowns.size, settings.unknowns.real_dtypes[-1]
    x, real, flag, count = (
        jax.ShapeDtypeStruct(*kind)
        for kind in [((size,), dtype), ((), dtype), ((), bool), ((), np.int32)]
    )
    curvature = None if settings.solver._matrix_free else jax.ShapeDtypeStruct((size, size), dtype)
    point: Any = Point._make([x, real, x, x, curvature])
    return State(
        point,
        Proposal._make([x, x, real, real, flag, flag, count, flag, flag]),
        jax.eval_shape(settings.method._init, point),
        stopping.Evidence._make([x, real, flag]),
        Result._make([x, real, real, x, count, flag, count, count]),
        History._make([x, real, real, real, flag]),
    )


def _print_row(turn: Turn, row: History) -> None:
    label = "" if turn.member < 0 else f"member {turn.member}  "
    figures = f"cost {row.cost:.6e}  gradient {row.grad_norm:.3e}  damping {row.damping:.3e}"
    print(f"{label}step {turn.number:4d}  {figures}{'' if row.accepted else '  rejected'}")
