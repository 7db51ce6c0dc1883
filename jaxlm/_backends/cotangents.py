"""The cotangent of a matrix that members share, without a copy of it for each member.

Each member's is a sum of outer products. The member returns their factors, and one matrix product
then sums over the batch.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._tracing.control import is_variant
from .._tracing.jaxprs import Equation, bind, output_types, replay

# A product is left as factors if it is this many times larger than they are.
_LEAST_SAVING = 4
_KEEP_ZERO = ("broadcast_in_dim", "convert_element_type", "pad", "reshape", "stage")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DeferredProduct:
    """A `dot_general` without batch axes, whose result is then transposed."""

    left: Array
    right: Array
    summed: Any = field(metadata={"static": True})
    order: tuple[int, ...] = field(metadata={"static": True})

    def total(self, mapped: Sequence[bool]) -> Array:
        """The factors have a leading axis for each level. Those that aren't `mapped` are summed."""
        count, kept = len(mapped), [level for level, has in enumerate(mapped) if has]
        others = [level for level in range(count) if level not in kept]
        left, right = ((*others, *(count + axis for axis in axes)) for axes in self.summed)
        result = lax.dot_general(self.left, self.right, ((left, right), (kept, kept)), "highest")
        return result.transpose(*range(len(kept)), *(len(kept) + axis for axis in self.order))


@dataclass
class _Known:
    """An array, and a simpler form of it."""

    array: Any
    products: list[DeferredProduct] | None = None  # that it is the sum of
    scalar: Any = None  # that it is filled with


def in_factors(function: Callable[..., Any], inputs: Sequence[Any], wanted: Sequence[bool]) -> Any:
    """The outputs of `function`. A `wanted` one is a list of products, where it can be."""
    outputs = replay(jax.make_jaxpr(function)(*inputs), inputs, _follow)
    pairs = zip(outputs, wanted, strict=True)
    return [(flag and getattr(a, "products", None)) or _plain(a) for a, flag in pairs]


def summed_over_batch(cotangent: Array | list[DeferredProduct], mapped: Sequence[bool]) -> Array:
    if not isinstance(cotangent, list):
        return jnp.sum(cotangent, [level for level, has in enumerate(mapped) if not has])
    first, *rest = (product.total(mapped) for product in cotangent)
    return sum(rest, first)


def _plain(value: Any) -> Any:
    return value.array if isinstance(value, _Known) else value


def _is_zero(value: Any) -> bool:
    if not np.size(_plain(value)):
        return True
    value = getattr(value, "scalar", value)
    return value is not None and not isinstance(value, jax.core.Tracer) and not np.any(value)


def _follow(eqn: Equation, inputs: list[Any]) -> Sequence[Any]:
    """Every array is computed too. A back end drops those that nothing reads."""
    name, params = eqn.primitive.name, eqn.params
    if name == "jit" and not is_variant(params["name"]):
        return replay(params["jaxpr"], inputs, _follow)
    arrays = list(map(_plain, inputs))
    outputs, products = bind(eqn, arrays), _products(eqn, inputs, arrays)
    if name in _KEEP_ZERO and all(map(_is_zero, inputs)):
        return [_Known(outputs[0], scalar=0)]
    if name == "broadcast_in_dim" and not np.ndim(arrays[0]):
        return [_Known(outputs[0], scalar=arrays[0])]
    return [_Known(outputs[0], products)] if products else outputs


def _products(eqn: Equation, inputs: list[Any], arrays: list[Any]) -> list[DeferredProduct] | None:
    name, params = eqn.primitive.name, eqn.params
    sums = [getattr(value, "products", None) for value in inputs]
    if name == "dot_general":
        (summed, (batch, _)), (result,) = params["dimension_numbers"], output_types(eqn)
        is_plain = not batch and all(array.dtype == result.dtype for array in arrays)
        if is_plain and result.size >= _LEAST_SAVING * sum(array.size for array in arrays):
            return [DeferredProduct(arrays[0], arrays[1], summed, tuple(range(result.ndim)))]
    if name == "transpose" and sums[0]:
        return [replace(p, order=tuple(p.order[a] for a in params["permutation"])) for p in sums[0]]
    if name == "add_any" and all(own or _is_zero(a) for own, a in zip(sums, inputs, strict=True)):
        return [product for own in sums for product in own or ()]
    if name == "select_n" and len(inputs) == 3 and sums[2] and _is_zero(inputs[1]):
        flag = getattr(inputs[0], "scalar", inputs[0])
        if flag is not None and not np.ndim(flag):
            return [jax.tree.map(lambda a: jnp.where(flag, a, 0), product) for product in sums[2]]
    return None
