"""Small dense factorisations as plain array code, with the outputs of `jax.lax.linalg`.

A library call takes one matrix at a time. These run across lanes like any other arithmetic.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._tracing.control import invertible

T = TypeVar("T")
# Jacobi's method converges quadratically, so even 32 columns settle in about ten sweeps.
_MOST_SWEEPS = 30


def _steps(count: int, step: Callable[[Array, T], T], start: T, reverse: bool = False) -> T:
    indices = lax.iota(np.uint32, count)  # Unsigned, so that indexing has no wrap to check for.
    return lax.scan(lambda carry, i: (step(i, carry), None), start, indices, reverse=reverse)[0]


def _take(array: Array, index: Any, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, keepdims=False)


def _put(array: Array, part: Array, index: Any, axis: int = 0) -> Array:
    return lax.dynamic_update_index_in_dim(array, part, index, axis)


def _keep(mask: Array, values: Array) -> Array:
    return lax.select(jnp.broadcast_to(mask, values.shape), values, lax.full_like(values, 0))


def _places(count: int) -> Array:
    return lax.iota(np.uint32, count)


def cholesky(matrix: Array) -> Array:
    """As in JAX, a matrix that isn't positive definite has NaN throughout its factor.

    It works on the transpose, which is how the solvers hold a factor. XLA copies a matrix that is
    transposed on its way into or out of a loop.
    """
    places = _places(len(matrix))

    def eliminate(j: Array, work: Array) -> Array:
        row = _take(work, j)
        row = _keep(places >= j, row * lax.rsqrt(_take(row, j)))
        rest = jnp.where(places[:, None] > j, work - row[:, None] * row[None], work)
        return jnp.where(places[:, None] == j, row[None], rest)

    upper = _steps(len(matrix), eliminate, matrix.T)
    return jnp.where(jnp.isnan(upper[-1, -1]), jnp.nan, upper).T  # NaN spreads to the last pivot.


def cholesky_by_entries(matrix: Array) -> Array:
    """Arithmetic on single numbers, which an accelerator fuses into one kernel."""
    size, rows = len(matrix), [list(row) for row in matrix]
    for j in range(size):
        column = [_less(rows[i][j], rows[i][:j], rows[j][:j]) for i in range(j, size)]
        scale = lax.rsqrt(column[0])
        for i in range(size):
            rows[i][j] = column[i - j] * scale if i >= j else jnp.zeros_like(scale)
    lower = jnp.stack([entry for row in rows for entry in row]).reshape(size, size)
    return jnp.where(jnp.isnan(rows[-1][-1]), jnp.nan, lower)


def _less(total: Array, left: list[Array], right: list[Array]) -> Array:
    for a, b in zip(left, right, strict=True):
        total = total - a * b
    return total


def triangular_solve(matrix: Array, right: Array, by_entries: bool, **params: bool) -> Array:
    """Like `cholesky`, it reads the transpose. An unknown's column lies along `axis` of that."""
    stored, on_left = (jnp.conj(matrix) if params["conjugate_a"] else matrix).T, params["left_side"]
    axis, right = int(params["transpose_a"] == on_left), right if on_left else right.T
    substitute = _written_out if by_entries else _substitute
    solution = substitute(stored, axis, right, params["lower"] != axis, params["unit_diagonal"])
    return solution if on_left else solution.T


def _substitute(stored: Array, axis: int, right: Array, forward: bool, is_unit: bool) -> Array:
    places = _places(len(stored))

    def substitute(i: Array, solution: Array) -> Array:
        column, entry = _take(stored, i, axis), _take(solution, i)
        entry = entry if is_unit else entry / _take(column, i)
        later = (places > i if forward else places < i)[:, None]
        rest = jnp.where(later, solution - column[:, None] * entry[None], solution)
        return jnp.where(places[:, None] == i, entry[None], rest)

    return _steps(len(stored), substitute, right, reverse=not forward)


