"""A user's function, traced at every call and split into its code and its data.

Equal traces share one `Code`, and so one compilation. The data are the arguments and whatever the
function closes over, so `jit`, `vmap` and the derivative rule see those as ordinary inputs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from numbers import Number
from typing import Any

import jax
import jax.core
import numpy as np

from . import jaxprs
from .closures import with_derivatives
from .control import setting
from .digests import digest
from .fingerprints import RuleClosesOverTracer, fingerprint
from .indices import index_fault
from .internals import is_eager
from .jaxprs import Rule, differentiated_primitives, opened, replay, retraced
from .manual import axes_of, on_plain_types, varied
from .numbers import Numbers
from .quotients import with_quotients
from .vectors import Layout

# Enough for every model in a program, and far below the system's limit on memory maps.
CACHE_SIZE = 128
# Whether the trace that is under way takes its numbers as data. Those inside it then do too.
_lifting_numbers = ContextVar("lifting_numbers", default=False)


def slots(count: int) -> Callable[..., list[Any]]:
    """A function from a key to a list, which is empty at first. The latest few lists are kept."""
    return lru_cache(maxsize=count)(lambda *key: [])


@dataclass(frozen=True, eq=False)
class Code:
    jaxpr: Any  # of the data, then the leaves of x
    input: Layout
    output: Any  # a pytree of shapes and dtypes
    key: Hashable  # equal for equal code
    x64: bool  # as JAX had it, and as the function's derivative rules expect it

    @cached_property
    def digest(self) -> str | None:
        return digest(self.key)

    @cached_property
    def primitives(self) -> frozenset[str]:
        """The primitives that differentiation would meet."""
        return frozenset(differentiated_primitives(self.jaxpr))

    @cached_property
    def index_fault(self) -> str | None:
        return index_fault(self.jaxpr)

    def values(self, has_aux: bool = False) -> Layout:
        return Layout.of(self.output[0] if has_aux else self.output)

    def rewritten(self, rule: Rule) -> tuple["Code", list[Any]]:
        """The code with `rule` in place of each equation, and the data that this adds in front."""
        jaxpr, constants = opened(retraced(self.jaxpr, rule))
        return replace(self, jaxpr=jaxpr, key=(self.key, rule)), constants


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Function:
    """`x -> fn(x, *args)` as a pytree whose leaves are its data."""

    data: list[Any]
    code: Code = field(metadata={"static": True})

    def __call__(self, x: Any) -> Any:
        with jax.enable_x64(self.code.x64):
            outputs = replay(self.code.jaxpr, [*self.data, *jax.tree.leaves(x)], with_quotients)
            outputs = list(map(jax.numpy.asarray, outputs))
        return jax.tree.unflatten(jax.tree.structure(self.code.output), outputs)

    def at(self, vector: jax.Array) -> Any:
        """The function of a flat x."""
        return self(self.code.input.unravel(vector))


class Repeatable(ABC):
    """A function of ours that may know itself to be the same as an earlier one."""

    @abstractmethod
    def state(self) -> Hashable | None:
        """All that its trace depends on, besides the types of its arguments. None if unknown."""


def is_data(leaf: Any) -> bool:
    """Arrays and numbers are traced. Python's booleans stay static, so that `if flag:` works."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, jax.Array | Number) and not isinstance(leaf, bool)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staged() -> bool:
    """Whether this is inside `jit`, or anything else that records a program."""
    return not is_eager() and is_traced(jax.device_put(np.int32(0)))


def trace(
    name: str, fn: Any, x: Any, args: Any = (), differentiated: bool = True, lifts: bool = True
) -> Function:
    """Trace `fn(x, *args)` as it is now. If it `lifts` its numbers, they may become data."""
    if not callable(fn):
        raise TypeError(f"`{name}` must be a function, got {type(fn).__name__}.")
    mesh = jax.sharding.get_abstract_mesh()
    # Inside `shard_map`, a loop in `fn` may mix x with anything that it closes over.
    x = varied(x, frozenset(mesh.manual_axes))
    # Under `jit` the caller compiles anyway, and constants make a faster kernel.
    lifts = lifts and mesh.empty and (_lifting_numbers.get() or not is_staged())
    # Accelerators round matrix products to three digits by default, which no solve survives.
    precision = getattr(jax.config, "jax_default_matmul_precision", None) or "highest"
    with setting(_lifting_numbers, lifts), jax.default_matmul_precision(precision):
        if isinstance(fn, Repeatable) and lifts and is_eager():
            return _repeated(name, fn, x, args, differentiated)
        return _trace(name, fn, x, args, lifts, differentiated)


_earlier = slots(CACHE_SIZE)  # traces, without their arguments
_equal_traces = slots(CACHE_SIZE)  # the first of them, with its fingerprint, and their one `Code`
_RULES = frozenset(("custom_jvp_call", "custom_vjp_call"))


