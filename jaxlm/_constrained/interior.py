"""Mehrotra's (1992) primal-dual interior method, for the program of `quadratic.py`.

With r = p - n, there are four kinds of pair whose products tend to zero:

    slack    e - lower    upper - e    p            n
    dual     z₋           z₊           y - least    most - y

Where the program isn't convex, Newton's matrix is damped and the products fall slowly, so that the
iterate has time to follow the negative curvature.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._linear.arithmetic import scattered
from .._tracing.control import select
from .quadratic import Newton, QuadraticProgram

Four = tuple[Array, ...]
MOST_ITERATIONS = 50  # A convex program takes about ten.
_TO_BOUNDARY = 0.99
# The damping moves in factors of this. Within it of the least that would do, the distance from a
# saddle grows by at least a half in each iteration.
_DAMPING_FACTOR, _LEAST_DAMPING, _MOST_DAMPING = 3, 1e-3, 1e6
_DAMPED_CENTRING = 0.3  # the fraction of the products that a damped iteration aims to leave


class Interior(NamedTuple):
    move: Array  # e
    multipliers: Array  # y
    slacks: Four
    duals: Four
    damping: Array
    error: Array
    iterations: Array

    @classmethod
    def start(cls, program: QuadraticProgram) -> "Interior":
        """Every product is 1. The move is off centre, as a symmetric one could end at a saddle."""
        lower, upper, least, most = program.lower, program.upper, program.least, program.most
        share = jnp.asarray(0.4 + 0.2 * scattered(len(lower) + 1)[1:], lower.dtype)
        below, above = share * (upper - lower), (1 - share) * (upper - lower)
        y = jnp.minimum(1 / jnp.maximum(program.rows(lower + below), 1), most / 2)
        y = jnp.where(least < 0, 0, y)
        slacks, duals = (below, above, 1 / (y - least), 1 / (most - y)), (y - least, most - y)
        zero = jnp.zeros((), lower.dtype)
        duals = 1 / below, 1 / above, *duals
        return cls(lower + below, y, slacks, duals, zero, zero + 1, jnp.int32(0))


def advance(program: QuadraticProgram, start: Interior, tolerance: Array) -> Interior:
    def going(now: Interior) -> Array:
        return (now.error > tolerance) & (now.iterations < MOST_ITERATIONS)

    return lax.while_loop(going, lambda now: _iterate(program, now), start)


def _iterate(program: QuadraticProgram, now: Interior) -> Interior:
    slacks, duals = now.slacks, now.duals
    # Each pair is divided by its member that moves with e or y.
    inverses = tuple(1 / part for part in (*slacks[:2], *duals[2:]))
    ratios = _times((*duals[:2], *slacks[2:]), inverses)
    weights = 1 / (ratios[2] + ratios[3] + 1 / program.stiffness)
    lowered = jnp.where(now.damping > program.eps**0.5, now.damping / _DAMPING_FACTOR, 0)
    diagonal = ratios[0] + ratios[1] + program.least_damping
    newton = Newton.of(program.matrices, weights, diagonal, program.curvatures, lowered, _raised)
    slopes = program.slopes(now.move, now.multipliers) - duals[0] + duals[1]
    rows = program.rows(now.move) - slacks[2] + slacks[3]

    def direction(changes: Four) -> tuple[Array, Array, Four, Four]:
        """Newton's, for these changes of the products."""
        t = _times(changes, inverses)
        e, y = newton.solve(program.matrices, t[0] - t[1] - slopes, t[2] - t[3] - rows)
        of_slacks = e, -e, t[2] - ratios[2] * y, t[3] + ratios[3] * y
        return e, y, of_slacks, (t[0] - ratios[0] * e, t[1] + ratios[1] * e, y, -y)

    def longest(of_slacks: Four, of_duals: Four) -> Array:
        pairs = zip((*of_slacks, *of_duals), (*slacks, *duals), strict=True)
        return 1 / _largest([-change / value for change, value in pairs], _TO_BOUNDARY)

    products = _times(slacks, duals)
    gap = _mean(products)
    *_, of_slacks, of_duals = direction(tuple(-product for product in products))
    length = jnp.minimum(longest(of_slacks, of_duals), 1)
    left = _mean(_times(_moved(slacks, of_slacks, length), _moved(duals, of_duals, length)))
    centring = jnp.clip(left / gap, 0, 1) ** 3
    centring = jnp.maximum(centring, jnp.where(newton.damping > lowered, _DAMPED_CENTRING, 0))
    # The second-order term is only trusted as far as its step could go.
    pairs = zip(products, _times(of_slacks, of_duals), strict=True)
    e, y, of_slacks, of_duals = direction(
        tuple(centring * gap - product - length * second for product, second in pairs)
    )
    length = _TO_BOUNDARY * longest(of_slacks, of_duals)

    slacks, duals = _moved(slacks, of_slacks, length), _moved(duals, of_duals, length)
    left = [(1 - length) * slopes, (1 - length) * rows, newton.damping * program.curvatures * e]
    error = _largest([jnp.abs(part) for part in left], _mean(_times(slacks, duals)))
    move, multipliers = now.move + length * e, now.multipliers + length * y
    new = Interior(move, multipliers, slacks, duals, newton.damping, error, now.iterations + 1)
    # Past this gap, rounding decides the steps.
    is_sound = jnp.isfinite(error) & (gap > program.eps**1.5)
    return select(is_sound, new, now._replace(error=jnp.zeros_like(error)))


def _raised(damping: Array) -> Array:
    return jnp.clip(_DAMPING_FACTOR * damping, _LEAST_DAMPING, _MOST_DAMPING)


def _times(first: Four, second: Four) -> Four:
    return tuple(a * b for a, b in zip(first, second, strict=True))


def _moved(values: Four, changes: Four, length: Array) -> Four:
    return tuple(a + length * b for a, b in zip(values, changes, strict=True))


def _mean(parts: Four) -> Array:
    total = jnp.sum(parts[0] + parts[1]) + jnp.sum(parts[2] + parts[3])
    return total / sum(part.size for part in parts)


def _largest(parts: list[Array], least: Any) -> Array:
    for part in parts:
        least = jnp.maximum(least, jnp.max(part, initial=0))
    return least
