"""Orthogonal distance regression (Boggs, Byrd and Schnabel, 1987), by variable projection.

For given parameters every point finds its own best δ, so the parameters are the only unknowns. The
residual is (r, δ), in the symbols of `nearest.py`, projected at right angles to the tangent. That
changes nothing at the best δ, but removes what rounding leaves of r where y is far more exact than
x. With the tangent held, the residual has the exact gradient and ODRPACK's covariance.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backends.primitive import apply
from .._derivatives.modes import gated
from .._problems.equations import Equations
from .._solution import Solution, Status, is_usable
from .nearest import Points, differentiable_places, nearest_places, projected


class _Tangent(NamedTuple):
    sides: Array  # x, for each side of a kink
    weight: Array
    movable: Array
    slopes: Array
    moves: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Distances(Equations):
    """`fn` and the first three fields are those of `Points`."""

    x: Array
    errors: Array
    sizes: Array
    shapes: tuple = field(metadata={"static": True})  # of a row of the residual, and of the points
    tangent: _Tangent | None = None  # if it stays where it is
    # The iteration needs only the gradient, so it doesn't differentiate the tangent.
    is_first_order: bool = field(default=False, metadata={"static": True})

    def prepared(self, x0: Array) -> Self:
        return replace(self, is_first_order=True)

    def value(self, x: Array) -> Array:
        return self._rows(x)[0].ravel()

    def with_aux(self, x: Array) -> tuple[Array, Any]:
        (rows, aux), (shape, points) = self._rows(x), self.shapes
        if shape[-len(points) :] != points:  # y has its outputs last, and x is like it.
            rows = rows.reshape(2, -1, *points).swapaxes(1, 2)
        return rows.reshape(-1, *shape), aux

    def linearized(self, solution: Solution) -> tuple[Self, Solution]:
        """With the tangent held. A solution is invalid unless each misfit follows its own x."""
        (self, free), _ = gated(is_usable(solution.status), self.flattened(solution.x), [])
        tangent = apply("tangent", Distances._tangent, self, free)
        is_valid = apply(
            "slopes",
            Points.is_pointwise,
            *lax.stop_gradient((self._points(free), tangent.sides[0])),
        )
        status = jnp.where(is_valid, solution.status, Status.INVALID_INPUT.value)
        solution = replace(solution, status=status, success=solution.success & is_valid)
        return replace(self, tangent=tangent), solution

    def _points(self, free: Array) -> Points:
        return Points(self.fn, free, self.x, self.errors, self.sizes, self.settings)

    def _tangent(self, free: Array) -> _Tangent:
        points, find = self._points(free), differentiable_places
        if self.is_first_order:
            points, find = lax.stop_gradient(points), nearest_places
        x, movable, across, weight = find(points)
        sides, moves = jnp.stack([x, x + across]), points.moves(x + weight[None] * across)
        slopes = jax.vmap(lambda x: points.linear_model(x, movable)[1])(sides)
        return _Tangent(sides, weight, movable, _blend(slopes, weight), moves)

    def _rows(self, free: Array) -> tuple[Array, Any]:
        sides, weight, movable, slopes, moves = self.tangent or self._tangent(free)
        misfits = _blend(jax.vmap(self._points(free).misfits)(sides), weight)
        for _ in range(2):  # The second removes the rounding error of the first.
            misfits, moves = projected(misfits, moves, slopes, movable)
        aux = self.fn((free, sides[0]))[1] if self.settings.has_aux else None
        return jnp.concatenate([misfits, moves]).astype(free.dtype), aux


def _blend(sides: Array, weight: Array) -> Array:
    return sides[0] + jnp.broadcast_to(weight, sides.shape[1:]) * (sides[1] - sides[0])
