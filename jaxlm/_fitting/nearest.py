"""For each point with errors in x, the nearest place on the model.

An x may move by δ times its error, and the point then costs ‖r‖² + ‖δ‖², where r is its misfit.
With S = ∂r/∂δ, the columns of [S; I] span the model's tangent. The last axis of every array runs
over the points, and the first over the predictors or the outputs.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._linear.arithmetic import nonzero_or_one
from .._linear.jacobian import probe
from .._solver.settings import Settings
from .._tracing.changes import jvp_along, nonzero_tangents, zero_tangent
from .._tracing.control import with_strong_zeros
from .._tracing.functions import Function

_MOST_PASSES = 100  # A smooth model takes about five, and a kink forty.
_LONGEST_STEP = 4  # in steps of Gauss-Newton


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Points:
    fn: Function  # the misfits and any aux, from the parameters and the moved x
    free: Array  # the parameters
    x: Array  # as measured
    errors: Array
    sizes: Array  # of y over its error, to which the rounding of a misfit is proportional
    settings: Settings = field(metadata={"static": True})

    def misfits(self, x: Array) -> Array:
        return self.fn((self.free, x))[0].astype(x.dtype)

    def moves(self, x: Array) -> Array:
        return (x - self.x) / nonzero_or_one(self.errors)

    def derivatives(self, function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
        """The value of a function of each point's x, and its slopes in δ, by predictor."""

        def both(x: Array) -> tuple[Array, Array]:
            if self.settings.derivative_modes.forward:
                value, jvp = jax.linearize(function, x)
                return value, jnp.stack(list(map(jvp, _seeds(x))))
            value, vjp = jax.vjp(function, x)
            return value, jnp.stack([vjp(seed)[0] for seed in _seeds(value)], 1)

        # An infinite slope in one predictor mustn't spoil those in the others.
        value, slopes = (both if len(x) == 1 else with_strong_zeros(both))(x)
        return value, slopes * self.errors[:, None]

    def linear_model(self, x: Array, movable: Array) -> tuple[Array, Array]:
        """r and S. Of an infinite slope, as that of √x at 0, only the sign is of use."""
        misfits, slopes = self.derivatives(self.misfits, x)
        slopes = jnp.where(jnp.isinf(slopes), jnp.sign(slopes), slopes)
        return misfits, jnp.where(movable[:, None] & ~jnp.isnan(slopes), slopes, 0)

    def is_pointwise(self, x: Array) -> Array:
        """Whether the slopes are the same when each point's change has a random weight."""
        weights = probe(x[0], 0)[None]

        def weighted(at: Array) -> Array:
            if self.settings.derivative_modes.forward:
                return self.misfits(x + weights * (at - x))
            return weights * self.misfits(at)

        _, slopes = self.derivatives(self.misfits, x)
        errors = self.derivatives(weighted, x)[1] - weights[None] * slopes
        largest = jnp.max(jnp.where(jnp.isfinite(slopes), jnp.abs(slopes), 0))
        return ~jnp.any(jnp.abs(errors) > self.settings.eps ** (1 / 3) * largest)


class Nearest(NamedTuple):
    """Where each point meets the model. On a kink, that is a blend of its two sides."""

    x: Array
    movable: Array  # False where x is exact, or has met the end of the model
    across: Array  # from x to the other side of a kink
    weight: Array  # of that side


class _Search(NamedTuple):
    nearest: Nearest
    misfits: Array
    slopes: Array
    radius: Array  # the longest change of δ to try
    trial: Array
    finished: Array
    passes: Array


def _seeds(rows: Array) -> Array:
    """An identity matrix for each point."""
    return jnp.broadcast_to(
        np.eye(len(rows), dtype=rows.dtype)[..., None], (len(rows), *rows.shape)
    )


def projected(misfits: Array, moves: Array, slopes: Array, movable: Array) -> tuple[Array, Array]:
    """r and δ after a step of Gauss-Newton, which makes them orthogonal to the tangent."""
    columns = jnp.concatenate([slopes, jnp.where(movable[:, None], _seeds(moves), 0)], 1)
    rest = jnp.concatenate([columns, jnp.concatenate([misfits, moves])[None]])
    for _ in range(len(moves)):  # Gram-Schmidt
        first, rest = rest[:1], rest[1:]
        dual = first / nonzero_or_one(jnp.sum(first * first, 1, keepdims=True))
        rest -= first * jnp.sum(dual * rest, 1, keepdims=True)
    return rest[0, : len(misfits)], rest[0, len(misfits) :]


def nearest_places(points: Points) -> Nearest:
    """Gauss-Newton in a trust region, for every point at once. The first trial is x itself."""
    x, zeros = points.x, jnp.zeros_like(points.x[0])
    nearest = Nearest(x, points.errors > 0, jnp.zeros_like(x), zeros)
    misfits = jnp.full(points.sizes.shape, jnp.inf, x.dtype)
    slopes = jnp.zeros((len(x), *misfits.shape), x.dtype)
    start = _Search(nearest, misfits, slopes, zeros + jnp.inf, x, zeros > 0, jnp.int32(0))
    return lax.while_loop(
        lambda search: ~jnp.all(search.finished) & (search.passes < _MOST_PASSES),
        partial(_advance, points),
        start,
    ).nearest


