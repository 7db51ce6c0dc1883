"""The product of two large matrices, after Goto and van de Geijn (2008).

A BLAS library would start threads of its own under each of ours. Here a batch has one member to a
thread, and a lone problem shares its blocks among XLA's threads. Either way, each entry is summed
in the same order.
"""

import math
from functools import partial
from typing import Any, NamedTuple

from ..code.arrays import Array
from ..code.emitter import Emitter
from ..code.memory import Buffer, Index
from ..code.values import INDEX, POINTER, Value, minimum, where
from .storage import Matrix, as_index, tile_shape

# A panel of the right side stays in a first-level cache, and a block of the left in a second-level.
_PANEL_BYTES, _BLOCK_ROWS, _BLOCK_COLUMNS = 2**14, 120, 48
# The multiplications that repay waking another thread.
_WORTH_SHARING = 2**20


class _Arguments(NamedTuple):
    result: Any
    left: Any
    right: Any
    result_down: Any  # the strides, like the next four
    left_down: Any
    left_across: Any
    right_down: Any
    right_across: Any
    rows: Any
    columns: Any
    terms: Any
    subtracts: Any  # the product from the result, which it otherwise replaces
    upper: Any  # whether only the upper triangle is wanted


_POINTERS = 3
Corner = tuple[Matrix, Any, Any]  # a matrix from some row and column on


def multiply(
    result: Corner, left: Corner, right: Corner, sizes: Any, subtracts: bool, upper: bool = False
) -> None:
    """`sizes` counts the rows, columns and terms. `result` is padded."""
    emitter, dtype = result[0].buffer.base.code, result[0].buffer.dtype
    numbers = [result[0].strides[0], *left[0].strides, *right[0].strides, *sizes, subtracts, upper]
    pointers = [matrix.pointer(i, j) for matrix, i, j in (result, left, right)]
    arguments = _Arguments(*pointers, *(as_index(emitter, n + 0) for n in numbers))
    record = emitter.allocate(len(arguments), INDEX, False)
    for place, argument in enumerate(arguments):
        Buffer(record.base, record.start, argument.dtype, False).store(place, argument)
    count = _parts(arguments.rows, _BLOCK_ROWS) * _parts(arguments.columns, _BLOCK_COLUMNS)
    is_large = arguments.rows * arguments.columns * arguments.terms >= _WORTH_SHARING
    task = emitter.procedure(("product", dtype), partial(_block, emitter, dtype), POINTER, INDEX)
    emitter.run_tasks(task, Matrix(record, (1, 1)).pointer(), count, is_large)


def product(left: Array, right: Array, is_symmetric: bool) -> Array:
    """`left · rightᵀ`."""
    emitter, shape = left.emitter, (left.shape[0], right.shape[0])
    result = Matrix.padded(emitter, shape, left.dtype)
    emitter.flush()
    first = Matrix.of(left)
    second = first if is_symmetric else Matrix.of(right)
    sizes = (*shape, left.shape[1])
    multiply((result, 0, 0), (first, 0, 0), (second.transposed, 0, 0), sizes, False, is_symmetric)
    for i in emitter.each(1, shape[0]) if is_symmetric else ():
        with emitter.count(i) as (_, j):
            result[i, j] = result[j, i]
    return result.as_array(emitter, shape)


