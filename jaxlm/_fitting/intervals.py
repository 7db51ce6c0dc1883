"""Intervals from the profile likelihood.

An end is where the least cost with that parameter pinned meets a threshold. The root of the rise in
the cost is nearly linear in the distance (Bates and Watts, 1988), so Newton's method finds it. All
the ends are one batch.
"""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backends.primitive import apply
from .._derivatives.modes import gated, masked
from .._linear.arithmetic import nonzero_or_one, rescaled
from .._problems.constrained import Constrained
from .._problems.equations import Equations
from .._problems.solve import find, solved
from .._solver.formulation import FlatSolution
from .._tracing.control import select
from .covariance import Noise

# How far a trial may reach beyond the last, since that one's solution is its start.
_GROWTH = 4
# Newton's method crawls down a steep wall, so it isn't used from this many times too high.
_TOO_HIGH = 4
_TURN = 0.1  # An unknown that goes back by this fraction of itself breaks the trend.
_BETWEEN = 0.382  # of the way to a trial. Half could lie in a third of equally spaced valleys.
_NEAR_ZERO = 2**-10  # of the best value
_LOWER = 1e-2  # A cost that falls by this share of the allowed rise is of another minimum.
_MOST_TRIALS = 150  # Bisecting down to a wall takes about 60.
_RESIDUALS_AT_ONCE = 2**22
# From here on, the quantile of t is a polynomial in 1/dof to the last digit.
_MANY_DOF, _DEGREE = 256, 8


class _Trial(NamedTuple):
    distance: Array  # from the best value
    x: Array
    height: Array  # the root of the rise in the cost, which is 1 at the end
    slope: Array
    share: Array


class _Search(NamedTuple):
    inside: _Trial  # the furthest below the threshold
    drift: Array  # how x changed with the distance on the way there
    outside: Array  # the least distance that was above it
    distance: Array  # to try next
    trials: Array
    finished: Array
    lowest: Array  # share of the allowed rise that any trial had


class Threshold(NamedTuple):
    """‖F‖² may rise by the square of `allowed`. No square with a unit is formed."""

    size: Array  # ‖F‖ at the minimum
    allowed: Array
    deviations: Array  # how many standard errors that is, for a linear model
    least_step: float  # for a parameter that has no standard error

    def share(self, size: Array) -> Array:
        """How much of the allowed rise a residual of this size takes."""
        return (size - self.size) / self.allowed * ((size + self.size) / self.allowed)


def threshold(size: Array, dof: Array, level: float, noise: Noise) -> Threshold:
    """By χ² with one degree of freedom if the noise is known, and otherwise by F(1, dof)."""
    few, many = (table.astype(size.dtype) for table in _quantiles(level))
    if noise.absolute:  # A height that empty bins hold at zero shows nothing of its scale.
        deviations = jnp.asarray(many[-1])
        return Threshold(size, deviations, deviations, float(noise.stabilised is not None))
    spare = jnp.maximum(dof, 1).astype(size.dtype)
    listed = jnp.asarray(few)[jnp.clip(dof, 1, _MANY_DOF) - 1]
    fitted = jnp.polyval(many, _MANY_DOF / jnp.maximum(spare, _MANY_DOF))
    t = jnp.where(dof <= _MANY_DOF, listed, fitted)
    return Threshold(size, jnp.where(dof > 0, size * t / jnp.sqrt(spare), jnp.inf), t, 0.0)


@lru_cache
def _quantiles(level: float) -> tuple[np.ndarray, np.ndarray]:
    """Student's t for each of a few degrees of freedom, and as a polynomial for more."""
    from scipy.special import stdtrit  # It is slow to import.

    nodes = (1 + np.polynomial.chebyshev.chebpts1(2 * _DEGREE)) / 2
    dofs = np.arange(_MANY_DOF) + 1.0, _MANY_DOF / nodes
    few, many = (-stdtrit(dof, (1 - level) / 2) for dof in dofs)
    return few, np.polyfit(nodes, many, _DEGREE)


