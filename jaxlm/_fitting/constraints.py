"""Constraints on the parameters of a model."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._problems.constraints import traced
from .._tracing.functions import Function
from .._tracing.numpy_like import NumpyLike
from .._tracing.rebinding import with_twins
from .model import either
from .parameters import Parameters
from .request import Request


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _OfFree:
    """`g(*params)`, as a function of the free parameters."""

    g: Callable[..., Any]
    name: str = field(metadata={"static": True})
    parameters: Parameters = field(metadata={"static": True})

    def __call__(self, free: Array, start: Any) -> Any:
        values = list(map(jnp.asarray, self.parameters.entries(free, start)))

        def call(g: Callable[..., Any], values: list[Any]) -> Any:
            args, kwargs = _arguments(self.parameters, values)
            return jax.tree.map(jnp.asarray, g(*args, **kwargs))

        def as_numpy() -> Any:
            return call(with_twins(self.g), list(map(NumpyLike, values)))

        return either(self.name, lambda: call(self.g, values), as_numpy)


def _arguments(parameters: Parameters, values: Any) -> tuple[Any, dict[str, Any]]:
    """As the model gets them."""
    if parameters.by_name:
        return (), dict(zip(parameters.names, values, strict=True))
    return values, {}


def as_constraints(
    request: Request, parameters: Parameters, start: Any
) -> tuple[Function | None, Function | None]:
    def of(name: str) -> Function | None:
        if (g := getattr(request, name)) is None:
            return None
        _check_signature(name, g, parameters)
        held = start if parameters.held else None
        return traced(name, _OfFree(g, name, parameters), parameters.free_part(start), (held,))

    return of("eq"), of("ineq")


def _check_signature(name: str, g: Any, parameters: Parameters) -> None:
    args, kwargs = _arguments(parameters, parameters.names)
    try:
        inspect.signature(g).bind(*args, **kwargs)
    except ValueError:  # It has no signature to check.
        pass
    except TypeError as error:
        raise TypeError(
            f"`{name}` must be a function of all the model's parameters, without x: "
            f"`lambda {', '.join(parameters.names)}: ...`."
        ) from error
