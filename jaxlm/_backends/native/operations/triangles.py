"""Cholesky's factorisation and substitution, for small matrices.

As array code they would do the work of a square. Each is written once, for a matrix that is
either unrolled in registers or looped over in memory.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from ..code.arrays import Array, from_buffer, from_entries
from ..code.axes import FEW, most_unrolled
from ..code.memory import Index, as_value, flat
from ..code.values import where
from ..functions.floats import sqrt


class _Registers:
    def __init__(self, start: Array) -> None:
        self._start = start
        self._entries = {i: start[i] for i in itertools.product(*map(range, start.shape))}

    def __getitem__(self, index: Any) -> Any:
        return self._entries[index]

    def __setitem__(self, index: Any, value: Any) -> None:
        self._entries[index] = value.rounded

    def span(self, start: Any, stop: Any) -> Iterable[Any]:
        return range(start, stop)

    def less(self, total: Any, count: Any, term: Callable[[Any], Any]) -> Any:
        """`total`, less the first `count` terms."""
        for k in range(count):
            total = total - term(k)
        return total

    def result(self) -> Array:
        return from_entries(self._start.emitter, self._start.shape, list(self._entries.values()))


class _Memory:
    def __init__(self, start: Array, varying: bool) -> None:
        self._emitter, self._shape = start.emitter, start.shape
        self._buffer = start.emitter.allocate(start.size, start.dtype, varying)
        start.write_whole(self._buffer)
        self._emitter.flush()

    def __getitem__(self, index: Any) -> Any:
        return self._buffer.load(flat(index, self._shape))

    def __setitem__(self, index: Any, value: Any) -> None:
        self._buffer.store(flat(index, self._shape), value)

    def span(self, start: Any, stop: Any) -> Iterable[Any]:
        ends = (as_value(self._emitter, end) for end in (start, stop))
        return map(Index.of, self._emitter.each(*ends))

    def less(self, total: Any, count: Any, term: Callable[[Any], Any]) -> Any:
        emitter = self._emitter
        stop = as_value(emitter, count)
        with emitter.loop() as loop:
            k, total = loop.carry(stop.like(0), False), loop.carry(total, self._buffer.varying)
            loop.leave_unless(k < stop)
            loop.update(total, total - term(Index.of(k)))
            loop.update(k, k + 1)
        return total

    def result(self) -> Array:
        return from_buffer(self._emitter, self._buffer, self._shape)


def _is_small(*arrays: Array) -> bool:
    return all(max(a.shape) <= FEW and a.size <= most_unrolled(a.emitter) for a in arrays)


def cholesky(matrix: Array) -> Array:
    """As in JAX, a matrix that isn't positive definite has NaN throughout its factor."""
    size, zero = matrix.shape[0], matrix.emitter.constant(0, matrix.dtype)
    work = _Registers(matrix) if _is_small(matrix) else _Memory(matrix, matrix.varying)

    def remainder(i: Any, j: Any) -> Any:
        return work.less(work[i, j], j, lambda k: work[i, k] * work[j, k])

    for j in work.span(0, size):
        pivot = remainder(j, j)
        work[j, j] = root = where(pivot > 0, sqrt(pivot), math.nan)
        for i in work.span(j + 1, size):
            work[i, j], work[j, i] = remainder(i, j) * (1 / root), zero
    failed = work[size - 1, size - 1].is_nan  # NaN spreads from any pivot to the last.
    for i in work.span(0, size):
        for j in work.span(0, i + 1):
            work[i, j] = where(failed, math.nan, work[i, j])
    return work.result()


def substitute(matrix: Array, right: Array, lower: bool, unit_diagonal: bool) -> Array:
    size, small = matrix.shape[0], _is_small(matrix, right)
    matrix = matrix if small else matrix.looped()
    work = _Registers(right) if small else _Memory(right, matrix.varying or right.varying)

    def ordered(count: Any) -> Any:
        return count if lower else count * -1 + (size - 1)

    def term(i: Any, column: Any, k: Any) -> Any:
        return matrix[i, ordered(k)] * work[ordered(k), column]

    for count in work.span(0, size):
        for column in work.span(0, right.shape[1]):
            i = ordered(count)
            rest = work.less(work[i, column], count, partial(term, i, column))
            work[i, column] = rest if unit_diagonal else rest * (1 / matrix[i, i])
    return work.result()
