"""Householder's QR of a large matrix, with LAPACK's signs.

It works on the transpose, so that a column is contiguous. A block of reflections is applied to the
later columns at once, by matrix products.
"""

import operator
from typing import Any

import numpy as np

from ..code.arrays import Array
from ..code.axes import LOOPED
from ..code.memory import as_value
from ..code.values import Value, clamp, maximum, minimum, where
from ..functions.floats import sqrt
from . import lapack
from .products import multiply
from .storage import Matrix, combined, transpose

_BLOCK = 24  # whole tiles of a product, on any processor


def qr(matrix: Array, full_matrices: bool, wants_unitary: bool) -> list[Array]:
    emitter, (height, width), dtype = matrix.emitter, matrix.shape, matrix.dtype
    count = min(height, width)
    work, weights = Matrix.copy_of(transpose(matrix)), Matrix.padded(emitter, (1, count), dtype)
    for number in emitter.each(0, -(-count // _BLOCK)):
        start = number * _BLOCK
        stop = minimum(start + _BLOCK, count)
        for j in emitter.each(start, stop):
            weights[0, j] = _reflect(work, j, stop, height)
        _apply_block(work, weights, start, stop, matrix.shape)
    kept, factors = height if full_matrices else count, work.as_array(emitter, (width, height))

    def entry(index: Any) -> Value:
        i, j = (as_value(emitter, place) for place in index)
        return where(i <= j, factors[index[::-1]], 0)

    upper = Array(emitter, (kept, width), dtype, [LOOPED] * 2, entry, [factors], 1)
    if not wants_unitary:
        return [upper, upper]
    return [lapack.unitary(work.as_array(emitter, (count, height)), weights.buffer, kept), upper]


def _reflect(work: Matrix, j: Value, stop: Value, height: int) -> Value:
    """Turn the tail of column j into a reflection's vector, and apply that up to column `stop`."""
    emitter, head, tail = j.code, work[j, j], (j + 1, height, height)
    zero, tiny = head.like(0), float(np.finfo(head.dtype).tiny)
    rest = combined(maximum, zero, lambda at: abs(work[j, at]), *tail)
    scale = clamp(maximum(rest, abs(head)), tiny, 1 / tiny)

    def square(entry: Value) -> Value:
        scaled = (entry * (1 / scale)).rounded
        return scaled * scaled

    squares = combined(operator.add, zero, lambda at: square(work[j, at]), *tail)
    length = scale * sqrt(square(head) + squares)
    work[j, j] = new = where(rest.eq(0), head, where(head < 0, length, -length))
    weight, divisor = where(rest.eq(0), 0, (new - head) / new), where(rest.eq(0), 1, head - new)
    work.change_row(j, j + 1, height, lambda at: work[j, at] / divisor)
    for i in emitter.each(j + 1, stop):
        along = combined(operator.add, zero, lambda at, i=i: work[j, at] * work[i, at], *tail)
        amount = (weight * (work[i, j] + along)).rounded
        work[i, j] = work[i, j] - amount
        work.subtract_row(i, j, amount, j + 1, height)
    return weight


def _apply_block(work: Matrix, weights: Matrix, start: Value, stop: Value, shape: Any) -> None:
    emitter, (height, width), dtype = start.code, shape, work.buffer.dtype
    lengths = height, _BLOCK, width
    vectors, angles, amounts = (Matrix.padded(emitter, (_BLOCK, n), dtype) for n in lengths)
    count, later, length = stop - start, width - stop, height - start
    for k in emitter.each(0, count):

        def entry(at: Any, j: Value = start + k) -> Value:
            return where(at.value() > j, work[j, at], at.value().eq(j).astype(dtype))

        vectors.change_row(k, start, height, entry)
    block = (vectors, 0, start)
    multiply((angles, 0, 0), block, (vectors.transposed, start, 0), (count, count, length), False)
    multiply((amounts, 0, 0), block, (work.transposed, start, stop), (count, later, length), False)
    for k in emitter.each(0, count):  # Each reflection sees what those before it have done.
        amounts.scale_row(k, weights[0, start + k], 0, later)
        for i in emitter.each(k + 1, count):
            amounts.subtract_row(i, k, angles[k, i], 0, later)
    multiply((work, stop, start), (amounts.transposed, 0, 0), block, (later, length, count), True)
