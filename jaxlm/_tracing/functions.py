"""A user's function, traced once and split into its code and its data.

The code is static and compares by identity. The data are the arguments and whatever the function
closes over, so `jit`, `vmap` and the derivative rule see closed-over tracers as ordinary inputs.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Number
from threading import Lock
from typing import Any

import jax
import jax.core
import numpy as np

from .replay import equations, is_straight, opaque, replay

# Enough for every model in a program, few enough that throwaway closures are soon released.
_CACHE_SIZE = 128
_cache: dict[Any, tuple["Code", list[Any]]] = {}
_cache_lock = Lock()


@dataclass(frozen=True, eq=False)
class Code:
    jaxpr: Any
    constant_count: int
    output: Any  # a pytree of shapes and dtypes

    @cached_property
    def straight(self) -> bool:
        return is_straight(self.jaxpr)

    @cached_property
    def length(self) -> int:
        return sum(1 for _ in equations(self.jaxpr))

    @cached_property
    def primitives(self) -> frozenset[str]:
        """The primitives that differentiation would meet."""
        return frozenset(e.primitive.name for e in equations(self.jaxpr, skip="custom_jvp_call"))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Function:
    """`x -> fn(x, *args)` as a pytree whose leaves are its data."""

    data: list[Any]
    code: Code = field(metadata={"static": True})

    def __call__(self, x: Any) -> Any:
        code = self.code

        def run(data: list[Any], x: Any) -> list[Any]:
            inputs = [*data[code.constant_count :], *jax.tree.leaves(x)]
            return replay(code.jaxpr, data[: code.constant_count], inputs)

        outputs = (run if code.straight else opaque(run))(self.data, x)
        return jax.tree.unflatten(jax.tree.structure(code.output), map(jax.numpy.asarray, outputs))


def is_data(leaf: Any) -> bool:
    """Arrays and numbers are traced. Python's booleans stay static, so that `if flag:` works."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, jax.Array | Number) and not isinstance(leaf, bool)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def trace(name: str, fn: Any, x: Any, args: tuple[Any, ...] = ()) -> Function:
    """Trace `fn(x, *args)`, or reuse the trace of an earlier call with the same signature."""
    if not callable(fn):
        raise TypeError(f"`{name}` must be a function, got {type(fn).__name__}.")
    leaves, structure = jax.tree.flatten((fn, args))
    data = [leaf for leaf in leaves if is_data(leaf)]
    static = tuple(None if is_data(leaf) else leaf for leaf in leaves)
    inputs, input_structure = jax.tree.flatten((data, x))
    # Accelerators round matrix products to three digits by default, which no solve survives.
    precision = getattr(jax.config, "jax_default_matmul_precision", None) or "highest"
    settings = (jax.config.read("jax_enable_x64"), precision, jax.sharding.get_abstract_mesh())
    key: Any = (structure, static, input_structure, tuple(map(jax.typeof, inputs)), settings)
    try:
        found = _cache.get(key)
    except (TypeError, ValueError):  # An unhashable leaf may have changed: always trace again.
        found = key = None

    def call(data: list[Any], x: Any) -> Any:
        supply = iter(data)
        fn, args = structure.unflatten(next(supply) if leaf is None else leaf for leaf in static)
        return fn(x, *args)

    if found is None:
        call.__name__ = call.__qualname__ = name
        with jax.default_matmul_precision(precision):
            found = _trace(name, call, data, x)
    if key is not None and not is_traced(found[1]):
        with _cache_lock:
            _cache.pop(key, None)
            _cache[key] = found
            if len(_cache) > _CACHE_SIZE:
                del _cache[next(iter(_cache))]
    return Function([*found[1], *data], found[0])


def _trace(name: str, call: Callable[..., Any], *inputs: Any) -> tuple[Code, list[Any]]:
    try:
        closed, output = jax.make_jaxpr(call, return_shape=True)(*inputs)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"`{name}` passed a traced value to NumPy or SciPy. Write it with jax.numpy "
            "(`jnp.exp` in place of `np.exp`), so that JAX can compile and differentiate it."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"`{name}` needs the concrete value of an unknown or of a number in `args` (in an "
            "`if`, a shape, `float` or the `math` module). Use jax.numpy and `jnp.where`, and "
            "close over numbers that must stay static."
        ) from error
    jaxpr, constants = closed.jaxpr, list(closed.consts)
    # Detach the constants: they may be tracers, and the code outlives them in `jit`'s cache.
    jaxpr = jaxpr.replace(constvars=list(jaxpr.constvars))
    return Code(jaxpr, len(constants), output), constants