def ends(
    equations: Equations, x: Array, limit: Threshold, places: Any, stderr: Array
) -> tuple[Array, Array]:
    """The lower and upper ends for some unknowns, and how far below its value at x ‖F‖² was seen.

    The ends are NaN where `stderr` is, which says that x is no minimum.
    """

    def end(inputs: Any) -> tuple[Array, Array]:
        place, sign, stderr = inputs
        return _end(_Profile(equations, x, limit, jnp.arange(len(x)) == place, sign), stderr)

    signs = jnp.repeat(np.array([-1, 1], x.dtype), len(places))
    inputs = jnp.tile(places, 2), signs, jnp.tile(stderr, 2)
    at_once = max(_RESIDUALS_AT_ONCE // equations.settings.size, 2)
    values, shares = lax.map(end, inputs, batch_size=min(at_once, len(signs)))
    lowest, allowed = lax.stop_gradient((jnp.min(shares), limit.allowed))
    return values.reshape(2, -1), jnp.where(lowest < -_LOWER, -lowest * allowed**2, 0)


class _Profile(NamedTuple):
    """Along one unknown, in one direction."""

    equations: Equations
    x: Array
    limit: Threshold
    is_it: Array
    sign: Array

    def own(self, vector: Array) -> Array:
        return jnp.sum(jnp.where(self.is_it, vector, 0))

    @property
    def bound(self) -> Array:
        if self.equations.bounds is None:
            return self.sign * jnp.inf
        return jnp.where(self.sign < 0, *map(self.own, self.equations.bounds))

    def pinned(self, value: Array, start: Array) -> FlatSolution:
        return solved(find, self.equations.pinned(self.is_it, value), start)

    def slope(self, x: Array, multipliers: Any) -> Array:
        """Of the share of the rise. The other unknowns are at a minimum, so they add nothing."""
        residual, allowed = self.equations.linearizable(), self.limit.allowed
        direction = self.sign * self.is_it.astype(x.dtype)
        slope = jnp.sum(residual.fn(x) / allowed * (residual.operators(x)[0](direction) / allowed))
        if isinstance(self.equations, Constrained):  # It is that of the Lagrangian.
            slope -= self.equations.reactions(x, multipliers / allowed) @ direction / allowed
        return 2 * slope


def size_at(equations: Equations, x: Array, usable: Array) -> Array:
    """‖F‖, with no derivative unless `usable`."""
    return apply("residual", _size_at, equations, x, usable)


def _size_at(equations: Equations, x: Array, usable: Array) -> Array:
    (equations, x), _ = gated(usable, (equations.without_jac(), x), [])
    residual = equations.residual(x)
    scale = lax.stop_gradient(rescaled(residual)[0])
    squares = jnp.sum(jnp.square(residual / scale))
    return masked(usable & (squares > 0), scale * jnp.sqrt(nonzero_or_one(squares)))


def _end(profile: _Profile, stderr: Array) -> tuple[Array, Array]:
    best, sign, limit = profile.own(profile.x), profile.sign, profile.limit
    search = _search(*lax.stop_gradient((profile, limit.deviations * stderr)))
    is_known = search.finished & ~jnp.isnan(stderr)
    is_open = jnp.isinf(search.distance) | jnp.isinf(limit.allowed)
    crosses = is_known & ~is_open & (limit.allowed > 0)
    value = lax.stop_gradient(best) + sign * jnp.where(crosses, search.distance, 0)
    start = jnp.where(crosses, search.inside.x, jnp.nan)  # A failed solve has no derivative.
    limit = jax.tree.map(lambda part: jnp.where(crosses, part, 1), limit)

    def excess(value: Array) -> Array:
        found = profile.pinned(value, start)
        return limit.share(size_at(profile.equations, found.x, found.usable)) - 1

    def divide(linear: Any, change: Array) -> Array:
        slope = linear(jnp.ones_like(change))
        is_regular = crosses & (slope * sign > 0)
        return jnp.where(is_regular, change, 0) / jnp.where(is_regular, slope, 1)

    value = lax.custom_root(excess, value, lambda _, value: value, divide)
    value = jnp.where(crosses, value, jnp.where(is_open, profile.bound, best))
    # The search may have stepped over a lower minimum, to which a free fit from its end descends.
    free = lax.stop_gradient(profile._replace(is_it=jnp.zeros_like(profile.is_it)))
    last = free.limit.share(free.pinned(free.x[0], lax.stop_gradient(start)).result.norm)
    return jnp.where(is_known, value, jnp.nan), jnp.fmin(search.lowest, last)


def _search(profile: _Profile, step: Array) -> _Search:
    """Its `distance` ends as that of the end, or as infinity if only the bound limits it."""
    eps, best, sign = profile.equations.settings.eps, profile.own(profile.x), profile.sign
    tolerance, room, allowed = eps**0.5, sign * (profile.bound - best), profile.limit.allowed
    guess = nonzero_or_one(jnp.maximum(jnp.abs(best), profile.limit.least_step))
    step = jnp.where((step == 0) | jnp.isinf(step), guess, step)
    # Further out, the terms of most models cancel to less than half their digits.
    reach = jnp.minimum(room, jnp.maximum(step, jnp.abs(best)) / tolerance)
    # Many models degenerate where a parameter is zero, and fit well again beyond. No trial may leap
    # over such a barrier.
    before_zero = jnp.where(sign * best < 0, (1 - _NEAR_ZERO) * jnp.abs(best), 0)

    def attempt(search: _Search) -> _Trial:
        inside, distance = search.inside, search.distance
        is_before = inside.distance < before_zero
        distance = jnp.where(is_before, jnp.minimum(distance, before_zero), distance)
        value = jnp.where(distance < room, best + sign * distance, profile.bound)
        start = _extrapolated(inside.x, (distance - inside.distance) * search.drift)
        # A search that has finished costs the rest of its batch one evaluation.
        found = profile.pinned(value, jnp.where(search.finished, jnp.nan, start))
        share = jnp.where(found.usable, profile.limit.share(found.result.norm), jnp.inf)
        height = jnp.sqrt(jnp.maximum(share, 0))
        slope = apply("slope", _Profile.slope, profile, found.x, found.multipliers) / (2 * height)
        # A trial has left the valley if it breaks the trend, and a ridge lies on the line to it.
        move = found.x - inside.x
        turns = (move * search.drift < 0) & (jnp.abs(move) > _TURN * jnp.abs(inside.x))
        is_trend = (inside.distance > 0) & ~jnp.any(turns) & (height >= inside.height) & (slope > 0)
        ridge = profile.limit.share(
            size_at(profile.equations, inside.x + _BETWEEN * move, found.usable)
        )
        has_left = ~is_trend & ~(ridge <= jnp.maximum(share, 1))
        return _Trial(distance, found.x, jnp.where(has_left, jnp.inf, height), slope, share)

    advance = partial(_advance, tolerance, 4 * eps * jnp.abs(best), step, reach)
    is_searched = (step > 0) & (room > 0) & (allowed > 0) & (allowed < jnp.inf)
    zero, first = jnp.zeros_like(best), jnp.where(room > 0, jnp.minimum(step, reach), jnp.inf)
    centre = _Trial(zero, profile.x, zero, zero, zero)
    return lax.while_loop(
        lambda search: ~search.finished & (search.trials < _MOST_TRIALS),
        lambda search: advance(search, attempt(search)),
        _Search(centre, 0 * profile.x, zero + jnp.inf, first, jnp.int32(0), ~is_searched, zero),
    )


def _extrapolated(x: Array, change: Array) -> Array:
    """An unknown that shrinks goes on like 1/distance, since the model may be NaN across zero."""
    ratio = change / jnp.where(x == 0, 1, x)
    return jnp.where(ratio < 0, x / (1 - ratio), x + change)


def _advance(
    tolerance: float, rounding: Array, step: Array, reach: Array, search: _Search, trial: _Trial
) -> _Search:
    is_inside, last = trial.height <= 1, search.inside
    inside = jax.tree.map(partial(jnp.where, is_inside), trial, last)
    drift = (trial.x - last.x) / nonzero_or_one(trial.distance - last.distance)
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
    distance = jnp.where(is_at_wall, low, distance)
    distance = jnp.where(has_converged, jnp.minimum(newton, reach), distance)
    distance, drift = jnp.where(is_open, jnp.inf, distance), select(is_inside, drift, search.drift)
    finished = has_converged | is_at_wall | is_open
    lowest = jnp.fmin(search.lowest, trial.share)
    return _Search(inside, drift, high, distance, search.trials + 1, finished, lowest)
