"""The SVD, the symmetric eigenproblem and the Q of large matrices, by SciPy's LAPACK.

Only derivatives and error bars at a nearly singular point need them, so the library's own threads
seldom run.
"""

import math
from typing import Any

import numpy as np

from ..code.arrays import Array, from_buffer
from ..code.emitter import Emitter, Term
from ..code.memory import Buffer
from ..code.values import Value, where
from ..functions.floats import is_finite
from .storage import Matrix, transpose

_INT32 = np.dtype(np.int32)
_BLOCK = 64  # Workspace for blocks of this many columns lets LAPACK use its fast routines.


def unitary(reflections: Array, weights: Buffer, columns: int) -> Array:
    """The Q of a QR, from a row for each reflection."""
    emitter, (count, height) = reflections.emitter, reflections.shape
    work = Matrix.padded(emitter, (columns, height), reflections.dtype)
    reflections.write(work.buffer, work.place)
    emitter.flush()
    space = _space(reflections, _BLOCK * columns)
    _call(reflections, "orgqr", height, columns, count, work, weights, *space)
    return transpose(work.as_array(emitter, (columns, height)))


def svd(matrix: Array, full_matrices: bool, compute_uv: bool) -> list[Array]:
    emitter, (height, width), dtype = matrix.emitter, matrix.shape, matrix.dtype
    count, job = min(height, width), "SA"[full_matrices] if compute_uv else "N"
    sides = (height, width) if job == "A" else (count, count) if compute_uv else (1, 1)
    shapes = [(sides[0], height), (width, sides[1])]
    (work, finite), values = _finite_copy(matrix), emitter.allocate(count, dtype, False)
    left, right = (Matrix.padded(emitter, shape, dtype) for shape in shapes)
    space = _space(matrix, 4 * count**2 * compute_uv + 2 * _BLOCK * (height + width))
    integers = emitter.allocate(8 * count, _INT32, False)
    arrays = work, values, left, right, *space, integers
    sound = _call(matrix, "gesdd", ord(job), height, width, *arrays)
    pairs = zip((left, right), shapes, strict=True)
    vectors = [transpose(side.as_array(emitter, shape)) for side, shape in pairs]
    outputs = [from_buffer(emitter, values, (count,)), *vectors * compute_uv]
    return [_nan_unless(sound & finite, output) for output in outputs]


def eigh(matrix: Array, lower: bool) -> list[Array]:
    emitter, size = matrix.emitter, matrix.shape[0]
    (work, finite), values = _finite_copy(matrix), emitter.allocate(size, matrix.dtype, False)
    space, count = _space(matrix, 1 + (_BLOCK + 2 * size) * size), 3 + 5 * size
    integers = emitter.allocate(count, _INT32, False)
    arrays = work, values, *space, integers, count
    sound = _call(matrix, "syevd", ord("V"), ord("UL"[lower]), size, *arrays)
    outputs = transpose(work.as_array(emitter, matrix.shape)), from_buffer(emitter, values, (size,))
    return [_nan_unless(sound & finite, output) for output in outputs]


def _space(matrix: Array, size: int) -> tuple[Buffer, int]:
    return matrix.emitter.allocate(size, matrix.dtype, False), size


def _finite_copy(matrix: Array) -> tuple[Matrix, Value]:
    """By columns, with zeros for what isn't finite, on which LAPACK may never return."""
    emitter, work = matrix.emitter, Matrix.copy_of(transpose(matrix))

    def clean(index: Any) -> dict[Any, Term]:
        finite = is_finite(work[index])
        work[index] = where(finite, work[index], 0)
        return {0: Term(finite, Value.__and__, True)}

    return work, emitter.sweep(matrix.shape[::-1], clean, vectors=False)[0]


def _nan_unless(sound: Value, array: Array) -> Array:
    def entry(index: Any) -> Value:
        return where(sound, array[index], math.nan)

    return Array(array.emitter, array.shape, array.dtype, array.axes, entry, [array], 1)


def _call(like: Array, name: str, *arguments: Any) -> Value:
    """Fortran takes each number by its address, and a matrix with its stride. Returns success."""
    emitter: Emitter = like.emitter
    parts = ([a.buffer, a.strides[0]] if isinstance(a, Matrix) else [a] for a in arguments)
    flat = [entry for part in parts for entry in part]
    numbers, pointers = Matrix(emitter.allocate(len(flat) + 1, _INT32, False), (0, 1)), []
    for place, argument in enumerate([*flat, 0]):
        if isinstance(argument, Buffer):
            pointers.append(Matrix(argument, (0, 1)).pointer())
        else:
            numbers[0, place] = emitter.constant(argument, _INT32)
            pointers.append(numbers.pointer(0, place))
    function = emitter.outside(f"lapack_{'s' if like.dtype.itemsize == 4 else 'd'}{name}")
    emitter.say(f"call void {function.text}({', '.join(pointer.typed for pointer in pointers)})")
    return numbers[0, len(flat)].eq(0)
