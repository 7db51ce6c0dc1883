"""Functions with a custom derivative rule that closes over a traced value.

JAX traces a rule only when it is wanted, by which time that value has gone. So the first two
derivatives with respect to x are traced at once, from the Python function, and become the rule.
"""

from collections.abc import Callable, Hashable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .changes import is_float, jvp_along, moves, nonzero_tangents, zero_tangent
from .fingerprints import closes_over_tracer, fingerprint
from .jaxprs import opened, replay
from .vectors import Layout, ravel


def with_derivatives(
    call: Callable[[Any, Any], Any], data: list[Any], x: Any, forward: bool
) -> tuple[Callable[[Any, Any], list[Any]], Hashable]:
    """The leaves of `call(data, x)`, under a rule that closes over nothing; and its fingerprint."""
    layout = Layout.of(x)
    dtype = layout.dtype

    def leaves(data: list[Any], vector: Array) -> list[Array]:
        return jax.tree.leaves(call(data, layout.unravel(vector)))

    def jacobian(function: Callable[..., list[Array]], data: list[Any], vector: Array) -> Any:
        differentiate = jax.jacfwd if forward else jax.jacrev
        return [differentiate(lambda v: ravel(_floats(function(data, v)), dtype))(vector)]

    inputs = (data, jax.eval_shape(partial(ravel, dtype=dtype), x))
    first = partial(jacobian, leaves)
    traces = [jax.make_jaxpr(function)(*inputs) for function in (leaves, first)]
    try:
        traces.append(jax.make_jaxpr(partial(jacobian, first))(*inputs))
    except (TypeError, ValueError, NotImplementedError):
        pass  # Only the derivatives of a least-squares solution need it.
    jaxprs, constants = zip(*map(opened, traces), strict=True)
    ruled = _ruled(jaxprs, 0)
    key = tuple(fingerprint(jaxpr, rules=False) for jaxpr in jaxprs)
    return lambda data, x: ruled(constants, data, ravel(x, dtype)), key


def _floats(arrays: list[Any]) -> list[Array]:
    return [a for a in map(jnp.asarray, arrays) if is_float(a)]


def _ruled(jaxprs: tuple[Any, ...], order: int) -> Callable[..., list[Any]]:
    def plain(constants: Any, data: list[Any], vector: Array) -> list[Any]:
        return list(map(jnp.asarray, replay(jaxprs[order], [*constants[order], *data, vector])))

    def rule(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        outputs, dtype = function(*primals), primals[-1].dtype
        inputs, structure = jax.tree.flatten(primals)
        *directions, of_x = nonzero_tangents(tangents)

        def flat(*inputs: Any) -> Array:
            return ravel(_floats(plain(*structure.unflatten(inputs))), dtype)

        terms = []
        if order + 1 < len(jaxprs) and of_x is not None:
            terms.append(_ruled(jaxprs, order + 1)(*primals)[0] @ of_x)
            of_x = None
        if any(map(moves, [*directions, of_x])):
            terms.append(_change_without_closures(flat, inputs, [*directions, of_x]))
        changes = iter(Layout.of(_floats(outputs)).unravel(reduce(jnp.add, terms)))
        return outputs, [next(changes) if is_float(a) else zero_tangent(a) for a in outputs]

    function = jax.custom_jvp(plain)
    function.defjvp(rule, symbolic_zeros=True)
    return function


def _change_without_closures(function: Callable[..., Array], inputs: Any, tangents: Any) -> Array:
    """The change of `function`, if these tangents reach no rule whose closure has gone."""
    try:
        gone = closes_over_tracer(jax.make_jaxpr(partial(jvp_along, function))(inputs, tangents))
    except jax.errors.UnexpectedTracerError:
        gone = True
    if gone:
        raise TypeError(
            "a custom derivative rule closes over a traced value, and so serves only for x. "
            "Make that value an argument of the function that has the rule."
        )
    return jvp_along(function, inputs, tangents)[1]
