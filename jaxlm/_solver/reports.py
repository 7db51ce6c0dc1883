"""What a solve tells its user: the result, the history and the printed steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._backends.program import StepIndex
from .._linear.shapes import Count, Flag, Scalar, Vector
from .._solution import History, Status
from .._tracing.control import select
from .progress import Verdict


class Result(NamedTuple):
    x: Vector
    norm: Scalar
    grad_norm: Scalar
    damping: Scalar  # of the next step
    active_set: Vector  # -1 or 1 for an unknown that its lower or upper bound holds, else 0
    status: Count
    success: Flag  # stored too, so that a caller who wants only this needs no memory for `status`
    steps: Count
    nfev: Count


def next_result(old: Result, verdict: Verdict) -> Result:
    """The present point; or, on a failure of a method whose cost may rise, the best one."""
    progress, status, _ = verdict
    first, success = progress.steps == 0, status == Status.SUCCESS.value
    new = Result(
        x=progress.problem.place(progress.point.x),
        norm=progress.norm,
        grad_norm=progress.grad_norm,
        damping=progress.proposal.damping,
        active_set=progress.problem.active_set(progress.point),
        status=status,
        success=success,
        steps=progress.steps,
        nfev=jnp.where(first, 0, old.nfev) + 1 + progress.proposal.evaluations,
    )
    if progress.problem.settings.monotone:
        return new
    is_worse = ~first & ~success & (old.norm < new.norm)
    if progress.problem.damping0 is not None:  # Or each resumed solve could return to its start.
        is_worse &= status != Status.MAX_STEPS.value
    return select(is_worse, old._replace(status=status, steps=new.steps, nfev=new.nfev), new)


def next_row(old: History, verdict: Verdict, index: StepIndex) -> History:
    progress, _, accepted = verdict
    settings, cost = progress.problem.settings, progress.norm**2 / 2
    if not (settings.history or settings.verbose):
        return old
    if settings.monotone:  # A step may be accepted for its slopes when the cost is all rounding.
        cost = jnp.where(index.number == 0, cost, jnp.minimum(cost, old.cost))
    x = progress.problem.place(progress.point.x)
    new = History(x, cost, progress.grad_norm, progress.proposal.damping, accepted)
    row = select(accepted, new, old._replace(accepted=accepted))
    if settings.verbose:
        print_row(index, row)
    return row


def print_row(index: StepIndex, row: History) -> None:
    jax.debug.callback(_print_row, index, row._replace(x=None))


def _print_row(index: StepIndex, row: History) -> None:
    label = "" if index.member < 0 else f"member {index.member}  "
    figures = f"cost {row.cost:.6e}  gradient {row.grad_norm:.3e}  damping {row.damping:.3e}"
    print(f"{label}step {index.number:4d}  {figures}{'' if row.accepted else '  rejected'}")
