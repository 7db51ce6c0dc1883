"""Cholesky's and Gauss's factorisations, and substitution, for large matrices.

Each eliminates a few rows at a time, and leaves the rest of the work to matrix products. The order
is that of recursive halving (Toledo, 1997): once block number b is finished, the last 2ᵏ blocks
update the next 2ᵏ, where 2ᵏ is the largest power of two that divides b.
"""

import math
import operator
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..code.arrays import Array, from_buffer
from ..code.axes import LOOPED
from ..code.emitter import Emitter
from ..code.memory import Index, as_value
from ..code.values import Value, maximum, minimum, where
from ..functions.floats import sqrt
from .products import multiply
from .storage import Matrix, combined, is_by_rows, readable, transpose, vectors

_BLOCK_BITS = 3
_BLOCK = 2**_BLOCK_BITS
_INT32 = np.dtype(np.int32)


def _blocks(emitter: Emitter, size: Any) -> Iterator[tuple[Value, Value, Value]]:
    """A loop over where each block starts and stops, and how many rows then update as many more."""
    for number in emitter.each(0, emitter.lane.like(size + (_BLOCK - 1)) >> _BLOCK_BITS):
        start, count = number * _BLOCK, number + 1
        yield start, minimum(start + _BLOCK, size), (count & -count) * _BLOCK


def cholesky(matrix: Array) -> Array:
    emitter, size = matrix.emitter, matrix.shape[0]
    upper = Matrix.copy_of(transpose(matrix))
    for start, stop, span in _blocks(emitter, size):
        for j in emitter.each(start, stop):
            root = where(upper[j, j] > 0, sqrt(upper[j, j]), math.nan)
            upper.scale_row(j, 1 / root, j, size)
            upper[j, j] = root
            for i in emitter.each(j + 1, stop):
                upper.subtract_row(i, j, upper[j, i], i, size)
        done, left = stop - span, size - stop
        parts = (upper, stop, stop), (upper.transposed, stop, done), (upper, done, stop)
        multiply(*parts, (minimum(span, left), left, span), subtracts=True, upper=True)
    failed, whole = upper[size - 1, size - 1].is_nan, upper.as_array(emitter, matrix.shape)

    def entry(index: Any) -> Value:
        i, j = (as_value(emitter, place) for place in index)
        return where(i >= j, where(failed, math.nan, whole[index[::-1]]), 0)

    return Array(emitter, matrix.shape, matrix.dtype, [LOOPED] * 2, entry, [whole], 2)


def lu(matrix: Array) -> list[Array]:
    """With partial pivoting, on the transpose, so that a column is contiguous."""
    emitter, size = matrix.emitter, matrix.shape[0]
    work = Matrix.copy_of(transpose(matrix))
    pivots, order = (Matrix(emitter.allocate(size, _INT32, False), (0, 1)) for _ in range(2))
    for i in emitter.each(0, size):
        order[0, i] = i.astype(_INT32)
    for start, stop, span in _blocks(emitter, size):
        for j in emitter.each(start, stop):
            pivot = _largest(work, j, size)
            pivots[0, j] = pivot.astype(_INT32)
            for rows, count in ((order, 1), (work, size)):
                for i in emitter.each(0, where(pivot.eq(j), 0, j.like(count))):
                    rows[i, j], rows[i, pivot] = rows[i, pivot], rows[i, j]
            work.scale_row(j, 1 / where(work[j, j].eq(0), 1, work[j, j]), j + 1, size)
            for i in emitter.each(j + 1, stop):
                work.subtract_row(i, j, work[i, j], j + 1, size)
        _update_next_rows(work, stop, where(stop < size, span, 0), size)
    lists = (from_buffer(emitter, indices.buffer, (size,)) for indices in (pivots, order))
    return [transpose(work.as_array(emitter, matrix.shape)), *lists]


def _largest(work: Matrix, j: Value, size: int) -> Value:
    """The place of the first largest entry of row j, from its diagonal on."""
    emitter = j.code
    zero = emitter.constant(0, work.buffer.dtype)
    best = combined(maximum, zero, lambda at: abs(work[j, at]), j, size, size)
    with emitter.loop() as loop:
        place = loop.carry(j, False)
        loop.leave_unless(abs(work[j, place]) < best)
        loop.update(place, place + 1)
    return place


def _update_next_rows(work: Matrix, end: Value, span: Value, size: int) -> None:
    """Eliminate the `span` columns before `end` from the rows after it, by the same halving."""
    emitter, first, rows = end.code, end - span, minimum(span, size - end)
    for start, stop, inner in _blocks(emitter, span):
        corner, stop = Index.of(first + start), first + stop
        for i in emitter.each(end, end + rows):
            entries = [work[i, corner + k] for k in range(_BLOCK)]
            for j in range(1, _BLOCK):
                for k in range(j):
                    entries[j] = entries[j] - entries[k] * work[corner + k, corner + j]
                work[i, corner + j] = entries[j]
        parts = (work, end, stop), (work, end, stop - inner), (work, stop - inner, stop)
        multiply(*parts, (rows, where(stop < end, inner, size - end), inner), subtracts=True)


def substitute(matrix: Array, right: Array, lower: bool, unit_diagonal: bool) -> Array:
    """The solution of a triangular system, for each column of `right`."""
    solve = _for_each_column if right.shape[1] < _BLOCK else _for_all_columns
    return solve(readable(matrix), right, lower, unit_diagonal)


def _for_each_column(matrix: Array, right: Array, lower: bool, unit_diagonal: bool) -> Array:
    emitter, (size, count) = matrix.emitter, right.shape
    work, by_rows = Matrix.copy_of(transpose(right)), is_by_rows(matrix)
    for column in emitter.each(0, count):
        for number in emitter.each(0, size):
            j = number if lower else size - 1 - number
            at, entry = Index.of(j), work[column, j]
            known, unknown = ((0, j), (j + 1, size))[:: 1 if lower else -1]
            if by_rows:

                def term(places: Any, at: Any = at, column: Value = column) -> Value:
                    return matrix[at, places] * work[column, places]

                entry = entry - combined(operator.add, entry.like(0), term, *known, size)
            work[column, j] = entry = entry if unit_diagonal else entry * (1 / matrix[at, at])
            for _, places, wanted in () if by_rows else vectors(emitter, *unknown, size):
                old = work[column, places]
                new = where(wanted, old - entry * matrix[places, at], old)
                emitter.fence()
                work[column, places] = new
    return transpose(work.as_array(emitter, (count, size)))


def _for_all_columns(matrix: Array, right: Array, lower: bool, unit_diagonal: bool) -> Array:
    emitter, (size, count) = matrix.emitter, right.shape
    factors, work = Matrix.of(matrix), Matrix.copy_of(right)
    solution = work.as_array(emitter, right.shape)
    if not lower:
        factors, work = factors.mirrored(size, size), work.mirrored(size, None)
    for start, stop, span in _blocks(emitter, size):
        for j in emitter.each(start, stop):
            if not unit_diagonal:
                work.scale_row(j, 1 / factors[j, j], 0, count)
            for i in emitter.each(j + 1, stop):
                work.subtract_row(i, j, factors[i, j], 0, count)
        parts = (work, stop, 0), (factors, stop, stop - span), (work, stop - span, 0)
        multiply(*parts, (minimum(span, size - stop), count, span), subtracts=True)
    return solution
