"""J·v = a and Jᵀ·u = b for a square system, by GMRES. A solve that fails is NaN."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import norm, safe_divide
from .._linear.arnoldi import gmres
from .._linear.cg import conjugate_gradients, iteration_limit
from .._linear.jacobian import probe
from .._linear.residual import VectorMap
from .._tracing.control import rarely
from .inverse import RANK_POWER

# The powers of eps: of the remainder that is aimed at, of one that is always accepted, and of the
# largest, once preconditioned, that is accepted as the rounding error of an ill-conditioned J.
_AIM, _ACCEPTED, _ROUNDED = 0.85, 0.6, 0.4


@dataclass(frozen=True)
class SquareSystem:
    """Its columns have lengths of at most about 1."""

    jvp: VectorMap
    vjp: VectorMap
    precondition: VectorMap | None
    restart: int

    def solve(self, a: Array) -> Array:
        """If J is singular, GMRES may find a solution that isn't the shortest.

        A right side with no pattern then has none. Its part outside the range of J is about 1/√n.
        """
        sides = jnp.stack([a, probe(a, 0)])
        aims = jnp.array([0, 1e-3 / len(a) ** 0.5], a.dtype)
        v, other = jax.lax.map(lambda pair: self._solve(*pair), (sides, aims))
        return jnp.where(jnp.all(jnp.isfinite(other)), v, jnp.nan)

    def solve_transposed(self, b: Array) -> Array:
        """If J is singular, all solutions give the same product with a vector in its range."""
        transposed = self.precondition and _transposed(self.precondition, b)
        return SquareSystem(self.vjp, self.jvp, transposed, self.restart)._solve(b, 0)

    def _solve(self, side: Array, aim: Array | float) -> Array:
        eps, size = float(jnp.finfo(side.dtype).eps), norm(side)
        side, precondition = safe_divide(side, size), self.precondition or (lambda v: v)
        tolerance = jnp.maximum(aim, eps**_AIM).astype(side.dtype)

        def is_solved(v: Array, remainder: Array) -> Array:
            length, left = norm(v), norm(remainder)
            is_rounding = norm(precondition(remainder)) <= eps**_ROUNDED * norm(precondition(side))
            is_rounding &= left <= 4 * eps * length
            is_small = left <= jnp.maximum(eps**_ACCEPTED, aim)
            return (is_small | is_rounding) & (length < eps**-RANK_POWER)

        found = gmres(
            lambda w: self.jvp(precondition(w)),
            side,
            tolerance,
            restart=self.restart,
            limit=None,
        )
        v = precondition(found.solution)

        def by_cg() -> Array:
            """GMRES stagnates if, say, the equations are in another order than the unknowns."""
            normal, limit = (lambda u: self.jvp(self.vjp(u))), iteration_limit(len(side))
            v = self.vjp(conjugate_gradients(normal, side, lambda u: u, tolerance, limit)[0])
            return jnp.where(is_solved(v, side - self.jvp(v)), v, jnp.nan)

        return size * rarely(~is_solved(v, found.remainder) & jnp.isfinite(size), by_cg, v)


def _transposed(precondition: VectorMap, like: Array) -> VectorMap:
    """One with a `while_loop` or a callback has no transpose, and is taken to be symmetric."""

    def transposed(v: Array) -> Array:
        return jax.vjp(precondition, jnp.zeros_like(v))[1](v)[0]

    try:
        jax.eval_shape(transposed, like)
    except (ValueError, TypeError, NotImplementedError):
        return precondition
    return transposed
