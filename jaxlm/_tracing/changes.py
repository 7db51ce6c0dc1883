"""Derivatives along some of the inputs. The tangent of any other is None, or a symbolic zero."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero


def is_float(array_or_type: Any) -> bool:
    """Whether it is real or complex, and so can have a tangent."""
    return jnp.issubdtype(array_or_type.dtype, jnp.inexact)


def moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero | None) and tangent.dtype != jax.dtypes.float0


def nonzero_tangents(tree: Any) -> list[Any]:
    return [tangent if moves(tangent) else None for tangent in jax.tree.leaves(tree)]


def zero_tangent(value: Any) -> SymbolicZero:
    return SymbolicZero(jax.typeof(value).to_tangent_aval())


def restricted(
    function: Callable[..., Any], primals: Sequence[Any], tangents: Sequence[Any]
) -> tuple[Callable[..., Any], list[Any], list[Any]]:
    """`function` of only those inputs that move; those inputs; and their tangents."""
    moving = [i for i, tangent in enumerate(tangents) if moves(tangent)]

    def of_moving(*values: Any) -> Any:
        replaced = dict(zip(moving, values, strict=True))
        return function(*(replaced.get(i, primal) for i, primal in enumerate(primals)))

    return of_moving, [primals[i] for i in moving], [tangents[i] for i in moving]


def jvp_along(function: Callable[..., Any], primals: Sequence[Any], tangents: Sequence[Any]) -> Any:
    """The value and its change."""
    return jax.jvp(*restricted(function, primals, tangents))
