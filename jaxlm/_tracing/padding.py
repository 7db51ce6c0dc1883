"""A function of some points, as the same function of more. The last point is repeated.

Every axis as long as the data is taken to run over the points. If no operation moves anything
along such an axis, each point's value depends on that point alone, whatever the axis really means.
The first point, the least and the greatest are the same with repeats, so those may be taken too.
The trace is replayed and the function isn't called again, so `len(x)` keeps its value.
"""

import math
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .changes import is_float, jvp_along, moves, nonzero_tangents
from .functions import CACHE_SIZE, Code, Function, trace
from .jaxprs import Equation, bind, bodies, callee, input_types, output_types, rebuilt, replay
from .primitives import ANNOTATIONS, ELEMENTWISE, is_jaxs

# Operations that treat entries apart, except along the axes that this parameter names.
_ALONG = {
    **dict.fromkeys("argmax argmin reduce_prod reduce_sum".split(), "axes"),
    **dict.fromkeys("cumlogsumexp cummax cummin cumprod cumsum split unstack".split(), "axis"),
    **dict.fromkeys(("concatenate", "sort"), "dimension"),
    "rev": "dimensions",
}
_UNMOVED_BY_REPEATS = {"reduce_and", "reduce_max", "reduce_min", "reduce_or"}
_APART = ELEMENTWISE | ANNOTATIONS | {"squeeze", "stack", "transpose"}


class _MixesPoints(Exception):
    pass


def padded(function: Function, length: int, size: int, masked: bool = True) -> Function | None:
    """None, unless the trace proves it right. If `masked`, the added points give zero."""
    if (found := _padded_code(function.code, _Padding(length, size), masked)) is None:
        return None
    code, constants = found
    data = list(map(_Padding(length, size).array, function.data))
    return Function([*constants, *data, np.arange(size) < length], code)


def pad_alike(functions: dict[int, Function]) -> bool:
    """Whether the traces of a function at several lengths are one program, once padded."""
    size = 2 * max(functions)
    first, *others = (padded(function, n, size, False) for n, function in functions.items())
    if first is None or not all(other and other.code is first.code for other in others):
        return False
    return all(all(map(np.array_equal, first.data[:-1], f.data[:-1])) for f in others if f)


def is_resized(function: Function, length: int, other: Function, size: int) -> bool:
    """Whether two traces differ only in a length, which must be no other number in the first."""

    def text(function: Function) -> str:
        types = input_types(function.code.jaxpr)
        jaxpr = jax.make_jaxpr(lambda *inputs: replay(function.code.jaxpr, inputs))(*types)
        return "".join(str(jaxpr).split())

    values = [[np.unique(array).tobytes() for array in f.data] for f in (function, other)]
    return values[0] == values[1] and text(function).replace(str(length), str(size)) == text(other)


