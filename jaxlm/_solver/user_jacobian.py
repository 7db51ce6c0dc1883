"""A Jacobian that the user supplies."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._tracing.functions import Function
from .._tracing.vectors import Layout


def check_jacobian(jac: Function, values: Layout) -> None:
    """Accept one matrix for the flat problem, or the blocks that `jax.jacobian` would return."""
    unknowns = jac.code.input
    found = [leaf.shape for leaf in jax.tree.leaves(jac.code.output)]
    blocks = [(*out, *into) for out, _ in values.leaves for into, _ in unknowns.leaves]
    flat = (values.size, unknowns.size)
    is_complex = any(dtype.kind == "c" for _, dtype in (*unknowns.leaves, *values.leaves))
    by_entry = [()] * math.prod(flat)
    if found != [flat] and (is_complex or found not in (blocks, by_entry)):
        note = ", counting a complex array as its real part, then its imaginary part" * is_complex
        raise ValueError(
            f"`jac` returned shape {', '.join(map(str, found)) or None}, but it must return "
            f"{flat}: a row for each residual and a column for each unknown{note}. "
            "Leave `jac` out to have it derived."
        )


def _as_matrix(output: Any, unknowns: Layout, values: Layout) -> Array:
    blocks = jax.tree.leaves(output)
    if len(blocks) in (1, values.size * unknowns.size):
        return jnp.stack([b.reshape(-1) for b in blocks]).reshape(values.size, unknowns.size)
    supply = iter(blocks)
    rows, columns = ([math.prod(s) for s, _ in layout.leaves] for layout in (values, unknowns))
    return jnp.block([[next(supply).reshape(m, n) for n in columns] for m in rows])


def with_jacobian(flat: Callable, fn: Function, jac: Function, x: Array, values: Layout) -> Array:
    """`flat(fn, x)`, whose derivative with respect to x comes from `jac`."""

    @jax.custom_jvp
    def value(functions: tuple[Function, Function], x: Array) -> Array:
        return flat(functions[0], x)

    @value.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        (_, jac), x = primals
        matrix = _as_matrix(jac.at(x), jac.code.input, values).astype(x.dtype)
        return value(*primals), matrix @ tangents[1]

    return value((fn, jac), x)
