"""The table of operations that need no control flow, by the names of their primitives."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

from ...._tracing.control import BASIS
from ...graph import Op
from ..code.arrays import Array, filled, iota
from ..code.axes import FIXED
from ..code.emitter import Emitter
from . import contraction, indexing, layout, linalg, pointwise

# A rule gets the emitter, the operation and its inputs, and returns its output or a list of them.
Rule = Callable[..., Any]


def _slice(_: Emitter, op: Op, source: Array) -> Array:
    starts, steps = op.params["start_indices"], op.params["strides"]
    return layout.strided(source, op.outputs[0].shape, starts, steps or [1] * len(starts))


def _reverse(_: Emitter, op: Op, source: Array) -> Array:
    flipped = [axis in op.params["dimensions"] for axis in range(len(source.shape))]
    starts = [(n - 1) * flag for n, flag in zip(source.shape, flipped, strict=True)]
    return layout.strided(source, source.shape, starts, [1 - 2 * flag for flag in flipped])


def _split(_: Emitter, op: Op, source: Array) -> list[Array]:
    axes, along = range(len(source.shape)), op.params["axis"]
    starts = itertools.accumulate(map(int, op.params["sizes"]), initial=0)
    return [
        layout.strided(source, node.shape, [start * (a == along) for a in axes], [1] * len(axes))
        for node, start in zip(op.outputs, starts, strict=False)
    ]


def _reshape(_: Emitter, op: Op, source: Array) -> Array:
    if op.name == "reshape" and op.params["dimensions"] is not None:
        source = layout.transpose(source, op.params["dimensions"])
    return layout.reshape(source, op.outputs[0].shape)


def _pad(_: Emitter, op: Op, source: Array, filler: Array) -> Array:
    if not source.size:
        return layout.broadcast(filler, op.outputs[0].shape, ())
    widths = [list(map(int, width)) for width in op.params["padding_config"]]
    return layout.pad(source, filler, op.outputs[0].shape, widths)


def _dot(_: Emitter, op: Op, *pair: Array) -> Array:
    if linalg.is_blocked(op, pair):
        return linalg.blocked_product(op, pair)
    return contraction.dot(pair, op.params["dimension_numbers"], op.outputs[0])


def _basis(emitter: Emitter, op: Op, identity: Array) -> Array:
    dtype = identity.dtype

    def entry(index: Sequence[int]) -> Any:
        return emitter.constant(1, dtype) if index[0] == index[1] else emitter.absent(dtype)

    array = Array(emitter, identity.shape, dtype, [FIXED, FIXED], entry)
    array.is_tangent = True
    return array.evaluated()


def unrounded(_: Emitter, op: Op, *inputs: Array) -> list[Array]:
    """The rule for a product that only one sum sees."""
    return pointwise.apply(op, inputs, rounds=False)


def zeros(emitter: Emitter, op: Op, *_: Array) -> list[Array]:
    return [filled(emitter, node.shape, emitter.constant(0, node.dtype)) for node in op.outputs]


RULES: dict[str, Rule] = {
    **dict.fromkeys(pointwise.NAMES, lambda _, op, *inputs: pointwise.apply(op, inputs)),
    **dict.fromkeys(
        contraction.REDUCTIONS,
        lambda _, op, source: contraction.reduce(op.name, source, op.params["axes"], op.outputs[0]),
    ),
    **dict.fromkeys(["gather", "dynamic_slice"], lambda _, op, *inputs: indexing.read(op, inputs)),
    **dict.fromkeys(["reshape", "squeeze"], _reshape),
    **dict.fromkeys(["empty", "empty2"], zeros),
    "dot_general": _dot,
    "transpose": lambda _, op, source: layout.transpose(source, op.params["permutation"]),
    "concatenate": lambda _, op, *pieces: layout.concatenate(pieces, op.params["dimension"]),
    "stack": lambda _, op, *pieces: layout.stack(pieces, op.params["axis"]),
    "unstack": lambda _, op, x: [
        layout.row(x, i, op.params["axis"]) for i in range(len(op.outputs))
    ],
    "iota": lambda emitter, op: iota(
        emitter, op.outputs[0].shape, op.outputs[0].dtype, op.params["dimension"]
    ),
    "optimization_barrier": lambda _, op, *inputs: list(inputs),
    "broadcast_in_dim": lambda _, op, source: layout.broadcast(
        source, op.outputs[0].shape, op.params["broadcast_dimensions"]
    ),
    "slice": _slice,
    "rev": _reverse,
    "split": _split,
    "pad": _pad,
    BASIS: _basis,
}
