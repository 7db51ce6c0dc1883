"""Control flow over pytrees that also type-checks inside `shard_map`.

There, each value's type names the mesh axes along which it varies, and the carry of a loop or
the two sides of a branch must agree. `like` is a value that varies along every axis in play.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def varying_axes(tree: Any) -> frozenset[Any]:
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array)]
    return frozenset().union(*(jax.typeof(a).manual_axis_type.varying for a in arrays))


def vary(tree: T, like: Any) -> T:
    """Let every leaf vary along the mesh axes that `like` varies along."""
    axes = varying_axes(like)

    def cast(leaf: Any) -> Any:
        missing = tuple(axes - varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def while_loop(going: Callable[[T], Any], body: Callable[[T], T], start: T, like: Any) -> T:
    return lax.while_loop(going, lambda carry: vary(body(carry), like), vary(start, like))


def rarely(needed: Array, compute: Callable[[], T], otherwise: T, like: Any) -> T:
    """`compute()` if it is needed. A block of lanes skips it unless one of them needs it."""
    return lax.cond(needed, lambda: vary(compute(), like), lambda: vary(otherwise, like))


def select(condition: Any, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def zeros_like(tree: T) -> T:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), tree)
