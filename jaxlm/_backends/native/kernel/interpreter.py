"""Writing a graph as code: the order of its operations, its branches and its loops.

Every lane runs every instruction. `live` marks the lanes whose results matter: only they can
start a branch or keep a loop going.
"""

import math
from collections.abc import Iterable, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

from ...graph import Graph, Node, Op, varying_inputs
from ...host import HOST_CALL
from ..code.arrays import Array, constant, from_buffer, with_axes
from ..code.axes import FEW, LOOPED
from ..code.emitter import Emitter
from ..code.memory import Index, flat
from ..code.values import Value, where
from ..matrices.storage import is_by_rows
from ..operations import layout
from ..operations.host import write_call
from ..operations.indexing import UPDATES, Update
from ..operations.linalg import FACTORISATIONS, factorise
from ..operations.rules import RULES, unrounded, zeros
from .cells import Cell, assign, entries_of, in_variables, is_small, overwrite
from .exits import EXIT, has_exit
from .fusion import fused_products

# These write their code at once, so the loops that wait must be written first.
_BARRIERS = {"cond", "while", "scan", HOST_CALL, *FACTORISATIONS, *UPDATES}
KNOWN = {*RULES, *_BARRIERS}
# A short scan is written out if that takes no more operations than this.
_MOST_UNROLLED_OPS = 250


def run(
    emitter: Emitter, graph: Graph, inputs: Sequence[Array], live: Value, owned: Iterable[Cell] = ()
) -> list[Array]:
    """The outputs, which may be pending. The `owned` cells may be changed in place."""
    return _Run(emitter, graph, inputs, live, owned).outputs()


def hoisted(
    emitter: Emitter, graph: Graph, fixed: dict[Node, Array], live: Value
) -> tuple[Graph, list[Array]]:
    """Run what depends only on the `fixed` inputs. Returns the rest, and its new first inputs."""
    changing = {node for node in graph.inputs if node not in fixed}
    early, rest = [], graph._replace(ops=[])
    may_have_left = False  # A loop after an exit may end only because of the test for it.
    for op in graph.ops:
        may_have_left |= has_exit(op)
        must_wait = may_have_left and (op.bodies or op.name == EXIT)
        is_early = changing.isdisjoint(op.inputs) and not must_wait
        (early if is_early else rest.ops).append(op)
        changing.update(() if is_early else op.outputs)
    read = rest.read()
    handed = [node for node in (*fixed, *(n for op in early for n in op.outputs)) if node in read]
    arrays = run(emitter, Graph(list(fixed), early, handed), list(fixed.values()), live)
    inputs = [*handed, *(node for node in graph.inputs if node not in fixed)]
    arrays = _ready(emitter, [array.settled() for array in arrays])
    return rest._replace(inputs=inputs), _ready(emitter, list(map(_for_many_reads, arrays)))


def _for_many_reads(array: Array) -> Array:
    """A transposed matrix is stored, so that vectors along its rows are contiguous."""
    is_matrix = array.emitter.alone and array.axes == (LOOPED, LOOPED)
    is_across = is_matrix and min(array.shape) > FEW and not is_by_rows(array)
    return array.copied() if is_across else array


def is_rare(op: Op) -> bool:
    """A branch whose other side does nothing is taken for a seldom one."""
    return op.name == "cond" and len(op.bodies) == 2 and not op.bodies[0].ops


def _ready(emitter: Emitter, arrays: Sequence[Array]) -> list[Array]:
    """Arrays that an inner scope can read."""
    emitter.flush()
    arrays = [array.evaluated() for array in arrays]
    emitter.flush()
    return arrays


