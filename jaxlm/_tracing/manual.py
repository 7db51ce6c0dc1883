"""User code that was traced inside `shard_map`, on plain types.

There, each value's type names the mesh axes along which it varies. A back end runs the code for
one problem, where those types mean nothing, so they are taken out once, here.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import lax

from .jaxprs import Equation, bind, bind_retraced, input_types, replay, varying_axes


def varied(tree: Any, axes: frozenset[Any]) -> Any:
    """Let every leaf vary along `axes`."""

    def cast(leaf: Any) -> Any:
        missing = tuple(axes - varying_axes(jax.typeof(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def axes_of(tree: Any) -> frozenset[Any]:
    """The mesh axes along which any leaf varies."""
    return frozenset().union(*(varying_axes(jax.typeof(leaf)) for leaf in jax.tree.leaves(tree)))


def on_plain_types(eqn: Equation, inputs: list[Any]) -> list[Any]:
    """A rule for `replay`."""
    name = eqn.primitive.name
    if name == "pvary":
        return inputs
    if name not in ("custom_jvp_call", "custom_vjp_call"):
        return bind_retraced(eqn, inputs, on_plain_types)

    # A derivative rule isn't in the jaxpr yet, so it is traced and stripped when it is wanted.
    count, types = eqn.params["num_consts"], input_types(eqn)

    def original(*inputs: Any) -> list[Any]:
        return bind(eqn, inputs)

    def stripped(*inputs: Any) -> list[Any]:
        return replay(eqn.params["call_jaxpr"], inputs, on_plain_types)

    def jvp(*inputs: Any) -> Any:
        fixed, primals, tangents = inputs[:count], inputs[count : len(types)], inputs[len(types) :]
        return jax.jvp(lambda *primals: original(*fixed, *primals), primals, tangents)

    def vjp(inputs: Any, cotangents: Any) -> Any:
        _, transposed = jax.vjp(partial(original, *inputs[:count]), *inputs[count:])
        return transposed(cotangents)

    if name == "custom_jvp_call":
        call: Any = jax.custom_jvp(stripped)
        moving = [aval.to_tangent_aval() for aval in types[count:]]
        call.defjvp(lambda p, t: _stripped(jvp, [*types, *moving], [*p, *t[count:]]))
    else:
        call = jax.custom_vjp(stripped)
        outputs = [var.aval.to_tangent_aval() for var in eqn.outvars]
        call.defvjp(
            lambda *inputs: (call(*inputs), list(inputs)),
            lambda *saved: (*[None] * count, *_stripped(vjp, [types, outputs], saved)),
        )
    return call(*inputs)


def _stripped(function: Callable[..., Any], types: Any, inputs: Any) -> Any:
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*types)
    outputs = replay(jaxpr, jax.tree.leaves(inputs), on_plain_types)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
