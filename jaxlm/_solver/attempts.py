"""A second attempt, for a solve that would fail. The rest of a batch doesn't pay for it.

    FIRST    from x0. If it fails, diverges or is slow, its end is kept, and then comes
    SECOND   from x0 again, with another scaling. If that ends no better, then comes
    RESUMED  at the kept end. It returns the first status, or goes on if it was only interrupted.

All count toward `max_steps`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.shapes import Count, Flag, Scalar, Vector
from .._solution import Status
from .._tracing.control import select
from .fits import are_significant
from .path import SIGNIFICANT_FALL
from .progress import RUNNING, Progress, Verdict
from .settings import largest

FIRST, SECOND, RESUMED = range(3)
# A first attempt is slow once it has had half of `max_steps`, and at least this many, if its step
# promises less than this fraction of the cost.
_LEAST_STEPS, _SMALL_REDUCTION = 500, 1e-3
_DIVERGING = 3  # the growth of an unknown, while the cost stands still


class Attempts(NamedTuple):
    stage: Count
    begins: Flag  # whether the next step is the first of its stage
    # How the first attempt ended
    x: Vector
    norm: Scalar
    status: Count
    failed: Flag  # whether it failed or diverged, and wasn't only slow

    @property
    def is_second(self) -> Array:
        return self.stage == SECOND

    def reset_if(self, first: Array) -> "Attempts":
        return self._replace(stage=jnp.where(first, FIRST, self.stage))

    def after(self, verdict: Verdict) -> tuple["Attempts", Verdict]:
        """The attempts after a step, and the verdict on the whole solve."""
        progress, status, accepted = verdict
        running, failed = status == RUNNING, _has_failed(progress, status)
        has_room = progress.steps < progress.limits.max_steps - 1  # One step is kept for RESUMED.
        is_behind = self._is_behind(progress, status)

        to_second = (self.stage == FIRST) & (failed | (running & _is_slow(progress))) & has_room
        to_resumed = is_behind & ~(running & has_room)
        begins = to_second | to_resumed
        x = progress.problem.place(progress.point.x)
        ended = self._replace(x=x, norm=progress.norm, status=status, failed=failed)
        stage = self.stage + begins.astype(self.stage.dtype)
        attempts = select(to_second, ended, self)._replace(stage=stage, begins=begins)

        status = jnp.where((self.stage == RESUMED) & (self.status != RUNNING), self.status, status)
        is_new_best = (accepted | (self.is_second & ~running)) & ~is_behind
        return attempts, Verdict(progress, jnp.where(begins, RUNNING, status), is_new_best)

    def next_start(self, start: Array) -> Array:
        """Where the next stage would begin."""
        return jnp.where(self.is_second, start, self.x)

    def _is_behind(self, progress: Progress, status: Array) -> Array:
        """Whether this is a second attempt that is no better than the first.

        A success wins a tie, unless J is singular: it may then be in the first one's valley.
        """
        problem, succeeds = progress.problem, status == Status.SUCCESS.value
        is_suspect = self.failed & ~progress.path.full_rank
        tie = jnp.where(is_suspect, 1 - SIGNIFICANT_FALL, 1 + problem.eps**0.5) * self.norm
        limit = jnp.where(succeeds, jnp.inf if problem.settings.needs_root else tie, self.norm)
        return self.is_second & ~(progress.norm <= limit)


def _has_failed(progress: Progress, status: Array) -> Array:
    failed = (status == Status.STALLED.value) | (status == Status.NOT_A_ROOT.value)
    if progress.problem.settings.needs_root:
        return failed
    diverges = are_significant(progress, progress.path.has_grown(progress.point, _DIVERGING))
    return failed | ((status == RUNNING) & diverges)


def _is_slow(progress: Progress) -> Array:
    is_late = progress.steps >= largest(_LEAST_STEPS, progress.limits.max_steps // 2)
    return is_late & (progress.proposal.predicted < _SMALL_REDUCTION)
