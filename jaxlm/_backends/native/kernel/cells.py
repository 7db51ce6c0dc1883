"""Arrays that keep their place in memory while a loop or a branch changes them."""

import math
from collections.abc import Sequence

from ...graph import Node
from ..code.arrays import FEW, FIXED, LOOPED, Array, filled, from_buffer, with_axes
from ..code.emitter import Emitter
from ..code.memory import Buffer
from ..code.values import Value


class Cell:
    def __init__(self, emitter: Emitter, node: Node, varying: bool) -> None:
        self.emitter, self.shape = emitter, node.shape
        self.buffer = emitter.allocate(math.prod(node.shape), node.dtype, varying)

    def read(self) -> Array:
        """Good until the next `assign`."""
        sizes = [n for n in self.shape if n > 1]
        small = len(sizes) > 1 and max(sizes) <= FEW
        array = from_buffer(self.emitter, self.buffer, self.shape)
        return with_axes(array, [FIXED if small else LOOPED] * len(self.shape))

    def zeros(self) -> Array:
        return filled(self.emitter, self.shape, self.emitter.constant(0, self.buffer.dtype))


def assign(cells: Sequence[Cell], arrays: Sequence[Array], mask: Value | None = None) -> None:
    """Set all the cells at once, to arrays that may read them."""
    pairs = [
        (cell, array)
        for cell, array in zip(cells, arrays, strict=True)
        if array.buffer is not cell.buffer
    ]
    if not pairs:
        return
    emitter = pairs[0][0].emitter
    ready = overwrite(emitter, {cell.buffer for cell, _ in pairs}, [array for _, array in pairs])
    emitter.fence()  # Or LLVM makes a masked store of a choice between old and new.
    for (cell, _), array in zip(pairs, ready, strict=True):
        array.write_whole(cell.buffer, mask if cell.buffer.varying else None)
    emitter.flush()


def overwrite(emitter: Emitter, buffers: set[Buffer], readers: Sequence[Array]) -> list[Array]:
    """Give up what the buffers hold. Returns the `readers`, in forms that don't depend on that.

    No buffer that an array has been made from is changed without this. Any other array that reads
    one is void from here on, and reading it fails the compilation.
    """
    safe = {a: a if buffers.isdisjoint(a.reads) else _detached(a) for a in dict.fromkeys(readers)}
    emitter.flush()
    for buffer in buffers:
        buffer.version += 1
    return [safe[array] for array in readers]


def _detached(array: Array) -> Array:
    """The same values, safe from any change to the buffers that `array` reads."""
    if array.size <= FEW or LOOPED not in array.axes:
        return array.in_registers()
    return with_axes(array.copied(), array.axes)
