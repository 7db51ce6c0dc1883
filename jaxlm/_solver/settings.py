"""Everything static about a solve, and its tolerances, which may be traced."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.model import Solver
from .._linear.residual import Modes
from .._tracing.vectors import Layout

if TYPE_CHECKING:
    from .method import Algorithm


class Limits(NamedTuple):
    """Python numbers or traced scalars. A test with a Python zero is left out of the program."""

    xtol: Any
    ftol: Any
    gtol: Any
    atol: Any
    max_steps: Any

    @property
    def has_relative_tests(self) -> Any:
        return (self.xtol > 0) | (self.ftol > 0)


def when(is_on: Any, test: Callable[[], Array]) -> Array:
    """`is_on & test()`, without tracing a test that is known to be off."""
    if isinstance(is_on, bool):
        return test() if is_on else jnp.bool_(False)
    return is_on & test()


def largest(*values: Any) -> Any:
    """The maximum, which stays a Python number if they all are."""
    if all(isinstance(value, int | float) for value in values):
        return max(values)
    return functools.reduce(jnp.maximum, values)


@dataclass(frozen=True)
class Settings:
    # The problem
    unknowns: Layout
    size: int  # of the residual
    eps: float  # of the narrowest type among the unknowns and the residuals
    needs_root: bool
    saturates: bool  # whether `fn` has an exponential or a sigmoid
    has_aux: bool
    modes: Modes
    derivative_modes: Modes  # A user's `jac` serves only the solve.
    # How it is solved
    method: "Algorithm"
    solver: Solver
    limits: Limits  # with None for those that are traced
    scales_rows: bool  # whether an equation that the rounding of others hides gets more weight
    history: bool
    verbose: bool
    complementary: bool = False  # whether row i pairs with the bounds of unknown i

    @property
    def dtype(self) -> Any:
        return self.unknowns.dtype

    @property
    def rows(self) -> int:
        """Of the history."""
        return self.limits.max_steps + 1 if self.history else 1

    @property
    def equilibrates(self) -> bool:
        """Whether the equations are weighted from the start."""
        return self.scales_rows and self.method.is_complete

    @property
    def second_attempt(self) -> bool:
        """Whether the method is the default, and has another scaling to try."""
        return self.method.is_complete and (self.unknowns.size > 1 or self.equilibrates)

    @property
    def monotone(self) -> bool:
        """Whether the user's cost never rises."""
        return self.method.monotone and not self.scales_rows
