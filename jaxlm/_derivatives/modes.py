"""Derivatives that a failed member can't spoil, in both modes for a function that has only one."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linear.residual import Modes
from .._tracing.changes import is_float, restricted
from .._tracing.vectors import Layout, ravel

T = TypeVar("T")
OfLeaves = Callable[..., Array]


def masked(usable: Array, tangent: Array) -> Array:
    return jnp.where(usable, tangent, jnp.zeros((), tangent.dtype))


def gated(usable: Array, tree: T, tangents: list[Any]) -> tuple[T, list[Any]]:
    """The same inputs and tangents, through which no derivative flows unless `usable`.

    Masking each member's own copy of an input stops its NaN before a batch sums the cotangents.
    """
    tree = jax.tree.map(
        lambda a: lax.select(usable, a, lax.stop_gradient(a)) if is_float(a) else a, tree
    )
    return tree, jax.tree.map(lambda tangent: masked(usable, tangent), tangents)


def both_ways(function: OfLeaves, modes: Modes, matrix_free: bool) -> OfLeaves:
    """`function`, from arrays to a real array, differentiable in either mode to any order.

    A Jacobian from the mode that works gives a linear map that both modes can use. A matrix-free
    solve can't afford one, and transposes the reverse rule instead.
    """
    if modes.forward and (modes.reverse or matrix_free):
        return function
    wrapped = jax.custom_jvp(function)

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        of_moving, values, directions = restricted(function, primals, tangents)
        output = wrapped(*primals)
        if matrix_free:
            transposed = jax.linear_transpose(jax.vjp(of_moving, *values)[1], output)
            return output, transposed(tuple(directions))[0]

        def jacobian(*primals: Any) -> Array:
            of_moving, values, _ = restricted(function, primals, tangents)
            flat, restore = _flatten(values)
            differentiate = jax.jacfwd if modes.forward else jax.jacrev
            return differentiate(lambda flat: of_moving(*restore(flat)))(flat)

        matrix = both_ways(jacobian, modes, matrix_free)(*primals)
        return output, (matrix @ _flatten(directions)[0]).astype(output.dtype)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _flatten(arrays: list[Array]) -> tuple[Array, Callable[[Array], Any]]:
    layout = Layout.of([jnp.asarray(array) for array in arrays])
    return ravel(arrays, layout.dtype), layout.unravel
