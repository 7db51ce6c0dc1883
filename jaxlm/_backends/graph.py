"""A program as the back ends read it: a flat list of operations, none repeated and none unused."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._tracing import jaxprs
from .._tracing.control import BASIS, FEW_PASSES, OMITTED, STRONG_ZEROS, UNSATURATED
from .._tracing.equinox import for_one_member
from .._tracing.internals import is_check
from .._tracing.primitives import SATURATING
from . import variants
from .expansions import with_one_test
from .parameters import obstacle_in
from .program import Program
from .unsupported import Unsupported

# These matter to JAX's transformations and types, and not to the values.
_IDENTITIES = "copy device_put name pvary reshard sharding_constraint stage stop_gradient".split()
_CONTROL = ("cond", "scan", "while")


@dataclass(eq=False, slots=True)
class Node:
    shape: tuple[int, ...]
    dtype: Any
    value: Any = None  # if it is a constant

    @classmethod
    def of(cls, aval: Any) -> "Node":
        return cls(aval.shape, aval.dtype)


@dataclass(eq=False, slots=True)
class Op:
    """The bodies of a `while` (its test, then its step) and of a `scan` take all of its inputs.

    A loop's `params` has `carry`, a slice of those inputs, and a `while`'s says whether it
    `is_short`. The bodies of a `cond` take all of its inputs but the first.
    """

    name: str
    params: dict[str, Any]
    inputs: list[Node]
    outputs: list[Node]
    eqn: Any
    bodies: list["Graph"] = field(default_factory=list)
    obstacle: Unsupported | None = None  # why it can only be run as its equation


class Graph(NamedTuple):
    inputs: list[Node]
    ops: list[Op]
    outputs: list[Node]

    def walk(self) -> Iterator[Op]:
        for op in self.ops:
            yield op
            for body in op.bodies:
                yield from body.walk()

    def reach(self, marked: Sequence[bool]) -> set[Node]:
        """The nodes that depend on a marked input."""
        reached = {node for node, mark in zip(self.inputs, marked, strict=True) if mark}
        for op in self.ops:
            if not reached.isdisjoint(op.inputs):
                reached.update(op.outputs)
        return reached

    def read(self) -> set[Node]:
        return {*self.outputs, *(node for op in self.ops for node in op.inputs)}


class Loop(NamedTuple):
    """A `Program` as a graph, with only the data and the state that its wanted outputs need."""

    graph: Graph  # (*data, *state, *index) -> (finished, *state, *outputs)
    operands: list[int]  # the data that it reads
    lengths: list[tuple[int, ...]]

    @property
    def data(self) -> list[Node]:
        return self.graph.inputs[: len(self.operands)]

    @property
    def state(self) -> list[Node]:
        return self.graph.inputs[len(self.operands) : -2]

    @property
    def outputs(self) -> list[Node]:
        return self.graph.outputs[1 + len(self.state) :]

    @property
    def repeats(self) -> bool:
        return self.graph.outputs[0].value is None


# Given an equation, a closed jaxpr to run in its place, or None.
Substitute = Callable[[jaxprs.Equation], Any]


def as_loop(program: Program, platform: str | None, substitute: Substitute) -> Loop:
    jaxpr = variants.with_second_try(program) if program.retries else program.jaxpr
    graph, count = flatten(jaxpr, platform, substitute), program.state_count
    first = len(graph.inputs) - count - 2
    before, after = graph.inputs[first:-2], graph.outputs[1 : 1 + count]
    wanted, state = program.wanted(graph.outputs), []
    while True:
        live = _pruned(graph, [graph.outputs[0], *(after[i] for i in state), *wanted])
        read = live.read()
        if (needed := [i for i in range(count) if before[i] in read]) == state:
            break
        state = needed
    operands = [i for i in range(first) if graph.inputs[i] in read]
    inputs = [*(graph.inputs[i] for i in operands), *(before[i] for i in state), *graph.inputs[-2:]]
    return Loop(live._replace(inputs=inputs), operands, program.lengths)


def varying_inputs(op: Op, marked: Sequence[bool]) -> list[bool]:
    """Which inputs of a loop's bodies differ between members, if the marked inputs of `op` do."""
    marked, carry = list(marked), op.params["carry"]
    while True:
        test, step = op.bodies[0], op.bodies[-1]
        uneven = op.name == "while" and test.outputs[0] in test.reach(marked)
        reached = step.reach(marked)
        pairs = zip(marked[carry], step.outputs, strict=False)
        spread = [mark or uneven or node in reached for mark, node in pairs]
        if spread == marked[carry]:
            return marked
        marked[carry] = spread


