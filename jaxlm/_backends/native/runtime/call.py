"""A program as one call of a kernel."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._tracing.jaxprs import bind
from ...graph import Op
from ...limits import MOST_SCRATCH_BYTES
from ...program import Batch, Program
from ...sharding import core_count
from ..code.emitter import ALIGNMENT
from . import processor, registry
from .plans import plan_of
from .probe import check_platform


def run(
    program: Program, batch: Batch, operands: Sequence[Array], keep: Callable, probes: bool
) -> tuple[list[Array], Array | None]:
    """A row of each output for each member, and which members, if any may, are left for XLA.

    `keep` holds an object as long as the program. If it `probes`, an untested platform is tried
    in another process first.
    """
    host = processor.host()
    registry.check_interface()
    if probes:
        check_platform(host)
    code, read, errors, stride, work, callbacks = plan_of(program, batch, host)
    affordable = max(1, (MOST_SCRATCH_BYTES - ALIGNMENT) // max(stride, 1))
    workers = min(work.most_workers(batch.count), core_count(), affordable)
    kernel = registry.load(code, host, workers, stride)
    keep((kernel, callbacks))
    pairs = zip(program.types, program.lengths, strict=True)
    shapes = [jax.ShapeDtypeStruct((batch.count, *rows, *a.shape), a.dtype) for a, rows in pairs]
    shapes += [jax.ShapeDtypeStruct((batch.count, 2), np.int32)] if errors else []
    scratch = jax.ShapeDtypeStruct((workers * stride + ALIGNMENT,), np.uint8)
    call = jax.ffi.ffi_call(registry.TARGET, [*shapes, scratch])
    inputs = [*(operands[i] for i in read), work.schedule(batch)]
    inputs += [] if work.is_brief(batch.count) else [_visible_work()]
    outputs = list(call(*inputs, kernel=kernel.digest))[:-1]
    if not errors:
        return outputs, None
    *outputs, codes = outputs
    if program.is_fast_path:
        return [*outputs[:-1], codes], None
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
    calls = [partial(call, op) for op in callbacks.values()]
    never = lax.switch(chosen[member], [lambda: False, *calls])
    return [jnp.where(never, jnp.zeros_like(output), output) for output in outputs]


def _visible_work() -> Array:
    """An input that the kernel ignores, so that the caller needn't wait for the kernel.

    XLA counts no work in a custom call, and runs a program of less than a thousand operations on
    the calling thread. That could be neither interrupted nor overlapped with Python. A Fourier
    transform is work that XLA needn't compile.
    """
    return jnp.fft.rfft(lax.optimization_barrier(np.eye(1, 256, dtype=np.float32)))
