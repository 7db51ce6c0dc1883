"""A user's function, traced once and split into its code and its data.

The code is static and compares by identity. The data are the arguments and whatever the function
closes over, so `jit`, `vmap` and the derivative rule see closed-over tracers as ordinary inputs.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Number
from threading import Lock
from typing import Any

import jax
import jax.core
import numpy as np

from .jaxprs import Rule, equations, opened, replay, retraced
from .manual import axes_of, on_plain_types, varied
from .vectors import Layout

# Enough for every model in a program, few enough that throwaway closures are soon released.
_CACHE_SIZE = 128
_cache: dict[Any, tuple["Code", list[Any]]] = {}
_cache_lock = Lock()


@dataclass(frozen=True, eq=False)
class Code:
    jaxpr: Any  # of the data, then the leaves of x
    input: Layout
    output: Any  # a pytree of shapes and dtypes

    @cached_property
    def primitives(self) -> frozenset[str]:
        """The primitives that differentiation would meet."""
        return frozenset(e.primitive.name for e in equations(self.jaxpr, ["custom_jvp_call"]))

    def values(self, has_aux: bool = False) -> Layout:
        return Layout.of(self.output[0] if has_aux else self.output)

    def rewritten(self, rule: Rule) -> tuple["Code", list[Any]]:
        """The code with `rule` in place of each equation, and the data that this adds in front."""
        jaxpr, constants = opened(retraced(self.jaxpr, rule))
        return replace(self, jaxpr=jaxpr), constants


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Function:
    """`x -> fn(x, *args)` as a pytree whose leaves are its data."""

    data: list[Any]
    code: Code = field(metadata={"static": True})

    def __call__(self, x: Any) -> Any:
        outputs = map(jax.numpy.asarray, replay(self.code.jaxpr, [*self.data, *jax.tree.leaves(x)]))
        return jax.tree.unflatten(jax.tree.structure(self.code.output), outputs)

    def at(self, vector: jax.Array) -> Any:
        """The function of a flat x."""
        return self(self.code.input.unravel(vector))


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
    # Inside `shard_map`, a loop in `fn` may mix x with anything that it closes over.
    x = varied(x, frozenset(jax.sharding.get_abstract_mesh().manual_axes))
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


def _trace(name: str, call: Callable[..., Any], data: Any, x: Any) -> tuple[Code, list[Any]]:
    try:
        closed, output = jax.make_jaxpr(call, return_shape=True)(data, x)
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
    jaxpr, constants = opened(closed)
    code = Code(jaxpr, Layout.of(x), output)
    if axes_of((constants, data, x)):
        code, added = code.rewritten(on_plain_types)
        constants = [*added, *constants]
    return code, constants
