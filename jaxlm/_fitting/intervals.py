"""Intervals from the profile likelihood.

An end is where the least cost with that parameter pinned meets a threshold. The root of the rise in
the cost is nearly linear in the distance (Bates and Watts, 1988), so Newton's method finds it. All
the ends are one batch.
"""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backends.lowering import compiled
from .._backends.primitive import apply
from .._derivatives.rule import differentiable
from .._engine.formulation import Found
from .._linear.arithmetic import positive
from .._methods.lm import DefaultSteps
from .._problems.equations import Equations
from .._problems.solve import find

# How far a trial may reach beyond the last, since that one's solution is its start.
_GROWTH = 4
# Newton's method crawls down a steep wall, so it isn't used from this many times too high.
_TOO_HIGH = 4
_NEAR_ZERO = 2**-10  # of the best value
_MOST_TRIALS = 150  # Bisecting down to a wall takes about 60.
_RESIDUALS_AT_ONCE = 2**22
# From here on, the quantile of t is a polynomial in 1/dof to the last digit.
_MANY_DOF, _DEGREE = 256, 8


class _Trial(NamedTuple):
    distance: Array  # from the best value
    x: Array
    height: Array  # the root of the rise in the cost, which is 1 at the end
    slope: Array


class _Search(NamedTuple):
    inside: _Trial  # the furthest below the threshold
    drift: Array  # how x changed with the distance on the way there
    outside: Array  # the least distance that was above it
    distance: Array  # to try next
    trials: Array
    finished: Array


def threshold(cost: Array, dof: Array, level: float, absolute: bool) -> tuple[Array, Array]:
    """How far the cost may rise, and how many standard errors that would be for a linear model.

    It is set by χ² with one degree of freedom if the noise is known, and otherwise by F(1, dof).
    """
    few, many = _quantiles(level)
    if absolute:
        normal = jnp.asarray(many[-1], cost.dtype)
        return normal**2 / 2, normal
    spare = jnp.maximum(dof, 1).astype(cost.dtype)
    listed = jnp.asarray(few, cost.dtype)[jnp.clip(dof, 1, _MANY_DOF) - 1]
    t = jnp.where(
        dof <= _MANY_DOF,
        listed,
        jnp.polyval(many.astype(cost.dtype), _MANY_DOF / jnp.maximum(spare, _MANY_DOF)),
    )
    return jnp.where(dof > 0, cost * t**2 / spare, jnp.inf), t


@lru_cache
def _quantiles(level: float) -> tuple[np.ndarray, np.ndarray]:
    """Student's t for each of a few degrees of freedom, and as a polynomial for more."""
    from scipy.special import stdtrit  # It is slow to import.

    nodes = (1 + np.polynomial.chebyshev.chebpts1(2 * _DEGREE)) / 2
    few, many = (
        -stdtrit(dof, (1 - level) / 2) for dof in (np.arange(_MANY_DOF) + 1.0, _MANY_DOF / nodes)
    )
    return few, np.polyfit(nodes, many, _DEGREE)


@compiled
def ends(
    equations: Equations, x: Array, cost: Array, rise: Array, places: Array, steps: Array
) -> Array:
    """The lower and the upper end for some unknowns of a flat problem, in two rows.

    `steps` guess how far away they are. They are NaN if x is no minimum, and so are the ends.
    """
    settings = equations.settings
    settings = replace(settings, method=DefaultSteps(), history=False, verbose=False)
    unbounded = jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf)
    equations = replace(equations, settings=settings, bounds=equations.bounds or unbounded)

    def end(inputs: Any) -> Array:
        return _end(equations, x, cost, rise, *inputs)

    signs = np.repeat(np.array([-1, 1], x.dtype), len(places))
    inputs, at_once = (
        (jnp.tile(places, 2), signs, jnp.tile(steps, 2)),
        _RESIDUALS_AT_ONCE // settings.size,
    )
    if len(signs) <= max(at_once, 2):
        return jax.vmap(end)(inputs).reshape(2, -1)
    return lax.map(end, inputs, batch_size=max(at_once, 2)).reshape(2, -1)


def _pinned(equations: Equations, is_it: Array, value: Array, start: Array) -> Found:
    bounds = tuple(jnp.where(is_it, value, side) for side in equations.bounds)
    return differentiable(find, replace(equations, bounds=bounds), start)


def _end(
    equations: Equations, x: Array, cost: Array, rise: Array, place: Array, sign: Array, step: Array
) -> Array:
    is_it = jnp.arange(len(x)) == place
    bound = jnp.where(sign < 0, *(side[place] for side in equations.bounds))
    search = _search(*lax.stop_gradient((equations, x, cost, rise, is_it, sign, step, bound)))
    is_known = search.finished & ~jnp.isnan(step)
    is_exact, is_open = rise == 0, jnp.isinf(search.distance) | jnp.isinf(rise)
    crosses = is_known & ~is_exact & ~is_open
    value = lax.stop_gradient(x[place]) + sign * jnp.where(crosses, search.distance, 0)
    start = jnp.where(crosses, search.inside.x, jnp.nan)  # A failed solve has no derivative.

    def excess(value: Array) -> Array:
        return _pinned(equations, is_it, value, start).outputs.cost - cost - rise

    def divide(linear: Any, change: Array) -> Array:
        slope = linear(jnp.ones_like(change))
        is_regular = crosses & (slope * sign > 0)
        return jnp.where(is_regular, change, 0) / jnp.where(is_regular, slope, 1)

    value = lax.custom_root(excess, value, lambda _, value: value, divide)
    value = jnp.where(crosses, value, jnp.where(is_open, bound, x[place]))
    return jnp.where(is_known, value, jnp.nan)


