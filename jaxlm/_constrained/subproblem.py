"""A step: the minimum of the quadratic model in the trust region, bent along the constraints."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import at_sides, nonzero_or_one
from .._linear.shapes import Flag, Scalar, Vector
from . import active_set
from .active_set import Guess, Solved
from .problem import Point, Problem
from .quadratic import QuadraticProgram, stiffness, typical_curvatures

_MOST_IGNORED = 1e-2  # the largest negative curvature that an error in the slopes can explain
_LONGEST_CORRECTION = 0.7  # as a fraction of the step


class Step(NamedTuple):
    x: Vector  # where it leads
    multipliers: Array
    move: Vector  # before its correction
    length: Scalar  # as a fraction of the trust region
    rise: Scalar  # of f, by the model
    values: Array  # of the constraints, by the model
    is_elastic: Flag  # whether it leaves some linearised constraint violated


class _Scales(NamedTuple):
    unknowns: Array  # d = unknowns·e
    multipliers: Array
    rows: Array  # 0 for a row that no step can bring to zero, or change its sign
    settled: Array  # the multipliers of such rows


def step_from(
    problem: Problem, point: Point, units: Array, radius: Array, most: Array, was_elastic: Array
) -> Step:
    """Each unknown moves by `radius`·`units` at most, and no multiplier exceeds `most`."""
    program, scales = _scaled(problem, point, units, radius, most)
    guess, eps = _first_guess(problem, point, scales, was_elastic), problem.eps
    # Along a curved set of minima, the curvature is as negative as the slopes are unbalanced.
    unbalanced = jnp.max(jnp.abs(problem.projected_slopes(point)) * units)
    error = unbalanced / nonzero_or_one(jnp.max(units * (point.forces + point.absolute.hvp(units))))
    ignored = jnp.clip(10 * error, 10 * max(program.eps**0.5, 4 * eps), _MOST_IGNORED)
    solved = active_set.solve(program, guess, ignored, 1 / jnp.maximum(radius, 1))

    move, multipliers, bounds, rows = solved.guess
    is_kept = scales.rows > 0
    multipliers = at_sides(rows, program.least, program.most, multipliers)
    multipliers = jnp.where(is_kept, multipliers * scales.multipliers, scales.settled)
    is_elastic = jnp.where(
        is_kept, (rows > 0) | ((rows < 0) & problem.is_equality), multipliers != 0
    )
    # Without a slope of f, the multipliers of a feasible step would only tend to zero.
    multipliers = jnp.where(jnp.any(is_elastic) | jnp.any(point.gradient != 0), multipliers, 0)
    move = at_sides(jnp.where(solved.settled, bounds, 0), program.lower, program.upper, move)
    d = scales.unknowns * move
    values = point.values + point.matrices.jvp(d)
    x = _end(problem, point, scales, move, bounds)
    if problem.constraints is not None:
        correction = _correction(program, solved, scales.rows * (values - problem.constraints(x)))
        x = _end(problem, point, scales, move + correction, bounds)
    x = jnp.where(jnp.all(jnp.isfinite(x)), x, point.x)  # `fn` never sees a failed factor's NaN.
    rise = jnp.sum(d * (point.gradient + point.matrices.hvp(d) / 2))
    length = jnp.max(jnp.abs(d) / (radius * units))
    return Step(x, multipliers, d, length, rise, values, jnp.any(is_elastic))


def _scaled(
    problem: Problem, point: Point, units: Array, radius: Array, most: Array
) -> tuple[QuadraticProgram, _Scales]:
    absolute, eps = point.absolute, problem.eps
    widths = jnp.minimum(radius * units, problem.upper - problem.lower)
    reach, least = absolute.jvp(widths), jnp.where(problem.is_equality, -most, 0)
    noise = 4 * eps * point.terms(jnp.abs(point.x))
    is_kept = (jnp.abs(point.values) <= reach) & (reach > 0)
    settled = jnp.where(point.values > noise, least, jnp.where(point.values < -noise, most, 0))
    settled = jnp.where(is_kept, 0, settled)
    forces = widths * (point.forces + absolute.vjp(jnp.abs(settled)))
    size = jnp.max(forces + widths * absolute.hvp(widths))
    size = nonzero_or_one(jnp.where(size > 0, size, jnp.max(most * reach, initial=0)))
    rows = jnp.where(is_kept, 1 / nonzero_or_one(reach), 0)

    matrices = point.matrices.scaled(widths, 1 / size, rows)
    curvatures = typical_curvatures(matrices, forces * jnp.sqrt(jnp.minimum(radius, 1)) / size)
    # Along a direction without curvature, rounding then moves x by a small part of the box at most.
    terms = widths * (point.forces + problem.gradient_terms(point, jnp.abs(point.x)))
    least_damping = 4 * eps * terms / size * jnp.maximum(radius, 1)
    least_damping += float(jnp.finfo(size.dtype).eps) ** 0.85 * curvatures
    has_room, room = widths > 0, nonzero_or_one(widths)
    program = QuadraticProgram(
        gradient=widths * (point.gradient - point.matrices.vjp(settled)) / size,
        matrices=matrices,
        values=jnp.where(is_kept, rows * point.values, 1),
        noise=rows * noise,
        least=jnp.where(is_kept, least * reach / size, 0),
        most=jnp.where(is_kept, most * reach / size, 1),
        lower=jnp.where(has_room, jnp.maximum((problem.lower - point.x) / room, -1), -1),
        upper=jnp.where(has_room, jnp.minimum((problem.upper - point.x) / room, 1), 1),
        least_damping=least_damping,
        curvatures=curvatures,
        stiffness=stiffness(matrices, curvatures, eps),
    )
    return program, _Scales(widths, size * rows, rows, settled)


def _first_guess(problem: Problem, point: Point, scales: _Scales, was_elastic: Array) -> Guess:
    """A constraint with next to no multiplier is left out, so that curvature across it shows."""
    weak, multipliers = problem.eps**0.5, point.multipliers / nonzero_or_one(scales.multipliers)
    holds = (scales.rows > 0) & (problem.is_equality | (multipliers > weak))
    multipliers = jnp.where(was_elastic, 0, multipliers)  # They were only the penalty.
    least = weak * (point.forces + point.absolute.hvp(scales.unknowns))
    bounds = jnp.where(scales.unknowns > 0, problem.active_bounds(point, least), 0)
    rows = jnp.where(holds, jnp.int32(0), jnp.int32(-1))
    return Guess(jnp.zeros_like(point.x), multipliers, bounds, rows)


def _correction(program: QuadraticProgram, solved: Solved, errors: Array) -> Array:
    """The second-order correction, which brings the active constraints back to their model."""
    move, _, bounds, _ = solved.guess
    correction, _ = solved.newton.solve(program.matrices, jnp.zeros_like(move), errors, bounds == 0)
    is_short = jnp.max(jnp.abs(correction)) <= _LONGEST_CORRECTION * jnp.max(jnp.abs(move))
    return jnp.where(is_short & solved.settled, correction, 0)


def _end(problem: Problem, point: Point, scales: _Scales, move: Array, bounds: Array) -> Array:
    """Rounding must leave no unknown just inside a bound that holds it."""
    lower, upper, widths = problem.lower, problem.upper, scales.unknowns
    x = jnp.clip(point.x + widths * move, lower, upper)
    is_near = jnp.where(bounds < 0, point.x - lower, upper - point.x) <= widths
    return problem.rounded(at_sides(jnp.where(is_near, bounds, 0), lower, upper, x))
