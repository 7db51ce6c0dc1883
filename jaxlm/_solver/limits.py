"""The tolerances and `max_steps`. Each is a Python number, or a traced scalar.

A test whose tolerance is a Python zero is left out of the program.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Limits(NamedTuple):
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
