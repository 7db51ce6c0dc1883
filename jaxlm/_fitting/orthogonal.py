"""Orthogonal distance regression (Boggs, Byrd and Schnabel, 1987), by variable projection.

Each x may move by δ times its error, so a point costs ‖r‖² + ‖δ‖², where r is its misfit. For given
parameters, every point finds its own best δ. The parameters are then the only unknowns.

With S = ∂r/∂δ, the columns of [S; I] span the model's tangent. The residual is (r, δ), projected at
right angles to that. The projection changes nothing at the best δ, but it removes what rounding
leaves of r where y is far more exact than x. With the tangent held fixed, the residual has the
exact gradient (Kaufman, 1975) and ODRPACK's covariance.

The last axis of every array runs over the points, and the first over the predictors or outputs.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backends.primitive import apply
from .._derivatives.modes import gated
from .._linear.jacobian import probe
from .._problems.equations import Equations
from .._solution import Solution, Status, is_usable
from .._tracing.changes import jvp_along, nonzero_tangents, zero_tangent
from .._tracing.control import with_strong_zeros

_MOST_PASSES = 100  # A smooth model takes about five, and a kink forty.
_LONGEST_STEP = 4  # in steps of Gauss-Newton


class _Nearest(NamedTuple):
    """Where each point meets the model. On a kink, that is a blend of its two sides."""

    x: Array
    movable: Array  # False where x is exact, or has met the end of the model
    across: Array  # from x to the other side of a kink
    weight: Array  # of that side


class _Search(NamedTuple):
    nearest: _Nearest
    misfits: Array
    slopes: Array
    radius: Array  # the longest change of δ to try
    trial: Array
    finished: Array
    passes: Array


class _Tangent(NamedTuple):
    sides: Array  # x, for each side of a kink
    weight: Array
    movable: Array
    slopes: Array
    moves: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Distances(Equations):
    """`fn` gives the misfits and any aux, from the parameters and the moved x."""

    x: Array
    errors: Array
    sizes: Array  # of y over its error, to which the rounding of a misfit is proportional
    shapes: tuple = field(metadata={"static": True})  # of a row of the residual, and of the points
    tangent: _Tangent | None = None  # if it stays where it is
    is_first_order: bool = field(default=False, metadata={"static": True})

    def prepared(self, x0: Array) -> Self:
        return replace(self, is_first_order=True)

    def value(self, x: Array) -> Array:
        return self._rows(x)[0].ravel()

    def with_aux(self, x: Array) -> tuple[Array, Any]:
        (rows, aux), (shape, points) = self._rows(x), self.shapes
        if shape[-len(points) :] != points:
            rows = rows.reshape(2, -1, *points).swapaxes(1, 2)
        return rows.reshape(-1, *shape), aux

    def linearized(self, solution: Solution) -> tuple[Self, Solution]:
        """With the tangent held. A solution is invalid unless each misfit follows its own x."""
        (self, free), _ = gated(is_usable(solution.status), self.flattened(solution.x), [])
        tangent = apply("tangent", Distances._tangent, self, free)
        is_valid = apply(
            "slopes", _is_pointwise, *lax.stop_gradient((self, free, tangent.sides[0]))
        )
        status = jnp.where(is_valid, solution.status, Status.INVALID_INPUT.value)
        solution = replace(solution, status=status, success=solution.success & is_valid)
        return replace(self, tangent=tangent), solution

    def misfits(self, free: Array, x: Array) -> Array:
        return self.fn((free, x))[0].astype(x.dtype)

    def moves(self, x: Array) -> Array:
        return (x - self.x) / jnp.where(self.errors > 0, self.errors, 1)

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

    def linear_model(self, free: Array, x: Array, movable: Array) -> tuple[Array, Array]:
        """r and S. Of an infinite slope, as that of √x at 0, only the sign is of use."""
        misfits, slopes = self.derivatives(partial(self.misfits, free), x)
        slopes = jnp.where(jnp.isinf(slopes), jnp.sign(slopes), slopes)
        return misfits, jnp.where(movable[:, None] & ~jnp.isnan(slopes), slopes, 0)

    def _tangent(self, free: Array) -> _Tangent:
        if self.is_first_order:
            self, free = lax.stop_gradient((self, free))
        x, movable, across, weight = (_search if self.is_first_order else _nearest)(self, free)
        sides = jnp.stack([x, x + across])
        slopes = jax.vmap(lambda x: self.linear_model(free, x, movable)[1])(sides)
        return _Tangent(
            sides, weight, movable, _blend(slopes, weight), self.moves(x + weight * across)
        )

    def _rows(self, free: Array) -> tuple[Array, Any]:
        sides, weight, movable, slopes, moves = self.tangent or self._tangent(free)
        misfits = _blend(jax.vmap(partial(self.misfits, free))(sides), weight)
        for _ in range(2):  # The second removes the rounding error of the first.
            misfits, moves = _projected(misfits, moves, slopes, movable)
        aux = self.fn((free, sides[0]))[1] if self.settings.has_aux else None
        return jnp.concatenate([misfits, moves]).astype(free.dtype), aux


def _seeds(rows: Array) -> list[Array]:
    return [
        jnp.broadcast_to(seed[:, None], rows.shape) for seed in np.eye(len(rows), dtype=rows.dtype)
    ]


def _blend(sides: Array, weight: Array) -> Array:
    return sides[0] + jnp.broadcast_to(weight, sides.shape[1:]) * (sides[1] - sides[0])


def _projected(misfits: Array, moves: Array, slopes: Array, movable: Array) -> tuple[Array, Array]:
    """r and δ after a step of Gauss-Newton, by Gram and Schmidt's method."""
    identity = jnp.where(movable[:, None], jnp.stack(_seeds(moves)), 0)
    vectors = [*jnp.concatenate([slopes, identity], 1), jnp.concatenate([misfits, moves])]
    while len(vectors) > 1:
        first, *rest = vectors
        square = jnp.sum(first * first, 0, keepdims=True)
        dual = first / jnp.where(square > 0, square, 1)
        vectors = [v - first * jnp.sum(dual * v, 0, keepdims=True) for v in rest]
    return vectors[0][: len(misfits)], vectors[0][len(misfits) :]