@dataclass(frozen=True)
class _Padding:
    length: int
    size: int

    def axis(self, shape: tuple[int, ...]) -> int | None:
        if shape.count(self.length) > 1:
            raise _MixesPoints
        return shape.index(self.length) if self.length in shape else None

    def shape(self, shape: Any) -> tuple[int, ...]:
        return tuple(self.size if n == self.length else n for n in shape)

    def array(self, value: Any, *_: Any) -> Any:
        if (axis := self.axis(np.shape(value))) is None:
            return value
        return np.asarray(value).take(np.arange(self.size), axis, mode="clip")

    def run(self, jaxpr: Any, inputs: Any) -> list[Any]:
        return replay(jaxpr, inputs, self._apply, self.array)

    def _apply(self, eqn: Equation, inputs: list[Any]) -> list[Any]:
        name, params = eqn.primitive.name, eqn.params
        shapes = [[aval.shape for aval in types(eqn)] for types in (input_types, output_types)]
        before, after = ([self.axis(shape) for shape in side] for side in shapes)
        if eqn.effects:
            raise _MixesPoints
        if all(axis is None for axis in (*before, *after)):
            return bind(eqn, inputs)
        if not is_jaxs(eqn.primitive):
            raise _MixesPoints
        if name in ("jit", "remat2"):
            return self.run(params["jaxpr"], inputs)
        has_slopes = any(map(is_float, output_types(eqn)))
        if not has_slopes and (call := callee(eqn, inputs)):  # such as the search in `interp`
            return self.run(*call)
        if name == "custom_jvp_call":
            return self._with_rule(eqn, inputs)
        if bodies(eqn) and params.get("length") != self.length:
            return rebuilt(eqn, inputs, self.run)
        if name == "broadcast_in_dim":
            return bind(eqn, inputs, shape=self.shape(params["shape"]))
        takes_first = name == "slice" and self._takes_first(eqn, before[0])
        if name in _APART or name in _UNMOVED_BY_REPEATS or takes_first:
            return bind(eqn, inputs)
        if None in after or all(axis is None for axis in before):
            raise _MixesPoints
        if name in _ALONG and not {*before} & {*np.ravel(params[_ALONG[name]])}:
            return bind(eqn, inputs)
        if name == "bitcast_convert_type":
            return bind(eqn, inputs)
        if name == "gather" and before[0] is None and before[1] != len(shapes[0][1]) - 1:
            return bind(eqn, inputs)  # Each point looks up its own entries in a table.
        if name == "dot_general":
            contracted = zip(before, params["dimension_numbers"][0], strict=True)
            if not any(axis in axes for axis, axes in contracted):
                return bind(eqn, inputs)
        if name == "slice" and before == after:
            limits = [*params["limit_indices"]]
            limits[before[0] or 0] = self.size
            return bind(eqn, inputs, limit_indices=tuple(limits))
        if name == "reshape" and params["dimensions"] is None:
            (old,), (new,) = shapes
            if math.prod(old[: before[0]]) == math.prod(new[: after[0]]):
                return bind(eqn, inputs, new_sizes=self.shape(new))
        raise _MixesPoints

    def _takes_first(self, eqn: Equation, axis: int | None) -> bool:
        return axis is not None and eqn.params["limit_indices"][axis] == 1 < self.length

    def _with_rule(self, eqn: Equation, inputs: list[Any]) -> list[Any]:
        """A derivative rule is traced for the true length, and padded like the rest."""
        function = jax.custom_jvp(lambda *inputs: self.run(eqn.params["call_jaxpr"], inputs))

        @partial(function.defjvp, symbolic_zeros=True)
        def _(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
            types, moved = input_types(eqn), nonzero_tangents(tangents)
            changes = [aval if moves(t) else None for aval, t in zip(types, moved, strict=True)]
            rule = jax.make_jaxpr(partial(jvp_along, lambda *xs: bind(eqn, xs)))(types, changes)
            results = self.run(rule, [*primals, *jax.tree.leaves(moved)])
            return results[: len(eqn.outvars)], results[len(eqn.outvars) :]

        return function(*inputs)


@lru_cache(maxsize=CACHE_SIZE)
def _padded_code(code: Code, padding: _Padding, masked: bool) -> tuple[Code, list[Any]] | None:
    def longer(x: Any, data: list[Any], is_real: Any) -> Any:
        (output,) = padding.run(code.jaxpr, [*data, x])
        if not masked:
            return output
        kept = jnp.expand_dims(is_real, range(1, output.ndim))
        return jnp.where(kept, output, jnp.zeros((), output.dtype))

    def blank(aval: Any) -> Any:
        padding.axis(aval.shape)
        return np.zeros(padding.shape(aval.shape), aval.dtype)

    if masked and padding.length in code.input.leaves[0][0]:
        return None
    try:
        *data, x = map(blank, input_types(code.jaxpr))
        function = trace("fn", longer, x, (data, np.ones(padding.size, bool)), lifts=False)
        if "custom_jvp_call" in code.primitives:  # A rule is read only when it is used.
            jax.eval_shape(lambda x: jax.jvp(function, (x,), (x,)), x)
    except Exception:  # Whatever goes wrong here, the function itself still serves.
        return None
    return function.code, function.data[: -len(data) - 1]
