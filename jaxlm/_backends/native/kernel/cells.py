"""Arrays that keep their place in memory while a loop or a branch changes them."""

import math
from collections.abc import Sequence

from ...graph import Node
from ..code.arrays import FEW, FIXED, LOOPED, Array, filled, from_buffer, with_axes
from ..code.emitter import Emitter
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
    emitter, changing = pairs[0][0].emitter, {cell.buffer for cell, _ in pairs}
    ready = [array if changing.isdisjoint(array.reads) else detached(array) for _, array in pairs]
    if any(array.is_pending for array in ready):
        emitter.flush()
    for (cell, _), array in zip(pairs, ready, strict=True):
        array.write_whole(cell.buffer, mask if cell.buffer.varying else None)
    emitter.flush()


def detached(array: Array) -> Array:
    """The same values, safe from any change to the buffers that `array` reads."""
    if array.size <= FEW or LOOPED not in array.axes:
        return array.in_registers()
    return with_axes(array.copied(), array.axes)
