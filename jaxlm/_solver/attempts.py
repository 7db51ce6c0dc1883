"""A second attempt, for a solve that would fail. Only such a member pays for it.

It starts from x0 again, with another scaling. If it ends no better, the solve returns to where the
first attempt ended, and takes that up again if it was only interrupted.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._solution import Status
from .._tracing.control import select
from .path import REAL_GAIN
from .stopping import RUNNING, Progress

FIRST, SECOND, RESUMED = range(3)
# A first attempt is interrupted once it has had half of `max_steps`, and at least this many, if its
# step promises less than this part of the cost.
_LEAST_STEPS, _LITTLE_GAIN = 500, 1e-3
_DIVERGING = 3  # the growth of an unknown, while the cost stands still


class Attempts(NamedTuple):
    stage: Array
    begins: Array  # whether the next step is the first of its stage
    x: Array  # where the first attempt ended, like the next three
    norm: Array
    status: Array
    failed: Array  # whether it failed or diverged, and wasn't only slow

    def _is_behind(self, progress: Progress, status: Array) -> Array:
        """Whether a second attempt is no better than the first.

        A success wins a tie, unless J is singular: it may then be in the first one's valley.
        """
        problem, succeeds = progress.problem, status == Status.SUCCESS.value
        is_suspect = self.failed & ~progress.path.regular
        tie = jnp.where(is_suspect, 1 - REAL_GAIN, 1 + problem.eps**0.5) * self.norm
        limit = jnp.where(succeeds, jnp.inf if problem.needs_root else tie, self.norm)
        return (self.stage == SECOND) & ~(progress.norm <= limit)

    def after(
        self, progress: Progress, status: Array, accepted: Array
    ) -> tuple["Attempts", Array, Array]:
        """The attempts after a step, the solve's status, and whether the point is its best."""
        steps, most, going = progress.steps, progress.limits.max_steps, status == RUNNING
        failed = (status == Status.STALLED.value) | (status == Status.NOT_A_ROOT.value)
        if not progress.problem.needs_root:
            failed |= going & jnp.any(progress.path.has_grown(_DIVERGING))
        is_late = steps >= max(_LEAST_STEPS, most // 2)
        is_slow = going & is_late & (progress.proposal.predicted < _LITTLE_GAIN)
        has_room = steps < most - 1  # The last step is kept for the way back.
        retries = (self.stage == FIRST) & (failed | is_slow) & has_room
        is_behind = self._is_behind(progress, status)
        is_best = (accepted | ((self.stage == SECOND) & ~going)) & ~is_behind
        returns = is_behind & ~(going & has_room)
        is_final = (self.stage == RESUMED) & (self.status != RUNNING)

        ended = self._replace(x=progress.point.x, norm=progress.norm, status=status, failed=failed)
        begins = retries | returns
        stage = self.stage + begins.astype(self.stage.dtype)
        new = select(retries, ended, self)._replace(stage=stage, begins=begins)
        status = jnp.where(begins, RUNNING, jnp.where(is_final, self.status, status))
        return new, status, is_best

    def next_trial(self, start: Array, proposed: Array) -> Array:
        return jnp.where(self.begins, jnp.where(self.stage == SECOND, start, self.x), proposed)
