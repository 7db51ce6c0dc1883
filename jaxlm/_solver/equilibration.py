"""Weights for the rows of a system of equations.

The default method equilibrates the rows at its start. If the rounding of some equations still hides
another when the step test is met, any scaled method goes on from there with wᵢ = 1/(tᵢ + |Fᵢ|),
where tᵢ = Σⱼ |Jᵢⱼ·xⱼ|.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import safe_divide
from .._linear.jacobian import Jacobian
from .._linear.shapes import Count, Flag
from .._tracing.control import rarely
from .problem import Problem
from .progress import Progress

# Each new set of weights resolves terms about eps times smaller than the last could.
_MOST_RETRIES = 4
# A solve that is still going at this step, or at twice or four times it and so on, may be slow
# because the weights of its start no longer fit.
_FIRST_REVIEW = 16


class RowWeights(NamedTuple):
    values: Array
    retries: Count  # how often they were renewed because the step test was met
    renew: Flag  # whether they are renewed in the step that reads this
    is_retry: Flag  # whether that is because the step test was met

    def for_step(
        self, problem: Problem, x: Array, value: Array, jacobian: Jacobian, begins: Array
    ) -> "RowWeights":
        ones, is_retry = jnp.ones_like(self.values), ~begins & self.is_retry
        old = jnp.where(begins, ones, self.values)

        def renewed() -> Array:
            sizes, misfits = problem.scale(x), jnp.abs(value)
            terms = jacobian.term_sizes(sizes) + misfits
            relative = jnp.where(terms > 0, safe_divide(ones, terms), old)
            if not problem.settings.equilibrates:
                return relative
            return jnp.where(is_retry, relative, jacobian.equilibration(sizes, misfits))

        values = rarely(jnp.where(begins, _equilibrates(problem), self.renew), renewed, old)
        retries = jnp.where(begins, 0, self.retries + is_retry.astype(self.retries.dtype))
        return RowWeights(values, retries, begins | self.renew, is_retry)

    def may_help(self, outweighed: Array) -> Array:
        return outweighed & (self.retries < _MOST_RETRIES)

    def for_next_step(self, progress: Progress, outweighed: Array) -> "RowWeights":
        steps, is_retry = progress.steps, progress.step_test_met & self.may_help(outweighed)
        is_review = (steps >= _FIRST_REVIEW) & (steps & (steps - 1) == 0)  # a power of two
        is_review &= outweighed & (self.retries == 0) & _equilibrates(progress.problem)
        return self._replace(renew=is_retry | is_review, is_retry=is_retry)


def _equilibrates(problem: Problem) -> Array:
    """A second attempt keeps the user's own weights."""
    return problem.settings.equilibrates & jnp.logical_not(problem.is_second_attempt)