def _repeated(name: str, fn: Repeatable, x: Any, args: Any, differentiated: bool) -> Function:
    """Tracing even a short function takes longer than a small solve."""
    arrays, structure = jax.tree.flatten(args)
    if (state := fn.state()) is None or not all(type(a) is np.ndarray for a in arrays):
        return _trace(name, fn, x, args, True, differentiated)
    types = Layout.of((x, arrays))
    earlier = _earlier(state, structure, types, repr([*jax.config.values.values()]))
    if not earlier:
        function = _trace(name, fn, x, args, True, differentiated)
        own = function.data[: len(function.data) - len(arrays)]
        # The user's arrays may change in place.
        own = [a if isinstance(a, jax.Array) else np.array(a) for a in own]
        earlier.append(Function(own, function.code))
    return Function([*earlier[0].data, *arrays], earlier[0].code)


def _trace(name: str, fn: Any, x: Any, args: Any, lifts: bool, differentiated: bool) -> Function:
    call, arguments, (closed, output) = _first_trace(name, fn, x, args)
    jaxpr, constants = opened(closed)
    jaxpr, data = jaxprs.collectives_first(jaxpr, [*constants, *arguments])
    numbers = Numbers(jaxpr) if lifts else None
    try:
        key = fingerprint(jaxpr, numbers, differentiated)
    except RuleClosesOverTracer:
        forward = "custom_vjp_call" not in differentiated_primitives(jaxpr)
        ruled, key = with_derivatives(call, arguments, x, forward)
        jaxpr, constants = opened(jax.make_jaxpr(ruled)(arguments, x))
        data, numbers, differentiated = [*constants, *arguments], None, False
    layout, x64 = Layout.of(x), jax.config.read("jax_enable_x64")
    key = (key, layout, jax.tree.structure(output), x64)
    varies = bool(axes_of((data, x)))  # along the axes of a `shard_map`
    shared = _equal_traces(key, varies)
    if not shared or (differentiated and _rules_have_changed(*shared[0][:3])):
        shared[:] = [
            (jaxpr, numbers, key[0], *_code(Code(jaxpr, layout, output, key, x64), numbers, varies))
        ]
    code, added = shared[0][3:]
    return Function([*added, *(numbers.vectors if numbers else ()), *data], code)


def _rules_have_changed(jaxpr: Any, numbers: Numbers | None, known: Hashable) -> bool:
    """A derivative rule is Python code, which JAX runs anew. What it reads may have changed."""
    try:
        return (
            not _RULES.isdisjoint(differentiated_primitives(jaxpr))
            and fingerprint(jaxpr, numbers) != known
        )
    except RuleClosesOverTracer:
        return True


def _code(code: Code, numbers: Numbers | None, varies: bool) -> tuple[Code, list[Any]]:
    """The code that equal traces share, and the constants that go in front of their data."""
    if numbers and numbers.vectors:
        jaxpr, constants = opened(numbers.as_inputs(code.jaxpr))
        return replace(code, jaxpr=jaxpr), constants
    return code.rewritten(on_plain_types) if varies else (code, [])


def _first_trace(name: str, fn: Any, x: Any, args: Any) -> tuple[Callable[..., Any], Any, Any]:
    """`call(data, x)`, its data, and its jaxpr and shapes.

    Numbers are traced, like arrays, unless `fn` turns out to need their values.
    """
    leaves, structure = jax.tree.flatten((fn, args))

    def attempt(traced: list[bool]) -> tuple[Callable[..., Any], Any, Any]:
        pairs = list(zip(leaves, traced, strict=True))

        def call(data: list[Any], x: Any) -> Any:
            supply = iter(data)
            fn, args = structure.unflatten(next(supply) if flag else leaf for leaf, flag in pairs)
            return fn(x, *args)

        call.__name__ = call.__qualname__ = name
        data = [leaf for leaf, flag in pairs if flag]
        return call, data, jax.make_jaxpr(call, return_shape=True)(data, x)

    everything = list(map(is_data, leaves))
    arrays = [is_data(leaf) and not isinstance(leaf, Number) for leaf in leaves]
    if arrays != everything:
        try:
            return attempt(everything)
        except Exception:  # Libraries refuse a traced size or option in many ways.
            pass
    try:
        return attempt(arrays)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"`{name}` passed a traced value to NumPy or SciPy. Write it with jax.numpy "
            "(`jnp.exp` in place of `np.exp`), so that JAX can compile and differentiate it."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"`{name}` needs the concrete value of an unknown or of an array in `args` (in an "
            "`if`, a shape, `float` or the `math` module). Use jax.numpy and `jnp.where`, and "
            "close over numbers that must stay static."
        ) from error
