"""What a solve tells its user: the result, the history and the printed steps."""

import jax
import jax.numpy as jnp
from jax import Array

from .._backends.program import StepIndex
from .._solution import History, Status
from .._tracing.control import select
from .state import Result
from .stopping import Progress


def next_result(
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


def next_row(old: History, progress: Progress, accepted: Array, index: StepIndex) -> History:
    settings, cost = progress.settings, progress.norm**2 / 2
    if not (settings.history or settings.verbose):
        return old
    if settings.monotone:  # A step may be accepted for its slopes when the cost is all rounding.
        cost = jnp.where(index.number == 0, cost, jnp.minimum(cost, old.cost))
    new = History(progress.point.x, cost, progress.grad_norm, progress.proposal.damping, accepted)
    row = select(accepted, new, old._replace(accepted=accepted))
    if settings.verbose:
        jax.debug.callback(_print_row, index, row._replace(x=None))
    return row


def _print_row(index: StepIndex, row: History) -> None:
    label = "" if index.member < 0 else f"member {index.member}  "
    figures = f"cost {row.cost:.6e}  gradient {row.grad_norm:.3e}  damping {row.damping:.3e}"
    print(f"{label}step {index.number:4d}  {figures}{'' if row.accepted else '  rejected'}")