def _written_out(stored: Array, axis: int, right: Array, forward: bool, is_unit: bool) -> Array:
    matrix = stored if axis else stored.T
    rows, order = list(right), range(len(matrix))[:: 1 if forward else -1]
    for count, i in enumerate(order):
        known = order[:count]
        rest = _less(rows[i], [matrix[i, k] for k in known], [rows[k] for k in known])
        rows[i] = rest if is_unit else rest / matrix[i, i]
    return jnp.stack(rows)


def lu(matrix: Array) -> tuple[Array, Array, Array]:
    """Gaussian elimination with partial pivoting."""
    rows, columns = map(_places, matrix.shape)

    def eliminate(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        work, pivots, order = carry
        column = _take(work, j, 1)
        sizes = jnp.abs(column.real) + jnp.abs(column.imag)
        pivot = lax.argmax(jnp.where(rows >= j, sizes, -1), 0, np.uint32)

        def swapped(array: Array) -> Array:
            at = rows.reshape(-1, *[1] * (array.ndim - 1))
            chosen = jnp.sum(_keep(at == pivot, array), 0, array.dtype, keepdims=True)
            return jnp.where(at == j, chosen, jnp.where(at == pivot, _take(array, j)[None], array))

        work = swapped(work)
        top, column = _take(work, j), _take(work, j, 1)
        factors = column / jnp.where(_take(top, j) == 0, 1, _take(top, j))
        below = (rows > j)[:, None]
        work = jnp.where(below & (columns > j)[None], work - factors[:, None] * top[None], work)
        work = jnp.where(below & (columns == j)[None], factors[:, None], work)
        return work, _put(pivots, pivot.astype(np.int32), j), swapped(order)

    count = min(matrix.shape)
    return _steps(count, eliminate, (matrix, jnp.zeros(count, np.int32), rows.astype(np.int32)))


def qr(matrix: Array, *, full_matrices: bool) -> tuple[Array, Array]:
    """Householder reflections, with LAPACK's signs."""
    (height, width), count = matrix.shape, min(matrix.shape)
    rows, columns, kept = _places(height), _places(width), height if full_matrices else count

    def reflect(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        work, weights = carry
        column = _take(work, j, 1)
        head, tail = _take(column, j), _keep(rows > j, column)
        rest = jnp.max(jnp.abs(tail))
        scale = invertible(jnp.maximum(rest, jnp.abs(head)))
        length = scale * jnp.sqrt(jnp.square(head / scale) + jnp.sum(jnp.square(tail / scale)))
        new = jnp.where(rest == 0, head, jnp.where(head < 0, length, -length))
        weight = jnp.where(rest == 0, 0, (new - head) / new)
        vector = jnp.where(rows == j, 1, tail / jnp.where(rest == 0, 1, head - new))
        work = work - vector[:, None] * _keep(columns > j, weight * (vector @ work))[None]
        column = jnp.where(rows < j, column, jnp.where(rows == j, new, vector))
        return _put(work, column, j, 1), _put(weights, weight, j)

    work, weights = _steps(count, reflect, (matrix, jnp.zeros(count, matrix.dtype)))

    def unfold(j: Array, unitary: Array) -> Array:
        vector = jnp.where(rows == j, 1, _keep(rows > j, _take(work, j, 1)))  # under the diagonal
        return unitary - vector[:, None] * (_take(weights, j) * (vector @ unitary))[None]

    unitary = _steps(count, unfold, jnp.eye(height, kept, dtype=matrix.dtype), reverse=True)
    return unitary, _keep(rows[:kept, None] <= columns[None], work[:kept])


def svd(matrix: Array, *, compute_uv: bool) -> tuple[Array, ...]:
    """The thin SVD, by one-sided Jacobi rotations of the R of a QR."""
    if matrix.shape[0] < matrix.shape[1]:
        values, *vectors = svd(matrix.T, compute_uv=compute_uv)
        return values, *(part.T for part in vectors[::-1])
    unitary, upper = qr(matrix, full_matrices=False)
    scale = invertible(jnp.max(jnp.abs(upper)))

    def moments(first: Array, second: Array) -> tuple[Array, ...]:
        a, b = jnp.sum(first * first, 1), jnp.sum(second * second, 1)
        return a, b, jnp.sum(first * second, 1), jnp.sqrt(a) * jnp.sqrt(b)

    work, rotation = _jacobi(upper.T / scale, moments, both_sides=False)
    values = jnp.sqrt(jnp.sum(jnp.square(work), 1))
    order = jnp.argsort(-values)
    values = values[order]
    if not compute_uv:
        return (scale * values,)
    # A second QR normalises the columns, and fills in those of singular values that are zero.
    left, signs = qr(work[order].T, full_matrices=False)
    left = left * jnp.where(jnp.diagonal(signs) < 0, -1, 1).astype(left.dtype)[None]
    return scale * values, unitary @ left, rotation[order]


def eigh(matrix: Array, *, lower: bool) -> tuple[Array, Array]:
    """Jacobi's method for a symmetric matrix."""
    half = jnp.tril(matrix if lower else matrix.T)
    scale = invertible(jnp.max(jnp.abs(half)))

    def moments(first: Array, second: Array) -> tuple[Array, ...]:
        pairs = len(first)
        blocks = first[:, :pairs], second[:, pairs:], first[:, pairs:]
        a, b, coupling = map(_diagonal, blocks)
        return a, b, coupling, jnp.sqrt(jnp.abs(a * b)) + jnp.finfo(a.dtype).eps

    work, rotation = _jacobi((half + jnp.tril(half, -1).T) / scale, moments, both_sides=True)
    order = jnp.argsort(values := _diagonal(work))
    return rotation[order].T, scale * values[order]


def _diagonal(matrix: Array) -> Array:
    places = _places(len(matrix))
    return jnp.sum(_keep(places[:, None] == places[None], matrix), 1)


def _jacobi(matrix: Array, moments: Callable[..., Any], both_sides: bool) -> tuple[Array, Array]:
    """R·matrix, or R·matrix·Rᵀ, in which no two rows are coupled; and the rotation R.

    A round rotates each row of the first half with its partner in the second, all at once. The rows
    then move as the players of a round-robin tournament do, so that in a sweep every two meet once.
    `moments(first, second)` gives each pair's 2 × 2 matrix (a, b and their coupling), and the size
    to hold the coupling against.
    """
    size, eps, pairs = len(matrix), jnp.finfo(matrix.dtype).eps, (len(matrix) + 1) // 2

    def one_round(carry: tuple[Array, Array, Array], _: None) -> tuple[Any, None]:
        work, rotation, moved = carry
        a, b, coupling, scale = moments(work[:pairs], work[pairs:])
        coupled = jnp.abs(coupling) > eps * size**0.5 * scale
        gap = (b - a) / 2
        tangent = coupling / (gap + jnp.where(gap < 0, -1, 1) * jnp.hypot(gap, coupling))
        tangent = jnp.where(coupled, tangent, 0)[:, None]
        cosine = lax.rsqrt(1 + tangent * tangent)

        def rotated(rows: Array) -> Array:
            first, second = rows[:pairs], rows[pairs:]
            first, second = cosine * (first - tangent * second), cosine * (second + tangent * first)
            if pairs == 1:
                return jnp.concatenate([first, second])
            return jnp.concatenate([first[:1], second[:1], first[1:-1], second[1:], first[-1:]])

        work = rotated(rotated(work).T).T if both_sides else rotated(work)
        return (work, rotated(rotation), moved | jnp.any(coupled)), None

    def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        start = (*carry[:2], jnp.bool_(False))
        return *lax.scan(one_round, start, length=2 * pairs - 1)[0], carry[3] + 1

    # An odd size gets a row of zeros, which is never coupled. A sweep ends with every row in place.
    start = jnp.pad(matrix, (0, size % 2)), jnp.eye(2 * pairs, size, dtype=matrix.dtype)
    start += jnp.bool_(size > 1), jnp.int32(0)
    work, rotation, *_ = lax.while_loop(lambda c: c[2] & (c[3] < _MOST_SWEEPS), sweep, start)
    return work[:size, :size], rotation[:size]