def _search(problem: Distances, free: Array) -> _Nearest:
    """Gauss-Newton in a trust region, for every point at once. The first trial is x itself."""
    x, zeros = problem.x, jnp.zeros_like(problem.x[0])
    nearest = _Nearest(x, problem.errors > 0, jnp.zeros_like(x), zeros)
    misfits = jnp.full(problem.sizes.shape, jnp.inf, x.dtype)
    slopes = jnp.zeros((len(x), *misfits.shape), x.dtype)
    start = _Search(nearest, misfits, slopes, zeros + jnp.inf, x, zeros > 0, jnp.int32(0))
    return lax.while_loop(
        lambda search: ~jnp.all(search.finished) & (search.passes < _MOST_PASSES),
        partial(_advance, problem, free),
        start,
    ).nearest


def _advance(problem: Distances, free: Array, search: _Search) -> _Search:
    (x, movable, across, weight), trial, eps = search.nearest, search.trial, problem.settings.eps

    def dot(a: Array, b: Array) -> Array:
        return jnp.sum(a * b, 0)

    def where(condition: Array, a: Any, b: Any) -> Array:
        return jnp.where(jnp.broadcast_to(condition, jnp.shape(a)), a, b)

    # Judge the trial, which changes δ by d. Its cost has the slope r·S·d + δ·d along d.
    (misfits, slopes), old = problem.linear_model(free, trial, movable), search.misfits
    moves, old_moves = problem.moves(trial), problem.moves(x)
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
    across, weight = (
        where(is_kink, trial - x, across),
        where(is_kink, before / (before - after), weight),
    )

    # Propose.
    x, movable = where(accepted, trial, x), movable & ~ends
    misfits, moves = where(accepted, misfits, old), problem.moves(x)
    slopes = jnp.where(movable[:, None], where(accepted, slopes, search.slopes), 0)
    step = _projected(misfits, moves, slopes, movable)[1] - moves
    change, full = dot(slopes, step[:, None]), jnp.sqrt(dot(step, step))
    movable &= ~(is_stuck & ~is_kink & (full > eps**0.25))[None]
    terms = problem.sizes + dot(jnp.abs(slopes), jnp.abs(moves - problem.moves(0 * x))[:, None])
    rounding = 4 * eps * (jnp.abs(misfits) + terms)
    noise = dot(rounding, jnp.abs(misfits) + rounding) + 4 * eps * dot(moves, moves)
    finished = search.finished | is_stuck | ~(dot(change, change) + dot(step, step) > noise)
    trial = x + problem.errors * step * jnp.minimum(factor, radius / full)[None]
    trial = where(finished, x, where(jnp.any(crosses, 0), jnp.where(crosses, 0, x), trial))
    nearest = _Nearest(x, movable, across, weight)
    return _Search(nearest, misfits, slopes, radius, trial, finished, search.passes + 1)


_nearest = jax.custom_jvp(_search)


@partial(_nearest.defjvp, symbolic_zeros=True)
def _(primals: tuple[Distances, Array], tangents: Any) -> tuple[_Nearest, _Nearest]:
    """The gradient g = Sᵀr + δ stays zero, so δ changes by -(∂g/∂δ)⁻¹ times the change of g."""
    nearest, (leaves, structure), problem = (
        _nearest(*primals),
        jax.tree.flatten(primals),
        primals[0],
    )

    def gradient(x: Array, *leaves: Array) -> Array:
        problem, free = structure.unflatten(leaves)
        misfits, slopes = problem.linear_model(free, x, nearest.movable)
        return jnp.sum(slopes * misfits[None], 1) + problem.moves(x)

    _, change = jvp_along(partial(gradient, nearest.x), leaves, nonzero_tangents(tangents))
    _, hessian = problem.derivatives(lambda x: gradient(x, *leaves), nearest.x)
    moving = nearest.movable & jnp.isfinite(jnp.diagonal(hessian).T)
    hessian = jnp.where(moving[:, None] & moving[None], hessian, jnp.stack(_seeds(nearest.x)))
    change = jnp.where(moving | (problem.errors == 0), change, 0)
    solved = (
        change / hessian[0]
        if len(change) == 1
        else jnp.linalg.solve(hessian.T, change.T[..., None])[..., 0].T
    )
    x_change = -jnp.where(problem.errors > 0, problem.errors, 1) * solved
    return nearest, jax.tree.map(zero_tangent, nearest)._replace(x=x_change)


def _is_pointwise(problem: Distances, free: Array, x: Array) -> Array:
    """Whether the slopes of each point explain a random move of them all."""
    weights = probe(x[0], 0)[None]

    def reweighted(at: Array) -> Array:
        if problem.settings.derivative_modes.forward:
            return problem.misfits(free, x + weights * (at - x))
        return weights * problem.misfits(free, at)

    _, slopes = problem.derivatives(partial(problem.misfits, free), x)
    errors = problem.derivatives(reweighted, x)[1] - weights[None] * slopes
    largest = jnp.max(jnp.where(jnp.isfinite(slopes), jnp.abs(slopes), 0))
    return ~jnp.any(jnp.abs(errors) > problem.settings.eps ** (1 / 3) * largest)
