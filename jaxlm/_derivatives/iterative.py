"""The system of `systems.py`, by conjugate gradients. A solve that fails is NaN."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._linear.arithmetic import nonzero_or_one, norm
from .._linear.cg import conjugate_gradients, iteration_limit
from .._linear.jacobian import probe
from .._linear.residual import VectorMap
from .._sparse.inverse import SparseInverse
from .._tracing.control import rarely
from .inverse import RANK_POWER

# A pass of CG sees the weak directions only once the one before has removed the strong ones.
_MOST_PASSES = 4
_MOST_ROUNDS = 200  # in the null space of a factor


class _Rank(NamedTuple):
    deficient: Array  # whether J has a null vector
    singular: Array  # whether that is one of H too
    is_known: Array


class _Pass(NamedTuple):
    number: Array
    u: Array
    v: Array
    b: Array  # without what has been found of its part in the null space
    change: Array  # the length of what this pass added to v


@dataclass(frozen=True)
class System:
    jvp: VectorMap
    vjp: VectorMap
    hvp: VectorMap  # v -> S·v
    units: Array
    precondition: VectorMap
    factor: SparseInverse | None = None

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.units.dtype).eps)

    @property
    def metric(self) -> Array:
        """v·metric·v is the square of the length of v in the user's units, up to a factor."""
        return jnp.square(nonzero_or_one(self.units / nonzero_or_one(jnp.max(self.units))))

    def solve(self, a: Array, b: Array) -> tuple[Array, Array]:
        """(u, v). If H is singular, v is the shortest solution in the user's units."""
        rank = self._rank()
        u, v, is_solved = self._refined(a, b, rank)
        is_solved &= rank.is_known
        v -= self._null_part(v, rank)
        return jnp.where(is_solved, u, jnp.nan), jnp.where(is_solved, v, jnp.nan)

    def _refined(self, a: Array, b: Array, rank: _Rank) -> tuple[Array, Array, Array]:
        """u, v, and whether they pass two tests.

        The true residual must be small. That allows an error of its size over the least curvature,
        so the last pass must also have changed little.
        """
        eps, factor = self.eps, self.factor

        def precondition(v: Array) -> Array:
            if factor is None:
                return self.precondition(v)
            return lax.cond(rank.singular, factor.deflate, factor.precondition, v)

        def remainder(last: _Pass) -> Array:
            return last.b - self.vjp(last.u) - self.hvp(last.v)

        def refine(last: _Pass) -> _Pass:
            left = remainder(last)
            null = self.metric * self._null_part(left / self.metric, rank)
            change = self._by_cg(self._hessian, left - null, precondition, rank.deficient)
            u, v = last.u + self.jvp(change), last.v + change
            return _Pass(last.number + 1, u, v, last.b - null, norm(change))

        def going(last: _Pass) -> Array:
            is_unsettled = (last.number == 0) | (last.change > eps**0.5 * norm(last.v))
            return is_unsettled & (last.number < _MOST_PASSES)

        start = _Pass(jnp.int32(0), -a, jnp.zeros_like(b), b, jnp.zeros((), b.dtype))
        last = lax.while_loop(going, refine, start)
        allowed = eps**0.4 * (norm(b) + norm(self.vjp(a))) + 100 * eps * norm(last.u)
        has_settled = last.change <= eps**0.25 * norm(last.v)
        return last.u, last.v, (norm(remainder(last)) <= allowed) & has_settled

    def _rank(self) -> _Rank:
        """From a probe's part in the null space, which is about 1 long for each dimension."""

        def probed() -> _Rank:
            rest = self._projected(probe(self.units, 0))
            deficient = self._is_null(rest) & jnp.any(rest != 0)
            has_vanished = norm(rest) < 0.01
            return _Rank(deficient, deficient & self._is_flat(rest), deficient | has_vanished)

        if self.factor is None:
            return probed()
        return rarely(self.factor.is_weak, probed, _Rank(*map(jnp.bool_, (False, False, True))))

    def _null_part(self, v: Array, rank: _Rank) -> Array:
        return rarely(rank.singular, lambda: self._nearest_null(v), jnp.zeros_like(v))

    def _nearest_null(self, v: Array) -> Array:
        """The nearest null vector of H, in the user's units."""
        metric, tolerance = self.metric, self.eps**0.6

        def if_null(rest: Array, size: Any) -> Array:
            """What is tiny beside the vector that it came from is rounding error."""
            return jnp.where(self._is_null(rest) & (norm(rest) > tolerance * size), rest, 0)

        def projected(remainder: Array) -> Array:
            return if_null(self._projected(remainder), 1)  # CG scales its right side to about 1.

        if self.factor is None:
            rest = if_null(self._without_range(v, lambda v: v / metric), norm(v))
        else:
            weigh = partial(jnp.multiply, metric)
            rest, _ = conjugate_gradients(weigh, weigh(v), projected, tolerance, _MOST_ROUNDS)
        return jnp.where(self._is_flat(rest), rest, 0)

    def _projected(self, v: Array) -> Array:
        """A null vector of J near v. With a factor, it is the nearest in the scaled unknowns."""
        v = v if self.factor is None else self.factor.weak_part(v)
        return self._without_range(v, self.precondition)

    def _without_range(self, v: Array, metric: VectorMap) -> Array:
        """v without its part in the range of metric·Jᵀ, in which CG from zero stays."""

        def going(carry: tuple[Array, Array]) -> Array:
            count, rest = carry
            is_left = norm(rest) > self.eps**0.6 * norm(v)
            return (count < _MOST_PASSES) & is_left & ~self._is_null(rest)

        def reduce(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            count, rest = carry
            return count + 1, rest - self._by_cg(self._normal, self._normal(rest), metric, True)

        return lax.while_loop(going, reduce, (jnp.int32(0), jnp.where(self.units > 0, v, 0)))[1]

    def _is_null(self, v: Array) -> Array:
        """Whether J·v = 0, by the test that a dense J gets."""
        return norm(self.jvp(v)) <= self.eps**RANK_POWER * norm(v)

    def _is_flat(self, v: Array) -> Array:
        """Whether S·v = 0. Along a curved set of minima, it is only as small as the gradient."""
        return norm(self.hvp(v)) <= self.eps**0.4 * norm(v)

    def _normal(self, v: Array) -> Array:
        return self.vjp(self.jvp(v))

    def _hessian(self, v: Array) -> Array:
        return self._normal(v) + self.hvp(v)

    def _by_cg(self, multiply: VectorMap, vector: Array, metric: VectorMap, singular: Any) -> Array:
        tolerance, limit = self.eps**RANK_POWER, iteration_limit(len(vector))

        def curved(v: Array) -> Array:
            """Zero for a direction of the null space, which ends the iteration."""
            product = multiply(v)
            return jnp.where(jnp.abs(v @ product) < self.eps**1.75 * (v @ v), 0, product)

        return conjugate_gradients(curved, vector, metric, tolerance, limit, singular)[0]
