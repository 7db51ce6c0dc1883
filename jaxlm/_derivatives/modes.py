"""Both modes of differentiation for a function that has only one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._linear.kernels import matmul
from .._linear.residual import Plan
from .._tracing.control import vary
from .._tracing.vectors import Layout, ravel

OfLeaves = Callable[..., Array]


def moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def still(value: Any) -> SymbolicZero:
    return SymbolicZero(jax.typeof(value).to_tangent_aval())


def perturbed(
    function: Callable[..., Any], primals: list[Any], tangents: list[Any]
) -> tuple[Callable[..., Any], list[Any], list[Any]]:
    """`function` of only those inputs that have tangents; those inputs; and their tangents."""
    moving = [i for i, t in enumerate(tangents) if moves(t)]

    def restricted(*values: Any) -> Any:
        replaced = dict(zip(moving, values, strict=True))
        return function(*(replaced.get(i, primal) for i, primal in enumerate(primals)))

    return restricted, [primals[i] for i in moving], [tangents[i] for i in moving]


def masked(usable: Array, tangent: Array) -> Array:
    return jnp.where(usable, tangent, jnp.zeros((), tangent.dtype))


def gated(usable: Array, primals: list[Any], tangents: list[Any]) -> tuple[list[Any], list[Any]]:
    """The same inputs and tangents, through which nothing flows unless `usable`.

    Masking each member's own copy of an input stops its NaN before a batch sums the cotangents.
    """
    pairs = [
        (jnp.where(usable, p, lax.stop_gradient(p)), masked(usable, t)) if moves(t) else (p, t)
        for p, t in zip(primals, tangents, strict=True)
    ]
    return [p for p, _ in pairs], [t for _, t in pairs]


def both_ways(function: OfLeaves, plan: Plan, matrix_free: bool) -> OfLeaves:
    """`function`, from arrays to a real array, differentiable in either mode to any order.

    A Jacobian from the mode that works gives a linear map that both modes can use. A matrix-free
    solve can't afford one, and transposes the reverse rule instead.
    """
    if plan.forward and (plan.reverse or matrix_free):
        return function
    wrapped = jax.custom_jvp(function)

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        restricted, values, directions = perturbed(function, primals, tangents)
        output = wrapped(*primals)
        if matrix_free:
            (change,) = jax.linear_transpose(jax.vjp(restricted, *values)[1], output)(
                tuple(directions)
            )
            return output, change

        def jacobian(*primals: Any) -> Array:
            restricted, values, _ = perturbed(function, list(primals), tangents)
            flat, restore = _flatten(values)
            differentiate = jax.jacfwd if plan.forward else jax.jacrev
            return differentiate(lambda flat: restricted(*restore(flat)))(vary(flat, primals))

        matrix = both_ways(jacobian, plan, matrix_free)(*primals)
        return output, matmul(matrix, _flatten(directions)[0]).astype(output.dtype)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _flatten(arrays: list[Array]) -> tuple[Array, Callable[[Array], Any]]:
    layout = Layout.of([jnp.asarray(array) for array in arrays])
    return ravel(arrays, layout.real_dtypes[-1]), layout.unravel
