"""The subproblem: a quadratic program with elastic constraints, which need not be convex.

    minimise g·e + ½·e·H·e + Σ max(-leastᵢ·rᵢ, -mostᵢ·rᵢ),  r = c + A·e,  lower ≤ e ≤ upper

Its multipliers y lie between `least` and `most`, and rᵢ = 0 wherever yᵢ is strictly between them.
So an inequality rᵢ ≥ 0 has `least` = 0, and an equality has `least` = -`most`. It always has a
solution. It is scaled: the box lies in [-1, 1], and g, H and the rows of A have sizes of about 1.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linear.arithmetic import nonzero_or_one
from .._linear.shapes import zeros_like_result

_LEAST_CURVATURE = 1e-4  # of an unknown that nothing acts on yet, beside the largest
_MOST_DRIFT = 0.05
_ROUNDING = 8  # of a pivot, in eps times its entry of the diagonal


class QuadraticProgram(NamedTuple):
    gradient: Array  # g
    matrices: Any  # H and A
    values: Array  # c
    noise: Array  # the rounding error of c
    least: Array
    most: Array
    lower: Array
    upper: Array
    least_damping: Array  # for the diagonal of H, so that the rounding of g can't decide the move
    curvatures: Array  # a typical size for each entry of the diagonal of H, which isn't zero
    stiffness: Array  # the weight of a row of A that is to hold exactly

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.gradient.dtype).eps)

    def slopes(self, move: Array, multipliers: Array) -> Array:
        """g + H·e - Aᵀy."""
        return self.gradient + self.matrices.hvp(move) - self.matrices.vjp(multipliers)

    def rows(self, move: Array) -> Array:
        return self.values + self.matrices.jvp(move)


def typical_curvatures(matrices: Any, forces: Array) -> Array:
    """Where H has none, as in a linear program, the terms of the slopes stand in."""
    curvatures = jnp.abs(matrices.curvatures) + forces
    return curvatures + _LEAST_CURVATURE * nonzero_or_one(jnp.max(curvatures))


def stiffness(matrices: Any, curvatures: Array, data_eps: float = 0) -> Array:
    """Weights for which Aᵀ·diag(weights)·A is 1/√eps times the curvature, at most.

    A row then gives way by a fraction √eps of a step, and rounding hides a fraction √eps of H.
    Refinement removes both errors. As the weights are finite, rows may depend on each other.
    Their multipliers then drift by the weights times the rounding of c, which `data_eps` limits.
    """
    compliance = jax.tree.map(jnp.square, matrices).jvp(1 / curvatures)
    give = max(float(jnp.finfo(curvatures.dtype).eps) ** 0.5, data_eps / _MOST_DRIFT)
    return 1 / (give * nonzero_or_one(compliance))


class Newton(NamedTuple):
    """Solves (H + D)·e - Aᵀy = a and A·e + y/weights = b, for a diagonal D, by eliminating y."""

    factor: Any
    weights: Array
    damping: Array  # the multiple of the typical curvatures that had to be added to D

    @classmethod
    def of(
        cls,
        matrices: Any,
        weights: Array,
        diagonal: Array,
        curvatures: Array,
        damping: Array,
        raised: Any,
        free: Any = None,
    ) -> "Newton":
        """The damping is `raised` until the matrix is positive definite, or it rises no more."""
        condensed, eps = matrices.condensed(weights, free), float(jnp.finfo(diagonal.dtype).eps)
        diagonal += _ROUNDING * eps * jnp.abs(condensed.diagonal)

        def attempt(carry: tuple[Array, Array, Newton]) -> tuple[Array, Array, Newton]:
            damping = carry[1]
            factor = condensed.factor(diagonal + damping * curvatures)
            new = cls(factor, weights, damping)
            return ~new.is_definite & (raised(damping) > damping), raised(damping), new

        blank = zeros_like_result(condensed.factor, diagonal)
        first = jnp.bool_(True), damping, cls(blank, weights, damping)
        return lax.while_loop(lambda carry: carry[0], attempt, first)[2]

    @property
    def is_definite(self) -> Array:
        return jnp.all(self.factor.pivots > 0)

    def solve(self, matrices: Any, a: Array, b: Array, free: Any = None) -> tuple[Array, Array]:
        side = a + matrices.vjp(self.weights * b)
        move = self.factor.solve(side if free is None else jnp.where(free, side, 0))
        return move, self.weights * (b - matrices.jvp(move))
