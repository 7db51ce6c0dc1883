"""The exact solution of a quadratic program, by Newton's steps on guesses of its active set.

The first guess is that of the last step, which near a solution is right. If a few rounds don't
settle it, the interior method supplies a better one.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._linear.arithmetic import at_sides
from .._linear.shapes import zeros_like_result
from .._tracing.control import select
from . import interior
from .interior import Interior
from .quadratic import Newton, QuadraticProgram

_ROUNDS, _REFINEMENTS = 3, 2
_MOST_CHANGES = 3  # A guess that needs more is too far off for a few rounds.
_INEXACT = 1e-4  # the error of a row that holds, as a fraction of the move
# The interior method stops for a guess each time that its error has fallen by this factor.
_ERROR_FALL, _GUESSES = 1e-3, 3


class Guess(NamedTuple):
    move: Array
    multipliers: Array
    bounds: Array  # -1 or 1 for an unknown on its lower or upper bound, else 0
    rows: Array  # -1 or 1 for a multiplier at its least or its most, and 0 where the row holds


class Solved(NamedTuple):
    guess: Guess
    newton: Newton  # of the last round
    settled: Array  # whether the guess is a local minimum. If not, it is the interior method's.


def solve(program: QuadraticProgram, guess: Guess, most_damping: Array, share: Array) -> Solved:
    """The move is likely to be this `share` of the box. A negative curvature that `most_damping`
    outweighs is not followed."""

    def attempt(carry: tuple[Array, Interior, Solved]) -> tuple[Array, Interior, Solved]:
        number, inside, last = carry
        tolerance = jnp.maximum(
            share**2 * _ERROR_FALL ** number.astype(share.dtype), 8 * program.eps
        )
        inside = interior.advance(program, inside, jnp.where(number == 0, 1, tolerance))
        guess = select(number == 0, last.guess, _guess_from(inside))
        # From zero, equalities that repeat get the least multipliers, and not arbitrary ones.
        anew = jnp.where((number > 0) & (program.least < 0), 0, guess.multipliers)
        new = _rounds(program, last._replace(guess=guess._replace(multipliers=anew)), most_damping)
        return number + 1, inside, new._replace(guess=select(new.settled, new.guess, guess))

    blank = zeros_like_result(_round, program, guess, most_damping)[0]._replace(guess=guess)
    first = jnp.int32(0), Interior.start(program), blank
    return lax.while_loop(lambda c: ~c[2].settled & (c[0] <= _GUESSES), attempt, first)[2]


def _guess_from(inside: Interior) -> Guess:
    slacks, duals = inside.slacks, inside.duals
    bounds = _side(slacks[0] < jnp.minimum(duals[0], slacks[1]), slacks[1] < duals[1])
    rows = _side(duals[2] < jnp.minimum(slacks[2], duals[3]), duals[3] < slacks[3])
    return Guess(inside.move, inside.multipliers, bounds, rows)


def _rounds(program: QuadraticProgram, start: Solved, most_damping: Array) -> Solved:
    def going(carry: tuple[Any, ...]) -> Array:
        number, _, may_settle = carry
        return may_settle & (number < _ROUNDS)

    def next_round(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        return carry[0] + 1, *_round(program, carry[1].guess, most_damping)

    return lax.while_loop(going, next_round, (jnp.int32(0), start, jnp.bool_(True)))[1]


def _round(program: QuadraticProgram, guess: Guess, most_damping: Array) -> tuple[Solved, Array]:
    """The minimum for one guess, with the next guess; and whether that is worth a round."""
    free, holds = guess.bounds == 0, guess.rows == 0
    weights = jnp.where(holds, program.stiffness, 0)
    diagonals = jnp.where(free, program.least_damping, 1), program.curvatures
    dampings = jnp.zeros_like(most_damping), lambda _: most_damping
    newton = Newton.of(program.matrices, weights, *diagonals, *dampings, free)

    def refine(_: Any, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        e, y = newton.solve(program.matrices, -program.slopes(*pair), -program.rows(pair[0]), free)
        return pair[0] + e, pair[1] + y

    move = at_sides(guess.bounds, program.lower, program.upper, guess.move)
    multipliers = at_sides(guess.rows, program.least, program.most, guess.multipliers)
    move, multipliers = lax.fori_loop(0, _REFINEMENTS, refine, (move, multipliers))

    slopes, rows = program.slopes(move, multipliers), program.rows(move)
    noise = program.noise + program.eps**0.6 * jnp.max(jnp.abs(move))
    outside = _side(move < program.lower - program.eps, move > program.upper + program.eps)
    bounds = jnp.where(
        free, outside, jnp.where(guess.bounds.astype(slopes.dtype) * slopes > 0, 0, guess.bounds)
    )
    outside = _side(multipliers < program.least, multipliers > program.most)
    sides = jnp.where(
        holds, outside, jnp.where(guess.rows.astype(rows.dtype) * rows > noise, 0, guess.rows)
    )
    changes = jnp.sum(bounds != guess.bounds) + jnp.sum(sides != guess.rows)
    settled = (changes == 0) & newton.is_definite
    settled &= jnp.all(~holds | (jnp.abs(rows) <= noise + _INEXACT * jnp.max(jnp.abs(move))))
    move = jnp.clip(move, program.lower, program.upper)
    new = Guess(move, jnp.clip(multipliers, program.least, program.most), bounds, sides)
    return Solved(new, newton, settled), newton.is_definite & ~settled & (changes <= _MOST_CHANGES)


def _side(is_low: Array, is_high: Array) -> Array:
    return jnp.where(is_low, jnp.int32(-1), is_high.astype(jnp.int32))
