"""Mapping a graph for one problem over a block of lanes.

This is `vmap` with two differences. The lane axis can stay last in every intermediate value, so
that XLA vectorises across small problems. And a branch runs only if a live lane takes it, where
`vmap` would always run every side. On an accelerator, where a test makes the device wait for the
host, that holds only for rare branches.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._tracing.jaxprs import bind
from ..._tracing.primitives import ELEMENTWISE
from ..graph import Graph, Node, Op, varying_inputs
from ..host import HOST_CALL
from ..variants import strong_zero_result
from .products import is_short_reduction, product_across_lanes, reduction_by_slices

# With the lanes last, these need no change to their parameters.
_LEADING_AXES = frozenset(
    """concatenate reduce_and reduce_max reduce_min reduce_or reduce_sum split squeeze stack
    unstack""".split()
)
# On an accelerator the host starts each pass of a loop. So in a usual step a scan is written out if
# it has few passes, or if it is no larger than a factorisation of 32 columns.
_FEW_PASSES, _MOST_PASSES, _MOST_OPERATIONS = 8, 32, 100
# So are this many passes of a short `while`, if none of its arrays is larger than that factor.
_USUAL_PASSES, _MOST_ENTRIES = 3, 32 * 32


@dataclass
class Laned:
    """A value that differs from lane to lane. Anything else is shared by all of them."""

    array: Array


def _is_laned(value: Any) -> bool:
    return isinstance(value, Laned)


def _raw(value: Any) -> Any:
    return value.array if _is_laned(value) else value


def _shares_a_stream(op: Op) -> bool:
    """Whether `vmap` would draw the random bits of every lane from the key of the first."""
    is_rbg = op.name.startswith("random_") and "rbg" in str(op.inputs[0].dtype)
    return is_rbg or op.name == "rng_bit_generator"


def _with_lanes_last(name: str, params: Any, shape: tuple[int, ...]) -> dict[str, Any] | None:
    """The changes to its parameters by which an operation leaves a last axis alone."""
    last, lanes = len(shape) - 1, shape[-1]
    if name == "reshape" and params["dimensions"] is None:
        return {"new_sizes": shape, "sharding": None}
    if name == "broadcast_in_dim":
        kept = (*params["broadcast_dimensions"], last)
        return {"shape": shape, "broadcast_dimensions": kept, "sharding": None}
    if name == "slice":
        ends = {"start_indices": 0, "limit_indices": lanes, "strides": 1}
        return {key: (*params[key], end) for key, end in ends.items() if params[key] is not None}
    if name == "transpose":
        return {"permutation": (*params["permutation"], last)}
    if name == "pad":
        return {"padding_config": (*params["padding_config"], (0, 0, 0))}
    if name == "dynamic_slice" and last:
        return {"slice_sizes": shape}
    return {} if name == "rev" or (name == "dynamic_update_slice" and last) else None


def _calls_back_for_each(op: Op) -> bool:
    """Whether it is a print, or a callback that doesn't take a batch."""
    if op.name == "pure_callback":
        return op.params["vmap_method"] in (None, "sequential", "sequential_unrolled")
    return op.name in ("io_callback", HOST_CALL) or bool(op.eqn.effects and not op.outputs)


def _can_be_written_out(op: Op) -> bool:
    body = op.bodies[-1]
    if op.name == "scan":
        length, is_small = op.params["length"], len(list(body.walk())) <= _MOST_OPERATIONS
        return length <= (_MOST_PASSES if is_small else _FEW_PASSES)
    is_small = all(math.prod(node.shape) <= _MOST_ENTRIES for node in op.outputs)
    return op.params["is_short"] and is_small and all(inner.name != "while" for inner in body.ops)


