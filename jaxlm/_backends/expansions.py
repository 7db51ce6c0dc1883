"""Operations that a back end runs as simpler ones."""

from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp

from .._tracing.jaxprs import Equation, input_types, output_types, replay, while_inputs
from . import factorisations

_LARGEST_BY_ENTRIES = 8


def with_one_test(eqn: Equation) -> Any:
    """A `while` that `vmap` has given a test for each entry, as a loop with one test; or None."""
    params = eqn.params
    if eqn.primitive.name != "while" or not output_types(params["cond_jaxpr"])[0].ndim:
        return None

    def loop(*inputs: Any) -> list[Any]:
        of_test, of_body, start = while_inputs(eqn, inputs)

        def going(carry: list[Any]) -> Any:
            return replay(params["cond_jaxpr"], [*of_test, *carry])[0]

        def advance(carry: list[Any]) -> list[Any]:
            mask, new = going(carry), replay(params["body_jaxpr"], [*of_body, *carry])
            masks = [jax.lax.broadcast_in_dim(mask, old.shape, range(mask.ndim)) for old in carry]
            return list(map(jax.lax.select, masks, new, carry))

        return jax.lax.while_loop(lambda carry: jnp.any(going(carry)), advance, list(start))

    return jax.make_jaxpr(loop)(*input_types(eqn))


def expansion(eqn: Equation, largest: int, writes_out: bool = False) -> Any:
    """A closed jaxpr to run in place of a factorisation of up to `largest` columns, or None.

    With `writes_out`, the smallest have no loop.
    """
    name = eqn.primitive.name
    if name not in ("cholesky", "triangular_solve", "lu", "qr", "svd", "eigh"):
        return None
    types = tuple(jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in input_types(eqn))
    if not 0 < min(types[0].shape[-2:]) <= largest:
        return None
    by_entries = writes_out and types[0].shape[-1] <= _LARGEST_BY_ENTRIES
    x64 = jax.config.read("jax_enable_x64")
    return _traced(name, tuple(eqn.params.items()), types, by_entries, x64)


@lru_cache(maxsize=256)
def _traced(name: str, items: Any, types: Any, by_entries: bool, x64: bool) -> Any:
    function = _for_one_matrix(name, dict(items), types[0], by_entries)
    if function is None:
        return None
    for _ in types[0].shape[:-2]:
        function = jax.vmap(function)
    with jax.numpy_dtype_promotion("standard"):
        return jax.make_jaxpr(function)(*types)


def _for_one_matrix(name: str, params: Any, matrix: Any, by_entries: bool) -> Any:
    if name == "triangular_solve":
        return partial(factorisations.triangular_solve, by_entries=by_entries, **params)
    if name == "lu":
        return factorisations.lu
    if not jnp.issubdtype(matrix.dtype, jnp.floating):
        return None
    if name == "cholesky":
        return factorisations.cholesky_by_entries if by_entries else factorisations.cholesky
    if name == "qr":
        return partial(factorisations.qr, full_matrices=params["full_matrices"])
    if name == "eigh":
        return partial(factorisations.eigh, lower=params["lower"])
    if params["compute_uv"] and params["full_matrices"] and len(set(matrix.shape[-2:])) > 1:
        return None
    return partial(factorisations.svd, compute_uv=params["compute_uv"])
