"""A program as one call of a kernel."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._tracing.jaxprs import bind
from ...graph import Loop, Node, Op, as_loop
from ...parameters import PARAMETERS
from ...program import Batch, Program
from ...sharding import core_count
from ...unsupported import Unsupported
from ..code.emitter import ALIGNMENT
from ..code.instructions import supports
from ..code.target import Target
from ..kernel.driver import Source, write_kernel
from ..kernel.exits import with_exits
from ..kernel.interpreter import KNOWN
from ..operations.linalg import FACTORISATIONS, has_large_matrices
from ..operations.rewrites import has_own_code, rewrite
from . import processor, registry

# A member has one thread. With a state beyond this many numbers, XLA gains by sharing its arrays
# among all of them.
_LARGEST_LONE_STATE = 2**19
# The kernel keeps about twice as many copies of a matrix as XLA does.
_MOST_DENSE_SCRATCH = 2**32


def run(
    program: Program, batch: Batch, operands: Sequence[Array], keep: Callable[[Any], None]
) -> tuple[list[Array], Array | None]:
    """A row of each output for each member, and which members, if any may, are left for XLA.

    `keep` holds an object as long as the program.
    """
    host = processor.host()
    registry.check_interface()
    loop, errors = with_exits(as_loop(program, "cpu", rewrite), _obstacle)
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
    outputs = list(call(*inputs, kernel=kernel.digest))[:-1]
    if not errors:
        return outputs, None
    *outputs, codes = outputs
    return _after_errors(errors, codes, outputs), None if all(errors) else codes[:, 0] > 0


def _after_errors(errors: list[Op | None], codes: Array, outputs: list[Array]) -> list[Array]:
    """Raise the error of the first member that met one."""
    callbacks = {id(op.params["callback"]): op for op in errors if op}
    if not callbacks:
        return outputs
    places = {key: place for place, key in enumerate(callbacks, 1)}
    branches = np.array([0, *(places[id(op.params["callback"])] if op else 0 for op in errors)])
    chosen = jnp.asarray(branches, np.int32)[codes[:, 0]]
    member = jnp.argmax(chosen > 0)

    def call(op: Op) -> Array:
        results = bind(op.eqn, [codes[member, 1].astype(op.inputs[0].dtype)])
        return next(a for a in results if a.size).ravel()[0] != 0

    # The outputs depend on the call, or XLA would drop it.
    never = lax.switch(
        chosen[member], [lambda: False, *(partial(call, op) for op in callbacks.values())]
    )
    return [jnp.where(never, jnp.zeros_like(output), output) for output in outputs]


def _visible_work() -> Array:
    """An input that the kernel ignores, so that the caller needn't wait for the kernel.

    XLA counts no work in a custom call, and runs a program of less than a thousand operations on
    the calling thread. That could be neither interrupted nor overlapped with Python.
    """
    return -lax.optimization_barrier(lax.iota(np.int32, 2048))


def _obstacle(op: Op) -> Unsupported | None:
    if op.eqn.effects and not op.bodies:
        return Unsupported(f"it uses `{op.name}`, which has a side effect")
    if op.name not in KNOWN and op.name not in PARAMETERS:
        return Unsupported(f"it uses `{op.name}`")
    if op.obstacle:
        return op.obstacle
    if op.name not in KNOWN or (
        op.name in FACTORISATIONS and not has_own_code(op.name, op.inputs[0])
    ):
        return Unsupported(f"it uses `{op.name}` on {_types(op)}")
    return _unknown_type([*op.inputs, *op.outputs])


def _unknown_type(nodes: Sequence[Node]) -> Unsupported | None:
    dtype = next((node.dtype for node in nodes if not supports(node.dtype)), None)
    return None if dtype is None else Unsupported(f"it uses the type {dtype}")


def source_of(loop: Loop, batch: Batch, target: Target) -> Source:
    nodes = [*loop.graph.inputs, *loop.graph.outputs]
    nodes += [node for op in loop.graph.walk() for node in (*op.inputs, *op.outputs)]
    if not all(
        isinstance(n, int) for n in (*batch.sizes, *(n for node in nodes for n in node.shape))
    ):
        raise Unsupported("it has a symbolic shape")
    is_huge = sum(math.prod(node.shape) for node in loop.state) > _LARGEST_LONE_STATE
    if batch.count == 1 and is_huge and not has_large_matrices(loop.graph):
        raise Unsupported("XLA's threads are faster on one problem of this size")
    if found := _unknown_type(nodes):
        raise found
    source = write_kernel(loop, batch, target)
    if source.scratch_bytes > _MOST_DENSE_SCRATCH and has_large_matrices(loop.graph):
        raise Unsupported("XLA needs less memory for matrices of this size")
    return source


def _types(op: Op) -> str:
    return ", ".join(f"{node.dtype}{list(node.shape)}" for node in op.inputs)
