"""The little that the mathematics needs beyond `jax.numpy` and `jax.lax`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

T = TypeVar("T")
BASIS, STRONG_ZEROS, UNSATURATED = "jaxlm.basis", "jaxlm_strong_zeros", "jaxlm_unsaturated"
OMITTED, FEW_PASSES = "jaxlm.omitted", "jaxlm.few_passes"
_fast_path = ContextVar("fast_path", default=False)


def rarely(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if it is needed. A batch skips it while none of its members needs it."""
    if is_fast_path():
        return occasionally(needed, lambda: jax.tree.map(_omitted, otherwise), otherwise)
    return occasionally(needed, compute, otherwise)


def occasionally(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`rarely`, for what an ordinary solve may well need. It is never left out."""
    return lax.cond(needed, compute, lambda: otherwise)


def short_loop(going: Callable[[T], Array], advance: Callable[[T], T], start: T) -> T:
    """A `while_loop` that nearly always ends in a few passes, which a back end may write out."""
    return lax.while_loop(lambda carry: checkpoint_name(going(carry), FEW_PASSES), advance, start)


@contextmanager
def setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def fast_path() -> Iterator[None]:
    """Inside, what is `rarely` needed isn't traced. A back end gives up where it is needed."""
    # Each function of `jax.numpy` is jitted, which nearly doubles the time of a first trace.
    with setting(_fast_path, True), jax.disable_jit():
        yield


def is_fast_path() -> bool:
    return _fast_path.get()


def _omitted(value: Any) -> Array:
    return checkpoint_name(jnp.asarray(value), OMITTED)


def with_strong_zeros(function: Callable[..., T]) -> Callable[..., T]:
    """`function` and its derivatives, in which 0·∞, 0/0 and ∞/∞ are 0 when a back end runs them.

    The chain rule multiplies zero by infinity in many a smooth model, such as (t/τ)^β at t = 0.
    """
    return _named(STRONG_ZEROS, function)


def unsaturated(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, in which a back end lets no exponential underflow and no sigmoid go flat."""
    return _named(UNSATURATED, function)


def is_variant(name: Any) -> bool:
    """Whether a call of this name is one of those two."""
    return name in (STRONG_ZEROS, UNSATURATED)


def _named(name: str, function: Callable[..., T]) -> Callable[..., T]:
    def call(*args: Any) -> T:
        return function(*args)

    call.__name__ = call.__qualname__ = name
    return traced_once(call)


def traced_once(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit`, also where that is disabled."""
    jitted = jax.jit(function)

    @wraps(function)
    def call(*args: Any) -> T:
        with jax.disable_jit(False):
            return jitted(*args)

    return call


def formula(function: Callable[..., T]) -> Callable[..., T]:
    """`traced_once`, and sooner, for arithmetic with no loop and no code of the user's."""
    return traced_once(jax.disable_jit()(function))


def basis(size: int, dtype: Any) -> Array:
    """The identity, as tangents. Its zeros mean "no dependence", so their terms may be dropped."""
    if size > 64:  # A large constant would only bloat the program.
        return jnp.eye(size, dtype=dtype)
    return checkpoint_name(jnp.asarray(np.eye(size, dtype=dtype)), BASIS)


def invertible(size: Array) -> Array:
    """Something to divide by, near `size`, whose reciprocal is a normal number."""
    tiny = jnp.finfo(size.dtype).tiny
    return jnp.clip(size, tiny, 1 / tiny)


def select(condition: Any, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: lax.select(condition, a, b), if_true, if_false)