def flatten(jaxpr: Any, platform: str | None, substitute: Substitute, within: Any = ()) -> Graph:
    """`within` names the calls that the jaxpr is inside."""
    ops: list[Op] = []
    seen: dict[Any, Any] = {}
    makers: dict[Node, Op] = {}

    def constant(value: Any, aval: Any) -> Node:
        value = value if jaxprs.is_key(aval) else np.asarray(value, aval.dtype)
        node = Node(aval.shape, aval.dtype, value)
        if not isinstance(value, np.ndarray) or value.size > 2**12:
            return node
        return seen.setdefault((value.tobytes(), value.shape, value.dtype), node)

    def inline(jaxpr: Any, inputs: list[Node], within: tuple[str, ...] = ()) -> list[Node]:
        return jaxprs.replay(jaxpr, inputs, partial(add, within), constant)

    def add(within: tuple[str, ...], eqn: jaxprs.Equation, inputs: list[Node]) -> list[Node]:
        name, params = eqn.primitive.name, eqn.params
        if name == "check" and any(map(is_check, eqn.effects)):
            return []  # `debugging.py` has made an output of every check that counts.
        if (replacement := for_one_member(eqn) or with_one_test(eqn)) is not None:
            return inline(replacement, inputs, within)
        outputs = list(map(Node.of, jaxprs.output_types(eqn)))
        if obstacle := obstacle_in(eqn):
            return once(Op(name, params, inputs, outputs, eqn, obstacle=obstacle), within)
        if call := jaxprs.callee(eqn, inputs):
            return inline(*call, (*within, params.get("name", "")))
        if (replacement := substitute(eqn)) is not None:
            return inline(replacement, inputs)
        if platforms := params.get("branches_platforms"):
            chosen = next(i for i, p in enumerate(platforms) if p is None or platform in p)
            return inline(params["branches"][chosen], inputs[1:], within)
        if STRONG_ZEROS in within:
            name = variants.strong_zero_name(eqn)
        if UNSATURATED in within and name in SATURATING and inputs[0].dtype.kind == "f":
            inputs = inline(variants.limiter(inputs[0].shape, inputs[0].dtype), inputs)
        if name == "name" and params["name"] in (BASIS, OMITTED):
            name = params["name"]
        is_same_type = name == "convert_element_type" and inputs[0].dtype == outputs[0].dtype
        if name in _IDENTITIES or is_same_type:
            return inputs
        if name == "select_n" and all(node is inputs[1] for node in inputs[2:]):
            return inputs[1:2]
        if name == "is_finite" or (name in ("eq", "ne") and inputs[0] is inputs[1]):
            _keep_nan(inputs[0], ops)
        op = Op(name, params, inputs, outputs, eqn)
        return _undone(op, makers) or once(op, within)

    def once(op: Op, within: tuple[str, ...]) -> list[Node]:
        changes = {STRONG_ZEROS, UNSATURATED}.intersection(within if op.name in _CONTROL else ())
        inputs = sorted(op.inputs, key=id) if op.name == "mul" and not op.obstacle else op.inputs
        key = (op.eqn.primitive, op.name, *op.params.items(), *inputs, *sorted(changes))
        key = object() if op.eqn.effects else key
        if key not in seen:
            body = partial(flatten, platform=platform, substitute=substitute, within=within)
            ops.append(op if op.obstacle else _with_bodies(op, body))
            seen[key] = op.outputs
            makers.update(dict.fromkeys(op.outputs, op))
        return seen[key]

    inputs = list(map(Node.of, jaxprs.input_types(jaxpr)))
    outputs = inline(jaxpr, inputs, within)
    return _pruned(Graph(inputs, ops, outputs), outputs)


def _undone(op: Op, makers: dict[Node, Op]) -> list[Node] | None:
    """The array that `op` gives back, if it only takes a flat vector apart again."""
    if op.name not in ("reshape", "slice") or (maker := makers.get(op.inputs[0])) is None:
        return None
    shape = op.outputs[0].shape
    if op.name == maker.name == "reshape" and not maker.obstacle:
        is_plain = op.params["dimensions"] is None and maker.params["dimensions"] is None
        return maker.inputs[:1] if is_plain and maker.inputs[0].shape == shape else None
    if (op.name, maker.name) == ("slice", "concatenate") and op.params["strides"] is None:
        axis, start = maker.params["dimension"], 0
        for piece in maker.inputs:
            if piece.shape == shape and op.params["start_indices"][axis] == start:
                return [piece]
            start += piece.shape[axis]
    return None


def _keep_nan(tested: Node, ops: list[Op]) -> None:
    """Code that looks for NaN, as in `nan_to_num(sin(x) / x)`, must still find it."""
    for op in ops:
        if tested in op.outputs:
            op.name = op.name.removeprefix("strong_zero_")


def _with_bodies(op: Op, body: Callable[[Any], Graph]) -> Op:
    params = op.params
    if op.name == "cond":
        op.bodies = list(map(body, params["branches"]))
    elif op.name == "scan":
        start, count = jaxprs.scan_counts(op.eqn)
        op.bodies = [body(params["jaxpr"])]
        op.params = {**params, "carry": slice(start, start + count)}
    elif op.name == "while":
        test, step = body(params["cond_jaxpr"]), body(params["body_jaxpr"])
        split, start = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        constants = [*test.inputs[:split], *step.inputs[: start - split]]
        op.bodies = [
            test._replace(inputs=[*constants, *test.inputs[split:]]),
            step._replace(inputs=[*constants, *step.inputs[start - split :]]),
        ]
        is_short = any(eqn.params.get("name") == FEW_PASSES for eqn in params["cond_jaxpr"].eqns)
        op.params = {"carry": slice(start, None), "is_short": is_short}
    return op


def _pruned(graph: Graph, outputs: list[Node]) -> Graph:
    live, ops = set(outputs), []
    for op in reversed(graph.ops):
        if live.isdisjoint(op.outputs) and not op.eqn.effects:
            continue
        if op.name == "cond" and op.bodies:
            op = _pruned_branches(op, [i for i, node in enumerate(op.outputs) if node in live])
        live.update(op.inputs)
        ops.append(op)
    return Graph(graph.inputs, ops[::-1], outputs)


def _pruned_branches(op: Op, wanted: list[int]) -> Op:
    bodies = [_pruned(body, [body.outputs[i] for i in wanted]) for body in op.bodies]
    reads = [(body, body.read()) for body in bodies]
    used = [i for i in range(len(op.inputs) - 1) if any(b.inputs[i] in read for b, read in reads)]
    inputs = [op.inputs[0], *(op.inputs[1 + i] for i in used)]
    bodies = [body._replace(inputs=[body.inputs[i] for i in used]) for body in bodies]
    return replace(op, inputs=inputs, outputs=[op.outputs[i] for i in wanted], bodies=bodies)
