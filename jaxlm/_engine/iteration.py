"""One iteration for one problem. Both loops run this and nothing else."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._linear.model import Point
from .._linear.problem import Problem
from .._methods.base import Method, Proposal
from .._solution import History, Status
from .._tracing.control import select, zeros_like
from . import stopping


@dataclass(frozen=True)
class Settings:
    method: Method
    goal: stopping.Goal
    history: bool
    verbose: bool


class Result(NamedTuple):
    x: Array
    norm: Array
    grad_norm: Array
    status: Array
    success: Array  # stored too, so that a caller who wants only this needs no memory for `status`
    steps: Array
    nfev: Array
    side: Array | None  # -1 or 1 for an unknown held by its lower or upper bound, else 0


class State(NamedTuple):
    point: Point
    proposal: Proposal
    memory: Any
    evidence: stopping.Evidence
    result: Result  # what to return if the solve ends here
    row: History | None


def blank(problem: Problem, settings: Settings) -> State:
    """A state that has finished, so that the next step starts the problem."""
    x = jnp.zeros_like(problem.x0)
    zero, no, count = jnp.zeros((), x.dtype), jnp.bool_(False), jnp.int32(0)
    curvature = None if problem.solver._matrix_free else jnp.zeros((len(x), len(x)), x.dtype)
    point = Point(x, zero, x, x, curvature)
    return State(
        point,
        Proposal(x, x, zero, zero, no, no, count, no, no),
        zeros_like(settings.method._init(problem, point)),
        stopping.Evidence(x, zero, no),
        Result(x, zero, zero, count, no, count, count, None if problem.bounds is None else x),
        History(x, zero, zero, zero, no) if settings.history or settings.verbose else None,
    )


def step(problem: Problem, valid: Array, settings: Settings, state: State) -> State:
    """Evaluate the trial point, judge it, propose the next one, and test for the end.

    The first step of a problem evaluates its start, so a lane needs no other code to take up a
    new problem, and the residual appears in the program once.
    """
    method, goal = settings.method, settings.goal
    first = state.result.status != stopping.RUNNING
    trial = problem.evaluate(jnp.where(first, method._start(problem), state.proposal.x))

    accepted, memory = method._judge(problem, state.memory, state.point, state.proposal, trial)
    accepted |= first
    memory = select(first, method._init(problem, trial), memory)
    point = select(accepted, trial, state.point)
    proposal, memory = method._propose(problem, memory, point, accepted)

    steps = jnp.where(first, 0, state.result.steps + 1)
    evidence = select(first, zeros_like(state.evidence), state.evidence)
    evidence = stopping.gather(evidence, problem, goal, point, trial, proposal)
    falling = first | (point.norm < 0.7 * state.point.norm)
    status, negligible = stopping.verdict(problem, goal, point, proposal, evidence, steps, falling)
    status = jnp.where(valid, status, Status.INVALID_INPUT.value)
    success = status == Status.SUCCESS.value

    evaluations = jnp.asarray(proposal.evaluations, jnp.int32)
    nfev = jnp.where(first, 0, state.result.nfev) + 1 + evaluations
    result = Result(
        point.x,
        point.norm,
        problem.gradient_norm(point),
        status,
        success,
        steps,
        nfev,
        problem.sides(point),
    )
    row = state.row
    if row is not None:
        cost = point.norm**2 / 2
        if method._monotone:  # A step may be accepted for its slopes when the cost is all rounding.
            cost = jnp.where(first, cost, jnp.minimum(cost, row.cost))
        new = History(point.x, cost, result.grad_norm, proposal.damping, accepted)
        row = select(accepted, new, row._replace(accepted=accepted))
    if not method._monotone:
        worse = ~first & ~success & (state.result.norm < point.norm)
        result = select(worse, state.result._replace(status=status, steps=steps, nfev=nfev), result)

    # A failed factorisation is a rejected step: `fn` never sees its NaN.
    x = jnp.where(jnp.all(jnp.isfinite(proposal.x)), proposal.x, point.x)
    proposal = proposal._replace(x=x, evaluations=evaluations, negligible=negligible)
    return jax.tree.map(jnp.asarray, State(point, proposal, memory, evidence, result, row))