def _parts(size: Value, part: int) -> Value:
    if size.known is not None:
        return size.like(-(-size.known // part))
    return size.code.binary("udiv", size + (part - 1), size.like(part))


def _block(emitter: Emitter, dtype: Any, record: Value, number: Value) -> None:
    """One block of the result."""
    kinds = [POINTER] * _POINTERS + [INDEX] * (len(_Arguments._fields) - _POINTERS)
    job = _Arguments(*(Buffer(record, 0, kind, False).load(i) for i, kind in enumerate(kinds)))
    tall, vectors = tile_shape(emitter)
    wide = vectors * emitter.width
    depth = _PANEL_BYTES // (wide * dtype.itemsize)
    panel = Matrix(Buffer(emitter.on_stack(_PANEL_BYTES), 0, dtype, False), (wide, 1))
    across = _parts(job.columns, _BLOCK_COLUMNS)
    top = emitter.binary("udiv", number, across) * _BLOCK_ROWS
    start = emitter.binary("urem", number, across) * _BLOCK_COLUMNS

    def tiles(column: Value, bottom: Value, first: Value, terms: Value) -> None:
        _pack(job, panel, first, terms, column)
        for tile in emitter.each(0, _parts(bottom - top, tall)):
            rows = [minimum(top + tile * tall + i, bottom - 1) for i in range(tall)]
            _tile(job, panel, first, terms, rows, column)

    for layer in emitter.each(0, _parts(job.terms, depth)):
        first = layer * depth
        terms = minimum(job.terms - first, depth)
        for strip in emitter.each(0, _parts(minimum(job.columns - start, _BLOCK_COLUMNS), wide)):
            column = start + strip * wide
            bottom = minimum(top + _BLOCK_ROWS, job.rows)
            bottom = where(job.upper.ne(0), minimum(bottom, column + wide), bottom)
            emitter.branch(top < bottom, partial(tiles, column, bottom, first, terms))


def _pack(job: _Arguments, panel: Matrix, first: Value, terms: Value, column: Value) -> None:
    """Copy some columns of the right side. Past its end, the last one is repeated."""
    emitter, wide, dtype = first.code, panel.strides[0], panel.buffer.dtype
    right, count = Buffer(job.right, 0, dtype, False), math.gcd(wide, 8)

    def copy(offsets: list[Any], places: list[Any]) -> None:
        with emitter.count(terms) as (_, k):
            row = Index.of((first + k) * job.right_down)
            for offset, place in zip(offsets, places, strict=True):
                panel[k, place] = right.load(row + offset)

    def by_vectors() -> None:
        places = [Index.of(emitter.lane) + j for j in range(0, wide, emitter.width)]
        copy([Index.of(column) + place for place in places], places)

    def by_entries() -> None:
        for group in emitter.each(0, wide // count):
            places = [group * count + j for j in range(count)]
            sources = [minimum(column + j, job.columns - 1) * job.right_across for j in places]
            copy(list(map(Index.of, sources)), [Index.of(group) * count + j for j in range(count)])

    is_whole = job.right_across.eq(1) & (column + wide <= job.columns)
    emitter.branch(is_whole, by_vectors)
    emitter.branch(~is_whole, by_entries)


def _tile(
    job: _Arguments, panel: Matrix, first: Value, terms: Value, rows: list[Value], column: Value
) -> None:
    emitter, dtype = first.code, panel.buffer.dtype
    places = [Index.of(emitter.lane) + j for j in range(0, panel.strides[0], emitter.width)]
    zero, left = emitter.constant(0, dtype), Matrix(Buffer(job.left, 0, dtype, False), (1, 1))
    starts = [left.pointer(row * job.left_down, first * job.left_across) for row in rows]
    totals = []
    with emitter.count(terms) as (loop, k):
        entries, offset = [panel[k, place] for place in places], Index.of(k * job.left_across)
        for start in starts:
            factor = Buffer(start, 0, dtype, False).load(offset)
            for entry in entries:
                total = loop.carry(zero, True)
                totals.append(total + factor * entry)
                loop.update(total, totals[-1])

    result, subtracts = Buffer(job.result, 0, dtype, False), job.subtracts.ne(0)
    sign, keeps = where(subtracts, zero.like(-1), 1), emitter.spread(subtracts | (first > 0))
    supply, changes = iter(totals), []
    for row in rows:
        for place in places:
            offset = Index.of(row * job.result_down + column) + place
            old = result.load(offset)
            new = where(keeps, old, 0) + sign * next(supply)
            changes.append((offset, where(place.value() < job.columns - column, new, old)))
    emitter.fence()
    for offset, new in changes:  # Only now, as the last tile may repeat a row.
        result.store(offset, new)
