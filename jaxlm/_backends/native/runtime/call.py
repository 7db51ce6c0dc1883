"""A program as one call of a kernel."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from ...graph import Loop, Op, as_loop
from ...parameters import PARAMETERS
from ...program import Batch, Program
from ...sharding import core_count
from ...unsupported import Unsupported
from ..code.emitter import ALIGNMENT
from ..code.instructions import supports
from ..code.target import Target
from ..kernel.driver import Source, write_kernel
from ..kernel.interpreter import KNOWN
from ..operations.rewrites import LARGEST_MATRIX, rewrite
from . import processor, registry

# A member has one thread. With a state beyond this many numbers, XLA gains by sharing its arrays
# among all of them.
_LARGEST_LONE_STATE = 2**19


def run(
    program: Program, batch: Batch, operands: Sequence[Array], keep: Callable[[Any], None]
) -> list[Array]:
    """A row of each output for each member. `keep` holds an object as long as the program."""
    host = processor.host()
    registry.check_interface()
    loop = as_loop(program, "cpu", rewrite)
    source = source_of(loop, batch.of(loop.operands), host)
    workers = min(source.most_workers, core_count())
    stride = source.scratch_bytes
    kernel = registry.load(source.text, host, workers, stride)
    keep(kernel)
    shapes = [
        jax.ShapeDtypeStruct((batch.count, *length, *node.shape), node.dtype)
        for node, length in zip(loop.outputs, loop.lengths, strict=True)
    ]
    scratch = jax.ShapeDtypeStruct((workers * stride + ALIGNMENT,), np.uint8)
    call = jax.ffi.ffi_call(registry.TARGET, [*shapes, scratch])
    inputs = [operands[i] for i in loop.operands] + ([] if source.is_brief else [_visible_work()])
    return list(call(*inputs, kernel=kernel.digest))[:-1]


def _visible_work() -> Array:
    """An input that the kernel ignores, so that the caller needn't wait for the kernel.

    XLA counts no work in a custom call, and runs a program of less than a thousand operations on
    the calling thread. That could be neither interrupted nor overlapped with Python.
    """
    return -lax.optimization_barrier(lax.iota(np.int32, 2048))


def source_of(loop: Loop, batch: Batch, target: Target) -> Source:
    nodes = [*loop.graph.inputs, *loop.graph.outputs]
    for op in loop.graph.walk():
        nodes += [*op.inputs, *op.outputs]
        if op.eqn.effects and not op.bodies:
            raise Unsupported(f"it uses `{op.name}`, which has a side effect")
        if op.name not in KNOWN and op.name not in PARAMETERS:
            raise Unsupported(f"it uses `{op.name}`")
        if op.obstacle:
            raise op.obstacle
        if op.name not in KNOWN:
            raise Unsupported(f"it uses `{op.name}` on {_types(op)}")
        if op.name in ("cholesky", "triangular_solve") and op.inputs[0].shape[-1] > LARGEST_MATRIX:
            raise Unsupported(f"LAPACK is faster at `{op.name}` above {LARGEST_MATRIX} columns")
    if not all(
        isinstance(n, int) for n in (*batch.sizes, *(n for node in nodes for n in node.shape))
    ):
        raise Unsupported("it has a symbolic shape")
    if batch.count == 1 and sum(math.prod(n.shape) for n in loop.state) > _LARGEST_LONE_STATE:
        raise Unsupported("XLA's threads are faster on one problem of this size")
    for dtype in {node.dtype for node in nodes}:
        if not supports(dtype):
            raise Unsupported(f"it uses the type {dtype}")
    return write_kernel(loop, batch, target)


def _types(op: Op) -> str:
    return ", ".join(f"{node.dtype}{list(node.shape)}" for node in op.inputs)
