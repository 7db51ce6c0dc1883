"""A program's kernel, and all that its caller must know. Once it is kept, nothing is traced."""

import json
import math
from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from ...._tracing.digests import digest, environment
from ... import cache
from ...graph import Loop, Node, Op, as_loop
from ...host import HOST_CALL
from ...limits import MOST_SCRATCH_BYTES
from ...parameters import PARAMETERS
from ...program import Batch, Program
from ...traces import Trace, collector_paused
from ...unsupported import Unsupported
from ..code.instructions import supports
from ..code.target import Target
from ..kernel.driver import Source, Work, write_kernel
from ..kernel.exits import with_exits
from ..kernel.interpreter import KNOWN
from ..operations.linalg import FACTORISATIONS, has_large_matrices
from ..operations.rewrites import has_own_code, rewrite
from . import registry
from .callbacks import callback_of
from .library import COMPILER

# A member has one thread. With a state beyond this many numbers, XLA gains by sharing its arrays
# among all of them.
_LARGEST_LONE_STATE = 2**19
_LONG_SCAN = 1000


class Plan(NamedTuple):
    code: bytes  # an object file
    operands: list[int]  # those that the kernel reads
    errors: list[Op | None]  # for each exit, any callback that raises its error
    scratch_bytes: int
    work: Work
    callbacks: Any = ()  # into Python

    def stored(self) -> bytes:
        return json.dumps(self[1:-1]).encode() + b"\n" + self.code

    @classmethod
    def restored(cls, stored: bytes) -> "Plan":
        head, _, code = stored.partition(b"\n")
        operands, errors, scratch_bytes, work = json.loads(head)
        return cls(code, operands, errors, scratch_bytes, Work(*work))


_plans: WeakKeyDictionary[Trace, dict[Any, Plan]] = WeakKeyDictionary()


def plan_of(program: Program, batch: Batch, target: Target) -> Plan:
    """A program has at most one kernel for small batches, and one for large ones."""
    if not all(isinstance(size, int) for size in batch.sizes):
        raise Unsupported("it has a symbolic shape")
    known = _plans.setdefault(program.step, {})
    use = (program.kept, program.retries, program.most_steps, target)
    use += (batch.count == 1, len(batch.sizes), batch.sizes[1:], batch.mapped)

    def key(alone: bool) -> str | None:
        return program.step.digest and digest((program.step, use, alone, COMPILER, environment()))

    for alone in (True,) if batch.count == 1 else (False, True):
        if (use, alone) not in known and (stored := (name := key(alone)) and cache.read(name)):
            known[use, alone] = Plan.restored(stored)
        if (plan := known.get((use, alone))) and plan.work.runs_alone(batch.count) == alone:
            return plan

    with collector_paused():
        loop, errors = with_exits(as_loop(program, "cpu", rewrite), _obstacle)
        text, scratch_bytes, work = source_of(loop, batch.of(loop.operands), target)
    alone = work.runs_alone(batch.count)
    callbacks = [callback_of(op) for op in loop.graph.walk() if op.name == HOST_CALL]
    name = None if any(errors) else key(alone)
    level = optimisation_level(program, work, batch.count)
    # Without a name for the program, a later process is spared only LLVM.
    by_text = None if name else digest((text, target, level, COMPILER))
    code = cache.kept(by_text, lambda: registry.machine_code(text, target, level))
    plan = known[use, alone] = Plan(code, loop.operands, errors, scratch_bytes, work, callbacks)
    if name:
        cache.write(name, plan.stored())
    return plan


def optimisation_level(program: Program, work: Work, count: int) -> int:
    """LLVM's. The results are the same to the bit at any level, as it may fuse nothing."""
    return 0 if program.is_fast_path and work.is_brief(count) else 2


def _obstacle(op: Op) -> Unsupported | None:
    if op.eqn.effects and not op.bodies:
        return Unsupported(f"it uses `{op.name}`, which has a side effect")
    if op.name not in KNOWN and op.name not in PARAMETERS:
        return Unsupported(f"it uses `{op.name}`")
    if op.obstacle:
        return op.obstacle
    lacks_code = op.name in FACTORISATIONS and not has_own_code(op.name, op.inputs[0])
    if op.name not in KNOWN or lacks_code:
        types = ", ".join(f"{node.dtype}{list(node.shape)}" for node in op.inputs)
        return Unsupported(f"it uses `{op.name}` on {types}")
    return _unknown_type([*op.inputs, *op.outputs])


def _unknown_type(nodes: Sequence[Node]) -> Unsupported | None:
    dtype = next((node.dtype for node in nodes if not supports(node.dtype)), None)
    return None if dtype is None else Unsupported(f"it uses the type {dtype}")


def _suits_one_thread(graph: Any) -> bool:
    """XLA can't share the passes of a long scan, and copies each slice of a huge matrix."""

    def goes_by_rows(op: Any) -> bool:
        if op.name == "scan":
            return op.params["length"] > _LONG_SCAN
        is_slice = op.name == "dynamic_slice" and len(op.inputs[0].shape) == 2
        return is_slice and math.prod(op.inputs[0].shape) > _LARGEST_LONE_STATE

    return has_large_matrices(graph) or any(map(goes_by_rows, graph.walk()))


def source_of(loop: Loop, batch: Batch, target: Target) -> Source:
    nodes = [*loop.graph.inputs, *loop.graph.outputs]
    nodes += [node for op in loop.graph.walk() for node in (*op.inputs, *op.outputs)]
    if not all(isinstance(n, int) for node in nodes for n in node.shape):
        raise Unsupported("it has a symbolic shape")
    is_huge = sum(math.prod(node.shape) for node in loop.state) > _LARGEST_LONE_STATE
    scatters = any(op.name == "scatter-add" for op in loop.graph.ops)  # XLA's takes one thread.
    if batch.count == 1 and is_huge and not (scatters or _suits_one_thread(loop.graph)):
        raise Unsupported("XLA's threads are faster on one problem of this size")
    if found := _unknown_type(nodes):
        raise found
    source = write_kernel(loop, batch, target)
    # The kernel keeps about twice as many copies of a matrix as XLA does.
    if source.scratch_bytes > MOST_SCRATCH_BYTES and source.work.is_dense:
        raise Unsupported("XLA needs less memory for matrices of this size")
    return source