@dataclass(frozen=True)
class Lanes:
    count: int
    axis: int  # -1 suits fused kernels, 0 suits matrix products and LAPACK
    on_cpu: bool = False
    # If this is a list, rare branches are skipped, and it collects the lanes that needed one.
    skipped: list[Array] | None = None

    def shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        return (*shape, self.count) if self.axis else (self.count, *shape)

    def spread(self, value: Any, shape: Sequence[int] | None = None) -> Array:
        """`value` with a lane axis. It can also be broadcast to `shape`."""
        array, laned = _raw(value), _is_laned(value)
        rank = jnp.ndim(array) - laned
        if shape is None:
            shape = jnp.shape(array)[laned * (1 + self.axis) :][:rank]
        full, first = self.shape(shape), 1 + self.axis
        kept = {*range(first, first + rank), *[self.axis % len(full)] * laned}
        return lax.broadcast_in_dim(array, full, sorted(kept))

    def where(self, mask: Array, if_true: Any, if_false: Any) -> Laned:
        if_true, if_false = self.spread(if_true), self.spread(if_false)
        mask = lax.broadcast_in_dim(mask, if_true.shape, (self.axis % if_true.ndim,))
        return Laned(lax.select(mask, if_true, if_false))

    def run(self, graph: Graph, inputs: Sequence[Any], live: Any) -> list[Any]:
        """Run `graph` in every lane. `live` marks those whose results matter."""
        values = dict(zip(graph.inputs, inputs, strict=True))

        def read(node: Node) -> Any:
            return values[node] if node.value is None else node.value

        control = {"cond": self._branch, "while": self._loop, "scan": self._scan}
        for op in graph.ops:
            rule = control[op.name] if op.bodies else self._apply
            outputs = rule(op, list(map(read, op.inputs)), live)
            values.update(zip(op.outputs, outputs, strict=True))
        return list(map(read, graph.outputs))

    def _apply(self, op: Op, inputs: list[Any], live: Any) -> list[Any]:
        if op.name in ("strong_zero_mul", "strong_zero_div"):
            laned = any(map(_is_laned, inputs))
            a, b = [self.spread(value, op.outputs[0].shape) if laned else value for value in inputs]
            return _wrap([strong_zero_result(op.name, a, b, *bind(op.eqn, [a, b]))], [laned])
        if _calls_back_for_each(op) and any(map(_is_laned, (live, *inputs))):
            return self._one_at_a_time(op, inputs, live)
        if not any(map(_is_laned, inputs)):
            return bind(op.eqn, inputs)
        return list(map(Laned, self._together(op, inputs)))

    def _together(self, op: Op, inputs: list[Any]) -> Sequence[Array]:
        name, params, shape = "" if op.obstacle else op.name, op.params, op.outputs[0].shape
        if name in ELEMENTWISE:  # `vmap` would move the lanes to the front to mix in a scalar.
            return bind(op.eqn, [self.spread(value, shape) for value in inputs])
        if self.axis and is_short_reduction(op):
            return [reduction_by_slices(op, inputs[0].array)]
        if self.axis and name in _LEADING_AXES:
            return bind(op.eqn, [self.spread(value) for value in inputs])
        changes = _with_lanes_last(name, params, self.shape(shape))
        count = 2 if name == "dynamic_update_slice" else 1  # The other inputs are scalars.
        if self.axis and changes is not None and not any(map(_is_laned, inputs[count:])):
            rest = inputs[count:]
            rest += [op.inputs[-1].dtype.type(0)] if name.startswith("dynamic") else []
            return bind(op.eqn, [*map(self.spread, inputs[:count]), *rest], **changes)
        if self.axis and name == "dot_general" and all(map(_is_laned, inputs)):
            return [product_across_lanes(op, inputs[0].array, inputs[1].array, self.on_cpu)]
        if _shares_a_stream(op):
            rows = [jnp.moveaxis(self.spread(value), self.axis, 0) for value in inputs]
            return [jnp.moveaxis(a, 0, self.axis) for a in lax.map(partial(bind, op.eqn), rows)]
        if name == "bitcast_convert_type":  # JAX's rule needs the last axis for a change of width.
            (array,) = bind(op.eqn, [jnp.moveaxis(inputs[0].array, self.axis, 0)])
            return [jnp.moveaxis(array, 0, self.axis)]
        # A rule from outside JAX's core, such as BCOO's, may know only a leading batch axis.
        axis = 0 if op.obstacle else self.axis
        axes = [axis if _is_laned(value) else None for value in inputs]
        arrays = [jnp.moveaxis(v.array, self.axis, axis) if _is_laned(v) else v for v in inputs]
        return jax.vmap(lambda *xs: bind(op.eqn, xs), axes, self.axis)(*arrays)

    def _one_at_a_time(self, op: Op, inputs: list[Any], live: Any) -> list[Any]:
        """Only live lanes may call back. The others could print, or raise an error, for nothing."""

        def call(wanted: Array, inputs: list[Any]) -> list[Array]:
            blanks = [jnp.zeros(node.shape, node.dtype) for node in op.outputs]
            return lax.cond(wanted, lambda: bind(op.eqn, inputs), lambda: blanks)

        if op.outputs and not any(map(_is_laned, inputs)):
            return call(jnp.any(_raw(live)), inputs)

        def visit(lane: Array) -> list[Array]:
            def pick(value: Any) -> Any:
                return jnp.take(value.array, lane, self.axis) if _is_laned(value) else value

            return call(pick(live), list(map(pick, inputs)))

        rows = lax.map(visit, jnp.arange(self.count, dtype=jnp.int32))
        return [Laned(jnp.moveaxis(row, 0, self.axis)) for row in rows]

    def _branch(self, op: Op, inputs: list[Any], live: Any) -> list[Any]:
        index, *operands = inputs
        if op.inputs[0].value is not None:
            return self.run(op.bodies[int(index)], operands, live)
        if not _is_laned(index):
            marks = [any(map(_is_laned, operands))] * len(op.outputs)

            def branch(body: Graph) -> list[Any]:
                return self._unwrap(self._nested.run(body, operands, live), marks)

            return _wrap(lax.switch(index, [partial(branch, b) for b in op.bodies]), marks)

        def mixed(body: Graph, taken: Array, others: list[Array]) -> list[Array]:
            pairs = zip(self.run(body, operands, Laned(taken)), others, strict=True)
            return [self.where(taken, new, Laned(old)).array for new, old in pairs]

        # The first branch is the usual one, and always runs.
        index, live = index.array, _raw(live)
        outputs = self.run(op.bodies[0], operands, Laned(live & (index == 0)))
        outputs = list(map(self.spread, outputs))
        for number, body in enumerate(op.bodies[1:], 1):
            taken = live & (index == number)
            if not self.on_cpu and op.bodies[0].ops and not op.eqn.effects:
                outputs = mixed(body, taken, outputs)
            elif self.skipped is not None:
                self.skipped.append(taken)
            else:
                outputs = lax.cond(taken.any(), partial(mixed, body, taken), list, outputs)
        return list(map(Laned, outputs))

    def _loop(self, op: Op, inputs: list[Any], live: Any) -> list[Any]:
        (test, body), carry = op.bodies, op.params["carry"]
        constants = inputs[: carry.start]
        marks = varying_inputs(op, list(map(_is_laned, inputs)))[carry]

        def going(values: list[Any]) -> Any:
            (answer,) = self._nested.run(test, [*constants, *_wrap(values, marks)], live)
            return Laned(answer.array & _raw(live)) if _is_laned(answer) else answer

        def advance(lanes: Lanes, values: list[Any]) -> list[Any]:
            mask, old = going(values), _wrap(values, marks)
            new = lanes.run(body, [*constants, *old], mask if _is_laned(mask) else live)
            if _is_laned(mask):
                new = list(map(partial(self.where, mask.array), new, old))
            return self._unwrap(new, marks)

        values = self._unwrap(inputs[carry], marks)
        if self.skipped is not None and all(marks) and _can_be_written_out(op):
            for _ in range(_USUAL_PASSES):
                values = advance(self, values)
            self.skipped.append(going(values).array)  # A lane that needs more takes a whole step.
        else:
            passes = partial(advance, self._nested)
            values = lax.while_loop(lambda v: jnp.any(_raw(going(v))), passes, values)
        return _wrap(values, marks)

    def _scan(self, op: Op, inputs: list[Any], live: Any) -> list[Any]:
        carry, params = op.params["carry"], op.params
        marks = varying_inputs(op, list(map(_is_laned, inputs)))
        stacked: list[bool] = []

        def lead(value: Any) -> Any:
            """Trade the places of the lanes and the scanned axis, if the lanes come first."""
            return value.array.swapaxes(0, 1) if _is_laned(value) and not self.axis else _raw(value)

        def advance(values: list[Any], rows: list[Any]) -> Any:
            arguments = _wrap([*map(_raw, inputs[: carry.start]), *values, *rows], marks)
            new = self._nested.run(op.bodies[0], arguments, live)
            new, rows = new[: len(values)], new[len(values) :]
            stacked[:] = map(_is_laned, rows)
            return self._unwrap(new, marks[carry]), list(map(_raw, rows))

        start, rows = self._unwrap(inputs[carry], marks[carry]), [*map(lead, inputs[carry.stop :])]
        unroll = (self.skipped is not None and _can_be_written_out(op)) or params["unroll"]
        values, rows = lax.scan(advance, start, rows, params["length"], params["reverse"], unroll)
        return _wrap([*values, *map(lead, _wrap(rows, stacked))], [*marks[carry], *stacked])

    @property
    def _nested(self) -> "Lanes":
        """For the body of a loop or a branch, from which no mask can be collected."""
        return replace(self, skipped=None)

    def _unwrap(self, values: Sequence[Any], marks: Sequence[bool]) -> list[Array]:
        pairs = zip(values, marks, strict=True)
        return [self.spread(value) if mark else jnp.asarray(value) for value, mark in pairs]


def _wrap(arrays: Sequence[Any], marks: Sequence[bool]) -> list[Any]:
    return [Laned(a) if mark else a for a, mark in zip(arrays, marks, strict=True)]
