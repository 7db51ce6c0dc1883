"""Arrays that a loop or a branch changes.

A small one can be a variable for each entry. In memory, each would be stored twice: LLVM can't tell
that what it loaded is still there, and spills it again.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

from ...graph import Node
from ..code.arrays import Array, filled, from_buffer, from_entries, with_axes
from ..code.axes import FEW, FIXED, LOOPED, SHORT
from ..code.emitter import Emitter
from ..code.instructions import Loop
from ..code.memory import Buffer
from ..code.values import Value


def is_small(node: Node) -> bool:
    sizes = [n for n in node.shape if n > 1]
    return len(sizes) <= 2 and max(sizes, default=1) <= FEW and 0 not in node.shape


def _is_matrix(shape: Sequence[int]) -> bool:
    return sum(n > 1 for n in shape) > 1


def entries_of(array: Array) -> list[Any]:
    """In row-major order."""
    return [array[index].rounded for index in itertools.product(*map(range, array.shape))]


def in_variables(emitter: Emitter, node: Node, entries: Iterator[Any]) -> Array:
    """A small array, from the next of the `entries`."""
    own = [entry.opaque for entry in itertools.islice(entries, math.prod(node.shape))]
    return from_entries(emitter, node.shape, own, FIXED if _is_matrix(node.shape) else SHORT)


class Variables:
    """A small array that a loop carries in every lane. It starts as zeros."""

    def __init__(self, emitter: Emitter, loop: Loop, node: Node) -> None:
        self._emitter, self._loop, self._node = emitter, loop, node
        zero = emitter.constant(0, node.dtype)
        self._entries = [loop.carry(zero, True) for _ in range(math.prod(node.shape))]

    def read(self) -> Array:
        return in_variables(self._emitter, self._node, iter(self._entries))

    def update(self, array: Array) -> None:
        for variable, entry in zip(self._entries, entries_of(array), strict=True):
            self._loop.update(variable, entry)


class Cell:
    """An array in memory."""

    def __init__(self, emitter: Emitter, node: Node, varying: bool) -> None:
        self.emitter, self.shape = emitter, node.shape
        self.buffer = emitter.allocate(math.prod(node.shape), node.dtype, varying)

    def read(self) -> Array:
        """Good until the next `assign`."""
        is_small_matrix = _is_matrix(self.shape) and max(self.shape) <= FEW
        array = from_buffer(self.emitter, self.buffer, self.shape)
        return with_axes(array, [FIXED if is_small_matrix else LOOPED] * len(self.shape))

    def zeros(self) -> Array:
        return filled(self.emitter, self.shape, self.emitter.constant(0, self.buffer.dtype))


def assign(cells: Sequence[Cell], arrays: Sequence[Array], mask: Value | None = None) -> None:
    """Set all the cells at once, to arrays that may read them."""
    pairs = [(c, a) for c, a in zip(cells, arrays, strict=True) if a.buffer is not c.buffer]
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
