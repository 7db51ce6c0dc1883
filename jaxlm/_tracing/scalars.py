"""Differentiating a function of a vector with respect to one entry at a time.

XLA doesn't drop `0 * x`, so a one-hot tangent pays for every term of every column. JAX does drop
the terms of inputs that it isn't asked about. Following entries through indexing turns `p[0]`
into an input of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .replay import bind, body_of, replay

OfScalars = Callable[[Sequence[Array]], Array]


@dataclass
class _Entries:
    """An array that only rearranges entries of the input vector."""

    index: np.ndarray


def _rearrange(eqn: Any, index: np.ndarray) -> list[np.ndarray] | None:
    params = eqn.params
    match eqn.primitive.name:
        case "slice":
            strides = params["strides"] or [1] * index.ndim
            return [
                index[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]
            ]
        case "squeeze" | "reshape" if eqn.primitive.name == "squeeze" or not params["dimensions"]:
            return [index.reshape(eqn.outvars[0].aval.shape)]
        case "split":
            return np.split(index, np.cumsum(params["sizes"])[:-1], params["axis"])
        case "unstack":
            return [np.asarray(part) for part in np.moveaxis(index, params["axis"], 0)]
    return None


def of_scalars(function: Callable[[Array], Array], x: Array) -> OfScalars:
    """`function`, taking the entries of its vector as a list of scalars."""
    closed = jax.make_jaxpr(function)(x)

    def evaluate(scalars: Sequence[Array]) -> Array:
        def assemble(value: Any) -> Any:
            if not isinstance(value, _Entries):
                return value
            entries = [scalars[i] for i in value.index.flat]
            if value.index.ndim == 0:
                return entries[0]
            return jnp.array(entries, x.dtype).reshape(value.index.shape)

        def rule(eqn: Any, inputs: list[Any]) -> list[Any]:
            if eqn.primitive.name == "jit" and (body := body_of(eqn)):
                return replay(body.jaxpr, body.consts, inputs, rule)
            if inputs and isinstance(inputs[0], _Entries):
                if (parts := _rearrange(eqn, inputs[0].index)) is not None:
                    return [_Entries(np.asarray(part)) for part in parts]
            return bind(eqn, [assemble(value) for value in inputs])

        (output,) = replay(closed.jaxpr, closed.consts, [_Entries(np.arange(x.size))], rule)
        return jnp.asarray(assemble(output))

    return evaluate


def partial_derivative(function: OfScalars, index: int, unit: Array) -> OfScalars:
    """The derivative of `function` with respect to one scalar, times `unit`."""

    def derivative(scalars: Sequence[Array]) -> Array:
        def along(entry: Array) -> Array:
            return function([*scalars[:index], entry, *scalars[index + 1 :]])

        return jax.jvp(along, (scalars[index],), (unit,))[1]

    return derivative