class _Run:
    def __init__(
        self,
        emitter: Emitter,
        graph: Graph,
        inputs: Sequence[Array],
        live: Value,
        owned: Iterable[Cell],
    ) -> None:
        self.emitter, self.graph, self.live = emitter, graph, live
        self.values = dict(zip(graph.inputs, inputs, strict=True))
        self.owned = {cell.buffer for cell in owned}
        self.waiting, self.fused = graph.ops, fused_products(graph)

    def outputs(self) -> list[Array]:
        """Ask for every loop that can be asked for before writing any, so that they merge."""
        while self.waiting:
            later: list[Op] = []
            for place, op in enumerate(self.waiting):
                if op.name in _BARRIERS:  # What follows can wait, and needn't hold registers.
                    later += self.waiting[place:]
                    break
                if all(map(self._is_ready, op.inputs)):
                    self._execute(op)
                else:
                    later.append(op)
            self.waiting = later
            if later and self.emitter.waiting:
                self._keep_what_is_needed_again()
                self.emitter.flush()
            elif later:
                self.waiting = later[1:]
                self._execute(later[0])
        return list(map(self._read, self.graph.outputs))

    def _is_ready(self, node: Node) -> bool:
        return not self.values[node].is_pending if node in self.values else node.value is not None

    def _read(self, node: Node) -> Array:
        if node not in self.values:
            self.values[node] = constant(self.emitter, node.value)
        return self.values[node]

    def _needed(self, rarely: bool) -> list[Node]:
        ops = (op for op in self.waiting if rarely or not is_rare(op))
        nodes = dict.fromkeys([*(node for op in ops for node in op.inputs), *self.graph.outputs])
        return [node for node in nodes if node in self.values]

    def _keep_what_is_needed_again(self) -> None:
        """Store what the coming loops may compute, if later ones would compute it again."""
        extents = self.emitter.waiting
        for node in self._needed(rarely=False):
            array = self.values[node]
            if not array.is_pending and array.extents and array.extents in extents:
                self.values[node] = array.settled()

    def _execute(self, op: Op) -> None:
        emitter, inputs = self.emitter, [self._read(node).evaluated() for node in op.inputs]
        if op.name == EXIT:
            results = self._exit(op, *inputs)
        elif not any(math.prod(node.shape) for node in op.outputs):
            results = zeros(emitter, op)
        elif op.name in RULES:
            rule = unrounded if op in self.fused else RULES[op.name]
            results = rule(emitter, op, *inputs)
        else:
            control: Any = {"cond": self._cond, "while": self._while, "scan": self._scan}
            control[HOST_CALL] = partial(write_call, emitter)
            rule = control.get(op.name, self._update if op.name in UPDATES else self._factorise)
            results = rule(op, _ready(emitter, inputs))
        results = results if isinstance(results, list) else [results]
        self.values.update(zip(op.outputs, results, strict=True))

    def _exit(self, op: Op, index: Array, argument: Array) -> list[Array]:
        code = self.emitter.exit
        assert code is not None
        leaves = self._staying & index[()].eq(op.params["branch"])
        if leaves.known is not False:
            number = self.emitter.constant(op.params["number"], code.dtype)
            for place, value in enumerate([number, argument[()].astype(code.dtype)]):
                code.store(place, value, leaves)
        return []

    @property
    def _staying(self) -> Value:
        """The live lanes that haven't left. The others hold numbers that could loop for ever."""
        code = self.emitter.exit
        return self.live if code is None else self.live & code.load(0).eq(0)

    def _factorise(self, op: Op, inputs: list[Array]) -> list[Array]:
        read = self.graph.read()
        return factorise(op, inputs, [node in read for node in op.outputs])

    def _update(self, op: Op, inputs: list[Array]) -> Array:
        update, target, live = Update(op, inputs), inputs[0], self.live
        if not update.values.size:
            return target
        if update.is_small:
            return update.in_registers()
        buffer = target.buffer
        if buffer and buffer in self.owned and target.varying >= update.varying:
            nodes = self._needed(rarely=True)
            readers = [*map(self.values.__getitem__, nodes), *inputs[1:]]
            readers = overwrite(self.emitter, {buffer}, readers)
            self.values.update(zip(nodes, readers, strict=False))
            update = Update(op, [target, *_ready(self.emitter, readers[len(nodes) :])])
            return update.in_buffer(buffer, live if target.varying else live.like(True))
        buffer = self.emitter.allocate(target.size, target.dtype, update.varying)
        target.write_whole(buffer)
        self.owned.add(buffer)
        return update.in_buffer(buffer, live.like(True))

    @contextmanager
    def _inside(self, cold: bool = False) -> Any:
        emitter, before = self.emitter, self.emitter.cold
        emitter.cold |= cold
        # The products in a rare branch are calls of optimised code, so the rest needn't be.
        is_quick = cold and not before and emitter.is_dense
        with emitter.unoptimised() if is_quick else nullcontext(), emitter.temporaries():
            yield
        emitter.cold = before

    def _cond(self, op: Op, inputs: list[Array]) -> list[Array]:
        emitter, index, operands, rare = self.emitter, inputs[0][()], inputs[1:], is_rare(op)
        last = len(op.bodies) - 1
        if index.known is not None:
            return run(emitter, op.bodies[max(0, min(index.known, last))], operands, self.live)
        if rare and not emitter.is_dense and all(map(is_small, op.outputs)):
            return self._rare_and_small(op, index > 0, operands)
        varying = any(array.varying for array in inputs)
        cells = [Cell(emitter, node, varying) for node in op.outputs]
        for number, body in enumerate(op.bodies):
            chosen = index <= 0 if number == 0 else index.eq(number)
            chosen = index >= last if 0 < number == last else chosen

            def take(body: Graph = body, chosen: Value = chosen, first: bool = number == 0) -> None:
                with self._inside(cold=rare and not first):
                    outputs = run(emitter, body, operands, self.live & chosen)
                    assign(cells, outputs, chosen if chosen.varying and not first else None)

            if number == 0 and not body.ops:
                take()
            else:
                emitter.branch(self.live & chosen if index.varying else chosen, take, rare=rare)
        return [cell.read() for cell in cells]

    def _rare_and_small(self, op: Op, chosen: Value, operands: list[Array]) -> list[Array]:
        """The usual side stores nothing."""
        emitter, live = self.emitter, self.live & chosen

        def entries(body: Graph) -> list[Any]:
            arrays = _ready(emitter, run(emitter, body, operands, live))
            return [entry for array in arrays for entry in entries_of(array)]

        def take() -> list[Any]:
            with self._inside(cold=True):
                new = entries(op.bodies[1])
            return list(map(partial(where, chosen), new, usual)) if chosen.varying else new

        usual = entries(op.bodies[0])
        merged = iter(emitter.branch(live if chosen.varying else chosen, take, usual, rare=True))
        return [in_variables(emitter, node, merged) for node in op.outputs]

    def _carried(self, op: Op, inputs: list[Array]) -> tuple[list[Array], list[Cell]]:
        """The constants of a loop, and its variables with their first values."""
        carry, marks = op.params["carry"], varying_inputs(op, [array.varying for array in inputs])
        cells = list(map(partial(Cell, self.emitter), op.inputs[carry], marks[carry]))
        constants = [array.settled() for array in inputs[: carry.start]]
        assign(cells, inputs[carry])
        return _ready(self.emitter, constants), cells

    def _while(self, op: Op, inputs: list[Array]) -> list[Array]:
        emitter, (test, body) = self.emitter, op.bodies
        constants, cells = self._carried(op, inputs)
        with self._inside(), emitter.loop() as loop:
            arguments = [*constants, *(cell.read() for cell in cells)]
            (answer,) = _ready(emitter, run(emitter, test, arguments, self.live))
            going = answer[()]
            if answer.varying or emitter.exit:
                going &= self._staying if answer.varying else emitter.any(self._staying)
            loop.leave_unless(going)
            live = going if answer.varying else self.live
            mask = going if answer.varying else None
            assign(cells, run(emitter, body, arguments, live, cells), mask)
        return [cell.read() for cell in cells]

    def _scan(self, op: Op, inputs: list[Array]) -> list[Array]:
        emitter, (body,) = self.emitter, op.bodies
        carry, length = op.params["carry"], op.params["length"]
        count = carry.stop - carry.start
        if length == 0:
            return [*inputs[carry], *zeros(emitter, op)[count:]]
        is_short = length <= FEW and length * len(list(body.walk())) <= _MOST_UNROLLED_OPS
        if is_short and not emitter.cold:
            return self._unrolled_scan(op, inputs)
        sequences = [array.looped([0]) for array in inputs[carry.stop :]]
        constants, cells = self._carried(op, inputs)
        reached = body.reach(varying_inputs(op, [array.varying for array in inputs]))
        pairs = zip(op.outputs[count:], body.outputs[count:], strict=True)
        stacks = [Cell(emitter, node, inner in reached) for node, inner in pairs]
        with self._inside(), emitter.count(length) as (_, number):
            place = Index.of(length - 1 - number if op.params["reverse"] else number)
            rows = [layout.row(array, place) for array in sequences]
            arguments = [*constants, *(cell.read() for cell in cells), *rows]
            outputs = run(emitter, body, arguments, self.live, cells)
            for stack, array in zip(stacks, outputs[count:], strict=True):
                array.write(stack.buffer, lambda at, shape=stack.shape: flat((place, *at), shape))
            emitter.flush()
            assign(cells, outputs[:count])
        stacked = [
            with_axes(from_buffer(emitter, stack.buffer, stack.shape), (0, *array.axes))
            for stack, array in zip(stacks, outputs[count:], strict=True)
        ]
        return [*(cell.read() for cell in cells), *stacked]

    def _unrolled_scan(self, op: Op, inputs: list[Array]) -> list[Array]:
        carry, order = op.params["carry"], -1 if op.params["reverse"] else 1
        constants, values, rows = [a.settled() for a in inputs[: carry.start]], inputs[carry], []
        for place in range(op.params["length"])[::order]:
            sliced = [layout.row(array, place) for array in inputs[carry.stop :]]
            outputs = run(self.emitter, op.bodies[0], [*constants, *values, *sliced], self.live)
            values = [array.settled() for array in outputs[: len(values)]]
            rows.append(outputs[len(values) :])
        blanks = zeros(self.emitter, op)[len(values) :]
        columns = zip(zip(*rows[::order], strict=True), blanks, strict=True)
        return [*values, *(layout.stack(rows, 0) if a.size else a for rows, a in columns)]
