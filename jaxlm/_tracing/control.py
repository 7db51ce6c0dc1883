"""The little that the mathematics needs beyond `jax.numpy` and `jax.lax`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

T = TypeVar("T")
BASIS = "jaxlm.basis"


def rarely(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if it is needed. A batch skips it while none of its members needs it."""
    return lax.cond(needed, compute, lambda: otherwise)


def basis(size: int, dtype: Any) -> Array:
    """The identity, as tangents. Its zeros mean "no dependence", so their terms may be dropped."""
    if size > 64:  # A large constant would only bloat the program.
        return jnp.eye(size, dtype=dtype)
    return checkpoint_name(jnp.asarray(np.eye(size, dtype=dtype)), BASIS)


def select(condition: Any, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: lax.select(condition, a, b), if_true, if_false)


def zeros_like(tree: T) -> T:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), tree)
