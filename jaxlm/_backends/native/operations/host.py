"""A call of a function on the host, by its number and a table of the addresses of its arrays."""

import hashlib
import math

import numpy as np

from ...graph import Op
from ...host import HOST_CALL
from ..code.arrays import Array, from_buffer
from ..code.emitter import Emitter
from ..code.memory import moved

# The table starts with the state of the call. Ctrl-C can end a Python function before its first
# line, so the kernel calls again until it is done.
FIRST, INTERRUPTED, DONE = range(3)


def number_of(op: Op) -> int:
    """The same in every process, so that the kernel can be cached."""
    text = repr((op.params["function"], [(node.shape, node.dtype) for node in op.inputs]))
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:7])


def write_call(emitter: Emitter, op: Op, inputs: list[Array]) -> list[Array]:
    buffers = [array.buffer or array.copied().buffer for array in inputs]
    emitter.flush()
    results = [emitter.allocate(math.prod(node.shape), node.dtype, False) for node in op.outputs]
    pointers = [moved(buffer.base, buffer.start) for buffer in (*buffers, *results) if buffer]
    table = emitter.allocate(1 + len(pointers), np.dtype(np.int64), False)
    for place, pointer in enumerate(pointers, 1):
        table.store(place, emitter.new(table.dtype, f"ptrtoint {pointer.typed} to i64"))
    function, start = emitter.outside(HOST_CALL), moved(table.base, table.start)
    table.store(0, emitter.constant(FIRST, table.dtype))
    with emitter.loop() as loop:
        emitter.say(f"call void {function.text}(i64 {number_of(op)}, {start.typed})")
        loop.leave_unless(table.load(0) < DONE)
        table.store(0, emitter.constant(INTERRUPTED, table.dtype))
    pairs = zip(results, op.outputs, strict=True)
    return [from_buffer(emitter, buffer, node.shape) for buffer, node in pairs]
