"""What a method is: it judges the last trial, and proposes the next."""

import math
import operator
from abc import ABC, abstractmethod
from numbers import Real
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linear.arithmetic import nonzero_or_one, safe_divide
from .._linear.shapes import Count, Flag, Scalar, Vector
from .._tracing.control import formula
from .problem import Point, Problem

_NONE: Any = np.int32(0)
_NO: Any = np.bool_(False)


class Proposal(NamedTuple):
    x: Vector  # the trial point
    move: Vector  # the model's own step, which the stopping tests measure
    predicted: Scalar  # the fraction of ‖F‖² that this step should remove
    damping: Scalar
    undamped: Flag  # whether the damping was too small to matter
    is_last: Flag  # whether the method can do no more, should this step be negligible
    evaluations: Count = _NONE  # of the residual alone, spent on this proposal
    full_rank: Flag = _NO  # whether J is known to have full rank
    unfinished: Flag = _NO  # whether the linear solver ran out of iterations
    negligible: Flag = _NO  # whether the stopping tests found it so


class Algorithm(ABC):
    """`memory` is whatever pytree of arrays it carries from step to step."""

    honours_bounds = False
    monotone = True
    is_complete = False  # whether it equilibrates the rows of equations, and makes a second attempt

    def start(self, problem: Problem) -> Array:
        return problem.project(problem.x0)

    @abstractmethod
    def init(self, start: Point) -> Any: ...

    @abstractmethod
    def resume(self, problem: Problem, start: Point, damping: Array) -> Any:
        """`init`, for a first step that has this damping."""

    @abstractmethod
    def judge(
        self, problem: Problem, memory: Any, point: Point, proposal: Proposal, trial: Point
    ) -> tuple[Array, Any]:
        """Whether to move to `trial`, and the new memory. A non-finite trial must be rejected."""

    @abstractmethod
    def propose(
        self, problem: Problem, memory: Any, point: Point, moved: Array
    ) -> tuple[Proposal, Any]:
        """The next trial from `point`, which is new if the last trial `moved` there."""


class Method:
    """What a user passes as `method`: only the parameters of an algorithm."""

    def _require(self, name: str, low: float, high: float = math.inf, ends: str = "()") -> None:
        """Check that a parameter, or each of its entries, lies in an interval."""
        value = getattr(self, name)
        above, below = (operator.lt if end in "()" else operator.le for end in ends)
        for entry in value if isinstance(value, tuple) else (value,):
            if not (isinstance(entry, Real) and above(low, entry) and below(entry, high)):
                self._refuse(name, f"a number in {ends[0]}{low:g}, {high:g}{ends[1]}")

    def _require_count(self, name: str, most: int) -> None:
        value = getattr(self, name)
        if not isinstance(value, int) or not 0 <= value <= most:
            self._refuse(name, f"an integer from 0 to {most:,}")

    def _refuse(self, name: str, wanted: str) -> None:
        value = getattr(self, name)
        raise ValueError(f"{type(self).__name__}: `{name}` must be {wanted}, got {value!r}.")


@formula
def reduction(point: Point, trial: Point) -> Array:
    """The fraction of ‖F‖² that a trial removed; -inf if it isn't finite."""
    ratio = trial.norm / nonzero_or_one(point.norm)
    return jnp.where(trial.finite, (1 - ratio) * (1 + ratio), -jnp.inf)


def slopes_along(point: Point, trial: Point) -> tuple[Array, Array]:
    """The slope of the cost at each end of a step. Their sum is about -`reduction`."""
    step = point.scaled(trial.x - point.x)
    far = point.gradient_at(trial) * safe_divide(trial.norm, point.norm)
    return jnp.sum(point.scaled_gradient * step), jnp.sum(far * step)


def gain_ratio(actual: Array, predicted: Array) -> Array:
    """Actual over predicted reduction; -inf where either is NaN or nothing was predicted."""
    ratio = actual / nonzero_or_one(predicted)
    return jnp.where((predicted > 0) & ~jnp.isnan(ratio), ratio, -jnp.inf)


def unscaled_damping(point: Point, damping: Array) -> Array:
    """The papers' λI, as a diagonal for the scaled model."""
    return damping / nonzero_or_one(point.column_norms) / nonzero_or_one(point.column_norms)