def _advance(points: Points, search: _Search) -> _Search:
    (x, movable, across, weight), trial, eps = search.nearest, search.trial, points.settings.eps

    def dot(a: Array, b: Array) -> Array:
        return jnp.sum(a * b, 0)

    def where(condition: Array, a: Any, b: Any) -> Array:
        return jnp.where(jnp.broadcast_to(condition, jnp.shape(a)), a, b)

    # Judge the trial, which changes δ by d. Its cost has the slope r·S·d + δ·d along d.
    (misfits, slopes), old = points.linear_model(trial, movable), search.misfits
    moves, old_moves = points.moves(trial), points.moves(x)
    d, cost = moves - old_moves, dot(misfits, misfits) + dot(moves, moves)
    change, old_change = dot(slopes, d[:, None]), dot(search.slopes, d[:, None])
    before, after = dot(old, old_change) + dot(old_moves, d), dot(misfits, change) + dot(moves, d)
    accepted, length = cost < dot(old, old) + dot(old_moves, old_moves), jnp.sqrt(dot(d, d))
    # The change of S along d shows the curvature that Gauss-Newton leaves out.
    curvature = dot(misfits, change - old_change) / (dot(change, change) + dot(d, d))
    factor = where(accepted & (length > 0), 1 / jnp.maximum(1 + curvature, 1 / _LONGEST_STEP), 1)

    # Powers, roots and logarithms end at zero, so an x that fails beyond it goes there, and stays.
    is_beyond = where(~jnp.isfinite(cost), trial != x, False)
    ends, crosses = is_beyond & (x == 0), is_beyond & (jnp.sign(x) == -jnp.sign(trial))
    radius = jnp.where(accepted, 2 * length, length / 4)
    radius = jnp.where((length == 0) | jnp.any(ends, 0), search.radius, radius)
    # If even a tiny step fails, x is on a kink, or else the model jumps or ends there.
    is_stuck = ~accepted & ~jnp.any(ends, 0) & ~search.finished & (length <= eps**0.5)
    is_kink = is_stuck & (before < 0) & (after > 0) & jnp.isfinite(after)
    across = where(is_kink, trial - x, across)
    weight = where(is_kink, before / (before - after), weight)  # so that the slopes cancel

    # Propose.
    x, movable = where(accepted, trial, x), movable & ~ends
    misfits, moves = where(accepted, misfits, old), points.moves(x)
    slopes = jnp.where(movable[:, None], where(accepted, slopes, search.slopes), 0)
    step = projected(misfits, moves, slopes, movable)[1] - moves
    change, full = dot(slopes, step[:, None]), jnp.sqrt(dot(step, step))
    movable &= ~(is_stuck & ~is_kink & (full > eps**0.25))[None]
    # A point has finished when the fall that its step predicts is within the rounding of its cost.
    terms = points.sizes + dot(
        jnp.abs(slopes), (jnp.abs(x) / nonzero_or_one(points.errors))[:, None]
    )
    rounding = 4 * eps * (jnp.abs(misfits) + terms)
    noise = dot(rounding, jnp.abs(misfits) + rounding) + 4 * eps * dot(moves, moves)
    finished = search.finished | is_stuck | ~(dot(change, change) + dot(step, step) > noise)
    trial = x + points.errors * step * jnp.minimum(factor, radius / full)[None]
    trial = where(finished, x, where(jnp.any(crosses, 0), jnp.where(crosses, 0, x), trial))
    nearest = Nearest(x, movable, across, weight)
    return _Search(nearest, misfits, slopes, radius, trial, finished, search.passes + 1)


differentiable_places = jax.custom_jvp(nearest_places)


@partial(differentiable_places.defjvp, symbolic_zeros=True)
def _(primals: tuple[Points], tangents: Any) -> tuple[Nearest, Nearest]:
    """The gradient g = Sᵀr + δ stays zero, so δ changes by -(∂g/∂δ)⁻¹ times the change of g."""
    (points,) = primals
    nearest, (leaves, structure) = differentiable_places(points), jax.tree.flatten(points)

    def gradient(x: Array, *leaves: Array) -> Array:
        points = structure.unflatten(leaves)
        misfits, slopes = points.linear_model(x, nearest.movable)
        return jnp.sum(slopes * misfits[None], 1) + points.moves(x)

    _, change = jvp_along(partial(gradient, nearest.x), leaves, nonzero_tangents(tangents))
    _, hessian = points.derivatives(lambda x: gradient(x, *leaves), nearest.x)
    moving = nearest.movable & jnp.isfinite(jnp.diagonal(hessian).T)
    hessian = jnp.where(moving[:, None] & moving[None], hessian, _seeds(nearest.x))
    change = jnp.where(moving | (points.errors == 0), change, 0)
    if len(change) == 1:
        moves = -change / hessian[0]
    else:
        moves = -jnp.linalg.solve(hessian.T, change.T[..., None])[..., 0].T
    return nearest, jax.tree.map(zero_tangent, nearest)._replace(
        x=nonzero_or_one(points.errors) * moves
    )
