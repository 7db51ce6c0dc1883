"""Restarted GMRES (Saad and Schultz, 1986), with damping.

Each cycle builds an orthonormal basis V of the Krylov space of r = b - A·w, with A·V = V'·H. It
adds to w the V·y that minimises ‖r‖² + λ·‖w‖². That y is the least-squares solution of

    [H; √λ·I]·y = [‖r‖·e₁; -√λ·Vᵀw]

`jax.scipy.sparse.linalg.gmres` has no damping, and doesn't say whether it has converged.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .arithmetic import nonzero_or_one, norm, safe_divide
from .residual import VectorMap

# Longer vectors meet only the rows of the basis that are in use, this many at a time.
_SHORT, _BLOCK = 256, 4


class Iterate(NamedTuple):
    solution: Array  # w
    remainder: Array  # r, from a product with A and not from a recurrence
    objective: Array  # the root of what is minimised
    iterations: Array
    has_stagnated: Array


class _Cycle(NamedTuple):
    size: Array  # of the basis
    basis: Array  # Vᵀ
    newest: Array  # its next row
    # An orthonormal basis for the columns of [H; √λ·I], each followed by the y that gives it
    columns: Array
    left: Array  # what they leave of the right side, followed by -y
    null: Array  # z, with zᵀH = 0 and z₁ = 1. Without damping, the remainder would be ‖r‖/‖z‖.
    scale: Array  # of A, which the damping is relative to
    is_done: Array


def gmres(
    multiply: VectorMap,
    vector: Array,
    tolerance: Any,
    *,
    restart: int,
    limit: int | None,
    least_gain: float = 1e-3,
    damping: Any = None,
) -> Iterate:
    """From zero, until ‖r‖ ≤ `tolerance` for a `vector` of length 1, or for `limit` iterations.

    It has stagnated once a cycle lowers the objective by less than the fraction `least_gain`.
    """
    restart, limit = min(restart, len(vector)), min(limit or 2**30, 2**30)

    def cycle(carry: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        last, scale = carry
        room = jnp.minimum(restart, limit - last.iterations)
        end = _cycle(multiply, last, tolerance, restart, room, damping, scale)
        solution = last.solution - end.left[-restart:] @ end.basis
        remainder = vector - multiply(solution)
        objective = norm(remainder)
        if damping is not None:
            objective = jnp.hypot(objective, jnp.sqrt(damping) * end.scale * norm(solution))
        is_better = objective < last.objective
        return Iterate(
            jnp.where(is_better, solution, last.solution),
            jnp.where(is_better, remainder, last.remainder),
            jnp.where(is_better, objective, last.objective),
            last.iterations + end.size,
            ~(objective < (1 - least_gain) * last.objective),
        ), end.scale

    def going(carry: tuple[Iterate, Array]) -> Array:
        last = carry[0]
        return (norm(last.remainder) > tolerance) & ~last.has_stagnated & (last.iterations < limit)

    first = Iterate(jnp.zeros_like(vector), vector, norm(vector), jnp.int32(0), jnp.bool_(False))
    return lax.while_loop(going, cycle, (first, jnp.zeros((), vector.dtype)))[0]


def _cycle(
    multiply: VectorMap,
    last: Iterate,
    tolerance: Any,
    restart: int,
    room: Array,
    damping: Any,
    scale: Array,
) -> _Cycle:
    size, dtype = norm(last.remainder), last.remainder.dtype
    eps, places = jnp.finfo(dtype).eps, jnp.arange(restart + 1, dtype=jnp.int32)
    height = restart + 1 + (0 if damping is None else restart)

    def extend(cycle: _Cycle) -> _Cycle:
        basis = cycle.basis.at[cycle.size].set(cycle.newest, mode="promise_in_bounds")
        product = multiply(cycle.newest)
        length = norm(product)
        rest, column = _without_basis(safe_divide(product, length), basis, cycle.size + 1)
        new = jnp.sqrt(jnp.sum(jnp.square(rest)))
        is_next, unit = places == cycle.size + 1, (places[:-1] == cycle.size).astype(dtype)
        null = jnp.where(is_next, -(cycle.null[:-1] @ column) / jnp.maximum(new, eps), cycle.null)

        scale, left = jnp.where(cycle.scale > 0, cycle.scale, length), cycle.left
        parts = [jnp.where(is_next, new, jnp.append(column, 0)) * safe_divide(length, scale), unit]
        if damping is not None:
            parts.insert(1, jnp.sqrt(damping) * unit)
            along = jnp.sqrt(damping) * scale * (cycle.newest @ last.solution)
            left -= along * jnp.pad(unit, (restart + 1, restart))
        column, _ = _orthogonalised(jnp.concatenate(parts), cycle.columns, height)
        pivot = jnp.sqrt(jnp.sum(jnp.square(column[:height])))
        column = jnp.where(pivot > eps, safe_divide(column, pivot), 0)  # A may be singular.
        columns = cycle.columns.at[cycle.size].set(column, mode="promise_in_bounds")
        left -= (column[:height] @ left[:height]) * column

        goes_on = (size > tolerance * jnp.sqrt(jnp.sum(jnp.square(null)))) & (new > eps)
        is_done = ~goes_on | (cycle.size + 1 >= room)
        newest = rest / nonzero_or_one(new)
        return _Cycle(cycle.size + 1, basis, newest, columns, left, null, scale, is_done)

    first = _Cycle(
        size=jnp.int32(0),
        basis=jnp.zeros((restart, len(last.remainder)), dtype),
        newest=safe_divide(last.remainder, size),
        columns=jnp.zeros((restart, height + restart), dtype),
        left=jnp.pad(size[None], (0, height + restart - 1)),
        null=(places == 0).astype(dtype),
        scale=scale,
        is_done=jnp.bool_(False),
    )
    end = lax.while_loop(lambda cycle: ~cycle.is_done, extend, first)
    return end._replace(left=safe_divide(end.left, end.scale))


def _without_basis(vector: Array, basis: Array, count: Array) -> tuple[Array, Array]:
    """`_orthogonalised`, for a basis that is zero after `count` rows."""
    if len(vector) <= _SHORT or len(basis) <= _BLOCK:
        return _orthogonalised(vector, basis)

    def remove(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """Modified Gram-Schmidt, for which one round is enough. The last block may overlap."""
        start, vector, parts = carry
        rows, old = (lax.dynamic_slice_in_dim(array, start, _BLOCK) for array in (basis, parts))
        more = rows @ vector
        parts = lax.dynamic_update_slice_in_dim(parts, old + more, start, 0)
        return start + _BLOCK, vector - more @ rows, parts

    first = jnp.int32(0), vector, jnp.zeros(len(basis), vector.dtype)
    _, vector, parts = lax.while_loop(lambda carry: carry[0] < count, remove, first)
    return vector, parts


def _orthogonalised(vector: Array, rows: Array, height: int | None = None) -> tuple[Array, Array]:
    """The vector without its parts along the rows, and those parts. Only the first entries count.

    The second round of Gram-Schmidt removes the rounding error of the first.
    """
    parts = jnp.zeros(len(rows), vector.dtype)
    for _ in range(2):
        more = rows[:, :height] @ vector[:height]
        vector, parts = vector - more @ rows, parts + more
    return vector, parts
