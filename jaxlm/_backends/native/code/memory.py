"""Indices, and the buffers that they address."""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from .instructions import Code
from .values import BOOL, INDEX, POINTER, Complex, Value, clamp, is_varying, parts, where

_BYTE = np.dtype(np.uint8)


@dataclass(frozen=True, slots=True)
class Index:
    """A sum of multiples of values, so that reshapes cancel and strides show. Or else an int."""

    terms: tuple[tuple[Value, int], ...]
    offset: int = 0

    @staticmethod
    def of(value: Value) -> Any:
        return Index(((value.astype(INDEX), 1),)) if value.known is None else int(value.known)

    @staticmethod
    def clamped(value: Value, last: int) -> Any:
        """An index from 0 to `last`, whatever an idle lane holds."""
        return Index.of(clamp(value, 0, min(last, np.iinfo(value.dtype).max))) if last else 0

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, Index):
            return Index(self.terms, self.offset + other)
        sums = dict(self.terms)
        for value, factor in other.terms:
            sums[value] = sums.get(value, 0) + factor
        terms = tuple(sorted((term for term in sums.items() if term[1]), key=lambda t: t[0].text))
        return Index(terms, self.offset + other.offset) if terms else self.offset + other.offset

    def __mul__(self, factor: int) -> Any:
        terms = tuple((value, own * factor) for value, own in self.terms)
        return Index(terms, self.offset * factor) if factor else 0

    def __floordiv__(self, divisor: int) -> Any:
        if divisor == 1:
            return self
        value = self.value()
        return Index.of(value.code.binary("udiv", value, value.like(divisor)))

    def __mod__(self, divisor: int) -> Any:
        return self + (self // divisor) * -divisor

    __radd__, __rmul__ = __add__, __mul__

    def value(self) -> Value:
        first, *rest = (value * factor for value, factor in self.terms)
        return reduce(operator.add, rest, first) + self.offset


def as_value(code: Code, index: Any) -> Value:
    return index.value() if isinstance(index, Index) else code.constant(index, INDEX)


def flat(index: Sequence[Any], shape: Sequence[int]) -> Any:
    offset = 0
    for place, size in zip(index, shape, strict=True):
        offset = offset * size + place
    return offset


def unflat(offset: Any, shape: Sequence[int]) -> list[Any]:
    index = []
    for size in shape[:0:-1]:
        index, offset = [offset % size, *index], offset // size
    return [offset, *index] if shape else []


def moved(pointer: Value, distance: Any) -> Value:
    """A pointer, some bytes further on."""
    code = pointer.code
    # The part that varies comes first, for buffers to share.
    first = [Index(distance.terms).value()] if isinstance(distance, Index) else []
    for step in [*first, code.constant(getattr(distance, "offset", distance), INDEX)]:
        if step.known != 0:
            text = f"getelementptr i8, {pointer.typed}, {step.typed}"
            pointer = code.pure(POINTER, text, pointer, step, varying=is_varying(pointer, step))
    return pointer


@dataclass(eq=False)
class Buffer:
    """Numbers in a row. If it is `varying`, each of them is a vector of lanes."""

    base: Value
    start: Any  # in bytes
    dtype: Any
    varying: bool
    version: int = 0  # how often it has been given up to new contents

    def load(self, index: Any, lane: Any = None) -> Any:
        """An entry, or only one `lane` of it."""
        if self.dtype.kind == "c":
            return Complex(*(self._reals.load(2 * index + part, lane) for part in (0, 1)))
        code, dtype = self.base.code, _BYTE if self.dtype == BOOL else self.dtype
        distance, varying, stride = self._locate(index, lane)
        if varying and stride != dtype.itemsize:  # Few gathers beat a load for each lane.
            value = code.constant(0, dtype)
            for number, pointer in list(self._of_each_lane(distance, stride)):
                entry = code.new(dtype, f"load {code.type_of(dtype)}, {pointer.typed}")
                value = code.with_lane(value, number, entry)
        else:
            kind, pointer = code.type_of(dtype, varying), moved(self.base, distance)
            value = code.new(dtype, f"load {kind}, {pointer.typed}{self._aligned(lane)}", varying)
        return value.astype(self.dtype)

    def store(self, index: Any, value: Any, mask: Value | None = None, lane: Any = None) -> None:
        if mask is not None:
            value = where(mask, value, self.load(index))
            self.base.code.fence()  # Or LLVM makes a masked store, which is slow on AMD's.
        if self.dtype.kind == "c":
            for part, number in enumerate(parts(value)):
                self._reals.store(2 * index + part, number, None, lane)
            return
        code = self.base.code
        distance, varying, stride = self._locate(index, lane)
        value = code.spread(value.astype(_BYTE) if self.dtype == BOOL else value, varying)
        assert value.varying == varying
        if varying and stride != value.dtype.itemsize:
            for number, pointer in self._of_each_lane(distance, stride):
                code.say(f"store {code.in_lane(value, number).typed}, {pointer.typed}")
        else:
            pointer = moved(self.base, distance)
            code.say(f"store {value.typed}, {pointer.typed}{self._aligned(lane)}")

    def _of_each_lane(self, distance: Any, stride: int | None) -> Iterator[tuple[Value, Value]]:
        """Its number and its pointer."""
        code = self.base.code
        for i in range(code.width):
            number = code.lane.like(i)
            yield number, code.in_lane(moved(self.base, distance + i * (stride or 0)), number)

    @property
    def _reals(self) -> "Buffer":
        return Buffer(self.base, self.start, np.finfo(self.dtype).dtype, self.varying)

    def _aligned(self, lane: Any) -> str:
        whole = self.varying and lane is None
        size = self.dtype.itemsize * (self.base.code.width if whole else 1)
        return f", align {min(size, self.base.code.target.vector_bytes)}"

    def _locate(self, index: Any, lane: Any) -> tuple[Any, bool, int | None]:
        """Lane 0's place in bytes, whether lanes differ, and the bytes between them if regular."""
        code = self.base.code
        if self.varying:
            index = index * code.width + (Index.of(code.lane) if lane is None else lane)
        distance = index * self.dtype.itemsize + self.start
        spread = [term for term in getattr(distance, "terms", ()) if term[0].varying]
        if not spread:
            return distance, False, 0
        if len(spread) == 1 and spread[0][0] is code.lane:
            return distance + Index.of(code.lane) * -spread[0][1], True, spread[0][1]
        return distance, True, None


class Contents:
    """A buffer as it is at one place in the code."""

    def __init__(self, buffer: Buffer) -> None:
        self.buffer, self._version = buffer, buffer.version

    @property
    def are_current(self) -> bool:
        return self._version == self.buffer.version

    def load(self, index: Any) -> Any:
        # A probe only looks for zeros, and its code is thrown away.
        if not (self.are_current or self.buffer.base.code.probing):
            raise RuntimeError("An array was read after its buffer had been overwritten.")
        return self.buffer.load(index)


def embed(code: Code, array: np.ndarray) -> Buffer:
    """A constant array, as part of the kernel."""
    name, data = code.fresh("@constant"), "\\" + array.tobytes().hex("\\")
    code.declarations[name] = f'{name} = private constant [{array.nbytes} x i8] c"{data}", align 16'
    return Buffer(Value(code, POINTER, name, False, 0), 0, array.dtype, False)
