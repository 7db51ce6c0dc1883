"""The outermost loop of a kernel, which claims members from the batch until none is left.

The lanes of a vector hold either different members, each replaced as it finishes, or
neighbouring entries of one member's arrays.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ...graph import Graph, Loop, Node
from ...host import HOST_CALL
from ...program import Batch
from ..code.arrays import Array, filled, from_buffer
from ..code.axes import FEW
from ..code.emitter import Emitter
from ..code.memory import Buffer, Index, flat, moved
from ..code.target import Target
from ..code.values import INDEX, POINTER, Value
from ..operations.linalg import has_large_matrices
from .cells import Cell, Variables, assign, is_small
from .exits import has_exit
from .interpreter import hoisted, is_rare, run

_INT32, _UINT32 = np.dtype(np.int32), np.dtype(np.uint32)
# Beyond this, the arrays of a vector of members no longer stay in a core's own cache.
_CACHE_BYTES = 2**19
# The entries computed that repay waking another thread, and the steps that a solve is taken for.
_WORK_PER_THREAD, _USUAL_STEPS = 400_000, 8


class Work(NamedTuple):
    """What a member's step costs, which decides how a batch is run."""

    long: int  # the entries computed in arrays long enough for vectors
    short: int  # and in the others
    steps: int
    width: int  # of a vector
    fits_cache: bool  # whether the arrays of a vector of members do
    is_dense: bool
    calls_host: bool

    @classmethod
    def of(cls, loop: Loop, target: Target) -> "Work":
        nodes = [node for op in loop.graph.walk() for node in op.outputs]
        single = sum(math.prod(node.shape) for node in nodes if node.dtype.char in "fF")
        double = sum(math.prod(node.shape) for node in nodes if node.dtype.char in "dD")
        width = target.vector_bytes // (4 if single > double else 8)
        largest = max((math.prod(node.shape) for node in nodes), default=0)
        steps, is_dense = _USUAL_STEPS if loop.repeats else 1, has_large_matrices(loop.graph)
        fits_cache = largest * target.vector_bytes <= _CACHE_BYTES
        calls_host = any(op.name == HOST_CALL for op in loop.graph.walk())
        return cls(*_work(loop.graph, 2 * width), steps, width, fits_cache, is_dense, calls_host)

    def runs_alone(self, count: int) -> bool:
        """Whether the lanes should run along one member's arrays, and not across members."""
        # Lanes idle at the end of a batch, and all but one do while a member works on scalars.
        across = (self.long + self.short) / self.width * (1 + 1.5 * self.width / count)
        across *= 1 if self.fits_cache else 1.5
        must = self.is_dense or self.calls_host or count == 1
        return must or self.long / self.width + self.short < across

    def is_brief(self, count: int) -> bool:
        """Whether it is one small problem, which takes less time than a call from Python."""
        return count == 1 and not self._threads(count)

    def most_workers(self, count: int) -> int:
        blocks = count // (1 if self.runs_alone(count) else self.width)
        return max(1, min(blocks, self._threads(count)))

    def _threads(self, count: int) -> int:
        return (self.long + self.short) * self.steps * count // _WORK_PER_THREAD

    def schedule(self, batch: Batch) -> np.ndarray:
        """The last input of a kernel: its outermost size, and the last place in a claim."""
        # A worker claims several members at once, so that its outputs lie together.
        claim = max(1, min(64, batch.count // (64 * self.width)))
        return np.array([*(batch.sizes or (1,))[:1], (1 << claim.bit_length() - 1) - 1], _UINT32)


class Source(NamedTuple):
    text: str  # defines `kernel`, as `work` in the handler calls it
    scratch_bytes: int  # for each worker
    work: Work


def write_kernel(loop: Loop, batch: Batch, target: Target) -> Source:
    """It serves any size of the outermost level for which `runs_alone` is the same."""
    work = Work.of(loop, target)
    emitter = Emitter(target, work.width, work.runs_alone(batch.count), work.is_dense)
    driver = _Driver(emitter, loop, batch)
    (driver.one_at_a_time if emitter.alone else driver.across_lanes)()
    signature = "@kernel(ptr %buffers, ptr %scratch, ptr %counter, ptr %job, ptr %run_tasks)"
    text = emitter.module(signature)
    return Source(text, emitter.scratch_bytes, work)


def _work(graph: Graph, least: int) -> tuple[int, int]:
    """Roughly, the entries computed in arrays that have an axis of `least`, and in the others."""
    totals = [0, 0]
    for op in graph.ops:
        shape = max((node.shape for node in (*op.outputs, *op.inputs)), key=math.prod)
        for body in () if is_rare(op) else op.bodies:
            repeats = op.params.get("length", _USUAL_STEPS if op.name == "while" else 1)
            totals = [a + repeats * b for a, b in zip(totals, _work(body, least), strict=True)]
        if op.name in ("cholesky", "triangular_solve"):
            totals[1] += math.prod(op.outputs[0].shape) * shape[-1] // 2
        elif not op.bodies:
            totals[max(shape, default=0) < least] += math.prod(shape)
    return totals[0], totals[1]


class _Driver:
    def __init__(self, emitter: Emitter, loop: Loop, batch: Batch) -> None:
        self.emitter, self.loop, self.batch = emitter, loop, batch
        table = Buffer(Value(emitter, POINTER, "%buffers", False, 0), 0, POINTER, False)
        self.destinations = list(map(table.load, range(len(loop.outputs))))
        first = len(loop.outputs) + 1  # after the scratch memory
        self.sources = {node: table.load(first + i) for i, node in enumerate(loop.data)}
        schedule = Buffer(table.load(first + len(loop.data)), 0, _UINT32, False)
        self.total = schedule.load(0).astype(INDEX) * math.prod(batch.sizes[1:])
        self.last = schedule.load(1).astype(INDEX)  # one less than a power of two
        self.always = emitter.constant(True, bool)
        self.mapped = [node for node, has in zip(loop.data, batch.mapped, strict=True) if any(has)]
        nodes = [node for node in loop.data if node not in self.mapped]
        shared = {node: from_buffer(emitter, self._input(node, 0), node.shape) for node in nodes}
        self.graph, self.shared = hoisted(emitter, loop.graph, shared, self.always)
        self.claimed = emitter.allocate(1, INDEX, False)
        self.claimed.store(0, emitter.constant(0, INDEX))
        may_leave = any(map(has_exit, loop.graph.ops))
        self.exit = Cell(emitter, loop.outputs[-1], not emitter.alone) if may_leave else None

    def across_lanes(self) -> None:
        emitter, loop, total = self.emitter, self.loop, self.total
        data = [Cell(emitter, node, True) for node in self.mapped]
        results = [Cell(emitter, node, True) for node in loop.outputs]
        large = {node: Cell(emitter, node, True) for node in loop.state if not is_small(node)}
        members, numbers = emitter.allocate(1, INDEX, True), emitter.allocate(1, _INT32, True)
        assign(cells := [*data, *large.values()], [cell.zeros() for cell in cells])
        with emitter.loop() as steps:
            free = steps.carry(emitter.constant(2**emitter.width - 1, INDEX), False)
            small = {node: Variables(emitter, steps, node) for node in filter(is_small, loop.state)}
            state = [large.get(node) or small[node] for node in loop.state]
            for lane in self._lanes(free):
                members.store(0, member := self._claim(), lane=lane)
                numbers.store(0, emitter.constant(0, _INT32), lane=lane)

                emitter.branch(member < total, partial(self._load, data, member, lane))
            member, number = members.load(0), numbers.load(0)
            steps.leave_unless(live := member < total)
            cells = [cell.read() for cell in (*data, *state)]
            inputs = [*self.shared, *cells, *self._turn(number, member)]
            finished, new = self._step(self.graph, inputs, live)
            done = live & finished
            emitter.flush()
            updates = dict(zip(loop.state, new, strict=False))
            for node, variables in small.items():
                variables.update(updates[node])
            assign([*large.values(), *results], [*(updates[n] for n in large), *new[len(state) :]])
            numbers.store(0, number + 1)
            for are_rows, mask in ((True, live), (False, done)):
                wanted = [i for i, length in enumerate(loop.lengths) if bool(length) == are_rows]
                for lane in self._lanes(emitter.lanes_of(mask)) if wanted or not are_rows else ():
                    own, row = Index.of(members.load(0, lane)), numbers.load(0, lane) - 1
                    for i in wanted:
                        destination = self._output(i, own, row)
                        self._copy(loop.outputs[i], results[i].buffer, destination, lane, None)
                    if not are_rows:
                        self._blank_rows(own, row + 1)
            steps.update(free, emitter.lanes_of(done))

    def one_at_a_time(self) -> None:
        emitter, loop = self.emitter, self.loop
        state = [Cell(emitter, node, False) for node in loop.state]
        assign(state, [cell.zeros() for cell in state])
        with emitter.loop(hoists=False) as members:
            members.leave_unless((member := self._claim()) < self.total)
            own = Index.of(member)
            data = [from_buffer(emitter, self._input(n, own), n.shape) for n in self.mapped]
            graph, fixed = self.graph, [*self.shared, *data]
            if loop.repeats:
                known = dict(zip(graph.inputs, fixed, strict=False))
                graph, fixed = hoisted(emitter, graph, known, self.always)
            with emitter.loop() as steps:
                number = steps.carry(emitter.constant(0, _INT32), False)
                inputs = [*fixed, *(cell.read() for cell in state), *self._turn(number, member)]
                finished, new = self._step(graph, inputs, self.always)
                for i, array in enumerate(new[len(state) :]):
                    array.write_whole(self._output(i, own, number))
                emitter.flush()
                assign(state, new[: len(state)])
                steps.update(number, number + 1)
                steps.leave_unless(~finished)
            self._blank_rows(own, number + 1)

    def _load(self, data: list[Cell], member: Value, lane: Any) -> None:
        for node, cell in zip(self.mapped, data, strict=True):
            self._copy(node, self._input(node, Index.of(member)), cell.buffer, None, lane)

    def _step(self, graph: Graph, inputs: list[Array], live: Value) -> tuple[Value, list[Array]]:
        """Whether the member has finished or left, and its new state and outputs."""
        if self.exit:
            assign([self.exit], [self.exit.zeros()])
            self.emitter.exit = self.exit.buffer
        finished, *new = run(self.emitter, graph, inputs, live)
        if not self.exit:
            return finished.evaluated()[()], new
        self.emitter.exit, code = None, self.exit.read().in_registers()
        return finished.evaluated()[()] | code[(0,)].ne(0), [*new[:-1], code]

    def _turn(self, number: Value, member: Value) -> list[Array]:
        label = member.astype(_INT32) if self.batch.sizes else number.like(-1)
        return [filled(self.emitter, (), value) for value in (number, label)]

    def _claim(self) -> Value:
        """The next member for this worker. Past the end of the batch, there is none."""
        emitter, following = self.emitter, self.claimed.load(0)
        add = f"atomicrmw add ptr %counter, {(self.last + 1).typed} monotonic"
        is_used_up = (following & self.last).eq(0)
        (member,) = emitter.branch(is_used_up, lambda: [emitter.new(INDEX, add)], [following])
        self.claimed.store(0, member + 1)
        return member

    def _lanes(self, bits: Value) -> Iterator[Any]:
        """A loop over the lanes whose bits are set."""
        with self.emitter.loop() as loop:
            left = loop.carry(bits, False)
            loop.leave_unless(left.ne(0))
            yield Index.of(self.emitter.call("ctpop", (left - 1) & ~left))
            loop.update(left, left & (left - 1))

    def _input(self, node: Node, member: Any) -> Buffer:
        batch, operand = self.batch, self.loop.data.index(node)
        if not all(levels := batch.mapped[operand]):
            member = flat(batch.position(member, operand), list(compress(batch.sizes, levels)))
        return _part(self.sources[node], node, member)

    def _output(self, i: int, member: Any, row: Value) -> Buffer:
        for length in self.loop.lengths[i]:
            member = member * length + Index.clamped(row, length - 1)
        return _part(self.destinations[i], self.loop.outputs[i], member)

    def _copy(
        self, node: Node, source: Buffer, destination: Buffer, from_lane: Any, to_lane: Any
    ) -> None:
        def move(indices: Sequence[Any]) -> None:
            for i in indices:
                destination.store(i, source.load(i, from_lane), lane=to_lane)

        size = math.prod(node.shape)
        blocks = size // 4 if size > FEW else 0
        if blocks:
            self.emitter.sweep((blocks,), lambda at: move([4 * at[0] + i for i in range(4)]))
        move(range(4 * blocks, size))

    def _blank_rows(self, member: Any, start: Value) -> None:
        emitter = self.emitter
        for i, (node, length) in enumerate(zip(self.loop.outputs, self.loop.lengths, strict=True)):
            for row in emitter.each(start.astype(INDEX), length[0]) if length else ():
                blank = emitter.constant(math.nan if node.dtype.kind in "fc" else 0, node.dtype)
                filled(emitter, node.shape, blank).write_whole(self._output(i, member, row))
                emitter.flush()


def _part(pointer: Value, node: Node, place: Any) -> Buffer:
    """One of a row of arrays."""
    start = moved(pointer, place * math.prod(node.shape) * node.dtype.itemsize)
    return Buffer(start, 0, node.dtype, False)