def _search(
    equations: Equations,
    x: Array,
    cost: Array,
    rise: Array,
    is_it: Array,
    sign: Array,
    step: Array,
    bound: Array,
) -> _Search:
    """Its `distance` ends as that of the end, or as infinity if only the bound limits it."""
    eps, best = equations.settings.eps, jnp.sum(jnp.where(is_it, x, 0))
    tolerance, room = eps**0.5, sign * (bound - best)
    step = jnp.where(
        (step > 0) & (step < jnp.inf),
        step,
        jnp.where(jnp.isnan(step), step, positive(jnp.abs(best))),
    )
    # Further out, the terms of most models cancel to less than half their digits.
    reach = jnp.minimum(room, jnp.maximum(step, jnp.abs(best)) / tolerance)

    # Many models degenerate where a parameter is zero, and fit well again beyond. No trial may leap
    # over such a barrier.
    before_zero = jnp.where(sign * best < 0, (1 - _NEAR_ZERO) * jnp.abs(best), 0)

    def attempt(search: _Search) -> _Trial:
        inside, distance = search.inside, search.distance
        is_before = inside.distance < before_zero
        distance = jnp.where(is_before, jnp.minimum(distance, before_zero), distance)
        value = jnp.where(distance < room, best + sign * distance, bound)
        start = inside.x + (distance - inside.distance) * search.drift
        # A search that has finished costs the rest of its batch one evaluation.
        found = _pinned(equations, is_it, value, jnp.where(search.finished, jnp.nan, start))
        height = jnp.sqrt(jnp.maximum(found.outputs.cost - cost, 0) / rise)
        slope = sign * apply("slope", _slope, equations, found.x, is_it) / (2 * rise * height)
        return _Trial(distance, found.x, jnp.where(found.usable, height, jnp.inf), slope)

    advance = partial(_advance, tolerance, 4 * eps * jnp.abs(best), step, reach)
    zero = jnp.zeros_like(best)
    is_searched = (step > 0) & (room > 0) & (rise > 0) & (rise < jnp.inf)
    first = jnp.where(room > 0, jnp.minimum(step, reach), jnp.inf)
    return lax.while_loop(
        lambda search: ~search.finished & (search.trials < _MOST_TRIALS),
        lambda search: advance(search, attempt(search)),
        _Search(
            _Trial(zero, x, zero, zero), 0 * x, zero + jnp.inf, first, jnp.int32(0), ~is_searched
        ),
    )


def _slope(equations: Equations, x: Array, is_it: Array) -> Array:
    """Of the cost along the pinned unknown. The others are at a minimum, so they add nothing."""
    residual = equations.linearizable()
    return jnp.sum(residual.fn(x) * residual.operators(x)[0](is_it.astype(x.dtype)))


def _advance(
    tolerance: float, rounding: Array, step: Array, reach: Array, search: _Search, trial: _Trial
) -> _Search:
    is_inside, last = trial.height <= 1, search.inside
    inside = jax.tree.map(partial(jnp.where, is_inside), trial, last)
    drift = (trial.x - last.x) / positive(trial.distance - last.distance)
    outside = jnp.where(trial.distance < search.outside, search.outside, jnp.inf)
    low, high = inside.distance, jnp.where(is_inside, outside, trial.distance)

    change = jnp.where(trial.slope > 0, (1 - trial.height) / trial.slope, jnp.inf)
    newton = trial.distance + jnp.minimum(change, jnp.maximum((_GROWTH - 1) * trial.distance, step))
    is_useful = (newton > low) & (newton < high) & (trial.height < _TOO_HIGH)
    # A solve from far away may have missed the minimum, so `high` is tried again from nearby.
    other = jnp.where(is_inside, high, jnp.where(low > 0, (low + high) / 2, high / _GROWTH))
    distance = jnp.minimum(jnp.where(is_useful, newton, other), reach)

    least = tolerance * trial.distance + rounding
    has_converged = (jnp.abs(change) <= least) & (jnp.abs(trial.height - 1) < 0.5)
    is_at_wall, is_open = ~is_inside & (high - low <= least), low >= reach
    distance = jnp.where(
        has_converged, jnp.minimum(newton, reach), jnp.where(is_at_wall, low, distance)
    )
    return _Search(
        inside,
        jnp.where(is_inside, drift, search.drift),
        high,
        jnp.where(is_open, jnp.inf, distance),
        search.trials + 1,
        has_converged | is_at_wall | is_open,
    )
