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
from .plateaus import is_diverging
from .stopping import RUNNING, Progress

FIRST, SECOND, RESUMED = range(3)
# A first attempt is interrupted once it has had half of `max_steps`, and at least this many, if its
# step promises less than this part of the cost.
_LEAST_STEPS, _LITTLE_GAIN = 500, 1e-3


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

    def improves(self, progress: Progress, status: Array, accepted: Array) -> Array:
        """Whether the present point is a new best one, which the history should show."""
        ends_second = (self.stage == SECOND) & (status != RUNNING)
        return (accepted | ends_second) & ~self._is_behind(progress, status)

    def after(self, progress: Progress, status: Array) -> tuple["Attempts", Array]:
        """The attempts after a step, and the status of the whole solve."""
        steps, most, going = progress.steps, progress.settings.max_steps, status == RUNNING
        failed = (status == Status.STALLED.value) | (status == Status.NOT_A_ROOT.value)
        if not progress.problem.needs_root:
            failed |= going & is_diverging(progress.path)
        is_late = steps >= max(_LEAST_STEPS, most // 2)
        is_slow = going & is_late & (progress.proposal.predicted < _LITTLE_GAIN)
        has_room = steps < most - 1  # The last step is kept for the way back.
        retries = (self.stage == FIRST) & (failed | is_slow) & has_room
        returns = self._is_behind(progress, status) & ~(going & has_room)
        is_final = (self.stage == RESUMED) & (self.status != RUNNING)

        ended = self._replace(x=progress.point.x, norm=progress.norm, status=status, failed=failed)
        begins = retries | returns
        stage = self.stage + begins.astype(self.stage.dtype)
        new = select(retries, ended, self)._replace(stage=stage, begins=begins)
        return new, jnp.where(begins, RUNNING, jnp.where(is_final, self.status, status))

    def next_trial(self, start: Array, proposed: Array) -> Array:
        return jnp.where(self.begins, jnp.where(self.stage == SECOND, start, self.x), proposed)
