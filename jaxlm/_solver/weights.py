"""Weights for the rows of a system of equations.

An equation is outweighed when the rounding of the others hides it. The solve then goes on from
where it is, with new weights.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import safe_divide
from .._tracing.control import rarely
from .problem import Problem
from .rows import Rows
from .settings import Settings
from .stopping import Progress

# Each new set of weights resolves terms about eps times smaller than the last could.
_MOST_RETRIES = 4
# A solve that is still going at this step, or at twice or four times it and so on, may be slow
# because the weights of its start no longer fit.
_FIRST_REVIEW = 16


class Weights(NamedTuple):
    values: Array
    retries: Array  # how often they were renewed at rest
    renew: Array  # whether the next step weighs again
    at_rest: Array  # whether it does so because the solve came to rest

    def for_step(
        self, problem: Problem, settings: Settings, rows: Rows, begins: Array
    ) -> "Weights":
        ones, at_rest = jnp.ones_like(self.values), ~begins & self.at_rest
        old = jnp.where(begins, ones, self.values)

        def weigh() -> Array:
            sizes = rows.terms(jnp.abs(rows.x)) + jnp.abs(rows.value)
            own = jnp.where(sizes > 0, safe_divide(ones, sizes), old)
            return jnp.where(at_rest, own, rows.levelling()) if settings.levels_rows else own

        values = rarely(jnp.where(begins, _levels(problem, settings), self.renew), weigh, old)
        retries = jnp.where(begins, 0, self.retries + at_rest.astype(self.retries.dtype))
        return Weights(values, retries, begins | self.renew, at_rest)

    def may_retry(self, outweighed: Array) -> Array:
        return outweighed & (self.retries < _MOST_RETRIES)

    def for_next_step(self, progress: Progress, outweighed: Array) -> "Weights":
        steps, retries = progress.steps, progress.at_rest & self.may_retry(outweighed)
        due = (steps >= _FIRST_REVIEW) & (steps & (steps - 1) == 0)
        due &= outweighed & (self.retries == 0) & _levels(progress.problem, progress.settings)
        return self._replace(renew=retries | due, at_rest=retries)


def _levels(problem: Problem, settings: Settings) -> Array:
    """A second attempt keeps the user's own weights."""
    return settings.levels_rows & jnp.logical_not(problem.is_second_attempt)
