"""Matrices in memory, and vector loops over a part of a row."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from ..code.arrays import Array, from_buffer, view
from ..code.axes import LOOPED
from ..code.emitter import ALIGNMENT, Emitter, Term
from ..code.memory import Buffer, Index, as_value, moved
from ..code.values import Value, maximum, minimum, where


def tile_shape(emitter: Emitter) -> tuple[int, int]:
    """The rows and vectors of a product whose running sums nearly fill the registers."""
    return (6, 2) if emitter.target.registers == 16 else (8, 3)


@dataclass(frozen=True)
class Matrix:
    """Entry (i, j) is `i·strides[0] + j·strides[1]` entries after the start of the buffer."""

    buffer: Buffer
    strides: tuple[int, int]

    @classmethod
    def padded(cls, emitter: Emitter, shape: tuple[int, ...], dtype: Any) -> "Matrix":
        """With room for a whole tile to start at any entry."""
        line = ALIGNMENT // dtype.itemsize
        lines = -(-(shape[1] + tile_shape(emitter)[1] * emitter.width) // line)
        length = line * (lines | 1)  # An odd count keeps the rows out of each other's cache sets.
        return cls(emitter.allocate(shape[0] * length, dtype, False), (length, 1))

    @classmethod
    def copy_of(cls, array: Array) -> "Matrix":
        matrix = cls.padded(array.emitter, array.shape, array.dtype)
        array.write(matrix.buffer, matrix.place)
        array.emitter.flush()
        return matrix

    @classmethod
    def of(cls, array: Array) -> "Matrix":
        """For reading only, in whichever layout is cheapest."""
        if array.buffer:
            return cls(array.buffer, (array.shape[1], 1))
        array = readable(array)
        return cls.copy_of(array) if is_by_rows(array) else cls.copy_of(transpose(array)).transposed

    def mirrored(self, *lengths: int | None) -> "Matrix":
        """Read backward along the axes whose lengths are given."""
        last = self.place([(length or 1) - 1 for length in lengths])
        down, across = (-n if flips else n for n, flips in zip(self.strides, lengths, strict=True))
        start = self.buffer.start + last * self.buffer.dtype.itemsize
        return Matrix(replace(self.buffer, start=start), (down, across))

    @property
    def transposed(self) -> "Matrix":
        return Matrix(self.buffer, (self.strides[1], self.strides[0]))

    def place(self, index: Any) -> Any:
        i, j = (Index.of(place) if isinstance(place, Value) else place for place in index)
        return i * self.strides[0] + j * self.strides[1]

    def __getitem__(self, index: Any) -> Any:
        return self.buffer.load(self.place(index))

    def __setitem__(self, index: Any, value: Any) -> None:
        self.buffer.store(self.place(index), value)

    def pointer(self, i: Any = 0, j: Any = 0) -> Value:
        distance = self.place((i, j)) * self.buffer.dtype.itemsize + self.buffer.start
        return moved(self.buffer.base, distance)

    def as_array(self, emitter: Emitter, shape: tuple[int, ...]) -> Array:
        whole = from_buffer(emitter, self.buffer, (shape[0], self.strides[0]))
        return view(whole, shape, [LOOPED] * 2, lambda index: index)

    def change_row(self, i: Any, start: Any, stop: Any, change: Callable[[Any], Value]) -> None:
        """Set the entries from `start` on to `change(columns)`."""
        for _, columns, wanted in vectors(self.buffer.base.code, start, stop):
            self.buffer.store(self.place((i, columns)), change(columns), wanted)

    def scale_row(self, i: Value, factor: Value, start: Any, stop: Any) -> None:
        self.change_row(i, start, stop, lambda at: self[i, at] * factor)

    def subtract_row(self, i: Value, j: Value, factor: Value, start: Any, stop: Any) -> None:
        """Take a multiple of row j from row i."""
        self.change_row(i, start, stop, lambda at: self[i, at] - factor * self[j, at])


def vectors(emitter: Emitter, start: Any, stop: Any, size: int | None = None) -> Iterator[Any]:
    """A loop over the vectors of indices that cover a range, each with the lanes that count.

    Without a `size`, the lanes past `stop` are padding, and count too.
    """
    width, start, stop = emitter.width, as_index(emitter, start), as_index(emitter, stop)
    aligned = start & -width
    with emitter.loop() as loop:
        first = nominal = loop.carry(aligned, False)
        loop.leave_unless(nominal < stop)
        if size is not None and size % width:  # The last vector overlaps the one before it.
            first, start = minimum(nominal, size - width), maximum(start, nominal)
        places = emitter.lane + first
        wanted = (places >= start) & (size is None or stop.known == size or places < stop)
        yield loop, Index.of(first) + Index.of(emitter.lane), wanted
        loop.update(nominal, nominal + width)


def combined(
    combine: Callable[..., Value], zero: Value, term: Callable[[Any], Value], *span: Any
) -> Value:
    """The sum or the largest of the terms in a span, which is given as to `vectors`."""
    total = zero
    for loop, places, wanted in vectors(zero.code, *span):
        total = loop.carry(zero, True)
        loop.update(total, combine(total, where(wanted, term(places), 0)))
    return zero.code.across_lanes(Term(total, combine, 0))


def transpose(array: Array) -> Array:
    return view(array, array.shape[::-1], array.axes[::-1], lambda index: index[::-1])


def readable(array: Array) -> Array:
    """The same array, which can be read now at any index."""
    array = array.looped() if max(array.axes) > LOOPED else array
    array.emitter.flush()
    return array


def as_index(emitter: Emitter, number: Any) -> Value:
    return number if isinstance(number, Value) else as_value(emitter, number)


def is_by_rows(array: Array) -> bool:
    return array.cost_along(1) <= array.cost_along(0)
