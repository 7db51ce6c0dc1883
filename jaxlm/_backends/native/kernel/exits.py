"""Branches that a kernel can't run. A member that takes one leaves the kernel, and only that one.

Its last output says where it left: the number of the exit, counted from 1, and one integer.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import jax
import numpy as np

from ...._tracing.equinox import raises_error
from ...graph import Graph, Loop, Node, Op, flatten
from ...host import HOST_CALL, raise_error
from ...unsupported import Unsupported

EXIT = "exit"
_CODE = np.zeros(2, np.int32)


def with_exits(
    loop: Loop, obstacle: Callable[[Op], Unsupported | None]
) -> tuple[Loop, list[Op | None]]:
    """The loop without those branches, and for each exit any callback that raises its error.

    An obstacle that no branch avoids is raised.
    """
    errors: list[Op | None] = []

    def cleared(graph: Graph) -> Graph:
        return graph._replace(ops=[new for op in graph.ops for new in in_place_of(op)])

    def in_place_of(op: Op) -> list[Op]:
        if op.name == HOST_CALL:  # It also returns whether it failed, and the number of its error.
            failure = [Node((), _CODE.dtype), Node((), _CODE.dtype)]
            errors.append(_host_error())
            leave = Op(EXIT, {"branch": 1, "number": len(errors)}, failure, [], op.eqn)
            return [replace(op, outputs=[*op.outputs, *failure]), leave]
        if op.name != "cond" or not op.bodies:
            if found := obstacle(op):
                raise found
            return [replace(op, bodies=list(map(cleared, op.bodies))) if op.bodies else op]
        exits, bodies = [], {}
        for number, body in enumerate(op.bodies):
            inner = len(errors)
            try:
                bodies[number] = cleared(body)
            except Unsupported:
                del errors[inner:]
                if len(exits) == len(op.bodies) - 1:
                    raise
                error, argument = _error_in(body, op)
                errors.append(error)
                params = {"branch": number, "number": len(errors)}
                exits.append(Op(EXIT, params, [op.inputs[0], argument], [], op.eqn))
        if exits and len(bodies) == 1:
            return [*exits, *_inlined(op, *bodies.values())]
        blank = op.bodies[0]._replace(ops=[], outputs=list(map(_zeros, op.outputs)))
        return [*exits, replace(op, bodies=[bodies.get(i, blank) for i in range(len(op.bodies))])]

    graph = cleared(loop.graph)
    if not errors:
        return loop, []
    graph = graph._replace(outputs=[*graph.outputs, Node(_CODE.shape, _CODE.dtype, _CODE)])
    return loop._replace(graph=graph, lengths=[*loop.lengths, ()]), errors


def has_exit(op: Op) -> bool:
    return op.name == EXIT or any(has_exit(inner) for body in op.bodies for inner in body.ops)


def _error_in(body: Graph, cond: Op) -> tuple[Op | None, Node]:
    """A callback that is sure to raise, and the number of its message."""
    outside = dict(zip(body.inputs, cond.inputs[1:], strict=True))
    for op in body.ops:
        if raises_error(op.eqn) and (op.inputs[0] in outside or op.inputs[0].value is not None):
            return op, outside.get(op.inputs[0], op.inputs[0])
    return None, cond.inputs[0]


@cache
def _host_error() -> Op:
    jaxpr = jax.make_jaxpr(raise_error)(np.int32(0))
    return flatten(jaxpr, "cpu", lambda _: None).ops[0]


def _inlined(cond: Op, body: Graph) -> list[Op]:
    def renamed(old: list[Node], new: list[Node]) -> list[Op]:
        pairs = zip(old, new, strict=True)
        return [Op("optimization_barrier", {}, [a], [b], cond.eqn) for a, b in pairs]

    return [*renamed(cond.inputs[1:], body.inputs), *body.ops, *renamed(body.outputs, cond.outputs)]


def _zeros(node: Node) -> Node:
    return Node(node.shape, node.dtype, np.zeros(node.shape, node.dtype))
