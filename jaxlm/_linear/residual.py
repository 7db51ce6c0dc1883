"""A residual on flat vectors, and the ways to its Jacobian."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._tracing.control import basis, rarely, traced_once, with_strong_zeros
from .._tracing.tangents import transposed_matrix
from .arithmetic import diagonal, nonzero_or_one, norm, rescaled, safe_divide

T = TypeVar("T")
VectorMap = Callable[[Array], Array]


class Modes(NamedTuple):
    """How a residual can be differentiated."""

    forward: bool
    reverse: bool
    jacobian: str  # the mode for J: "fwd" or "rev"
    packs: bool  # whether J is worth finding with `transposed_matrix`


@dataclass(frozen=True)
class Residual:
    fn: VectorMap
    modes: Modes
    bounds: tuple[Array, Array] | None = field(default=None, kw_only=True)
    strong_zeros: bool = field(
        default=False, kw_only=True
    )  # whether zeros absorb in products with J

    @cached_property
    def rows(self) -> VectorMap:
        """x -> [J F]ᵀ: a row for each unknown, then the residual. It is traced only once."""
        return traced_once(self._rows)

    def _rows(self, x: Array) -> Array:
        if self.modes.jacobian == "rev":
            value, vjp = jax.vjp(self.fn, x)
            if self.modes.packs:
                transposed = transposed_matrix(lambda u: vjp(u)[0], value).T
            else:
                (transposed,) = jax.vmap(vjp, out_axes=1)(basis(len(value), x.dtype))
        elif self.modes.packs:
            value, jvp = jax.linearize(self.fn, x)
            transposed = transposed_matrix(jvp, x)
        else:
            jvp = jax.vmap(lambda v: jax.jvp(self.fn, (x,), (v,)), 0, (None, 0))
            value, transposed = jvp(basis(len(x), x.dtype))
        return jnp.concatenate([transposed, value[None]])

    def jacobian(self, x: Array) -> Array:
        """Jᵀ, with no NaN from 0·∞. It is slower than `rows`, and for the rare branches."""
        return with_strong_zeros(self.rows)(x)[:-1]

    def _repaired(self, x: Array, rows: Array, broken: Array) -> Array:
        """`rows`, whose `broken` ones have NaN.

        Their unknowns move by a rounding error, so that a distance gets a slope at distance 0.
        """
        limits = jnp.finfo(x.dtype)
        nudged = x + jnp.maximum(limits.eps * jnp.abs(x), limits.tiny**0.45)
        if self.bounds is not None:
            nudged = jnp.where(
                nudged <= self.bounds[1], nudged, jnp.maximum(2 * x - nudged, self.bounds[0])
            )
        return jnp.concatenate([self.jacobian(jnp.where(broken[:-1], nudged, x)), rows[-1:]])

    @cached_property
    def repaired_rows(self) -> VectorMap:
        """`rows`, with the mended Jacobian if it is needed."""

        def repaired_rows(x: Array) -> Array:
            rows = self.rows(x)
            broken = jnp.any(jnp.isnan(rows), axis=1)
            return rarely(jnp.any(broken), lambda: self._repaired(x, rows, broken), rows)

        return traced_once(repaired_rows)

    def unit_rows(self, x: Array) -> tuple[Array, Array]:
        """The norms of the rows of [J F]ᵀ, and those rows scaled to unit length."""
        rows = self.repaired_rows(x)
        norms = norm(rows)
        return norms, safe_divide(rows, norms[:, None])

    def correlations(self, x: Array) -> tuple[Array, Array]:
        """The norms of the columns of [J F], and the cosines between them."""
        rows, limits = self.rows(x), jnp.finfo(x.dtype)
        gram = jnp.inner(rows, rows)

        def with_scales() -> tuple[Array, Array]:
            scales, scaled = rescaled(self._repaired(x, rows, jnp.isnan(squares)))
            return scales, jnp.inner(scaled, scaled)

        # In float32, the square of a value in SI units can underflow. NaN is out of range too.
        squares = diagonal(gram)
        in_range = (squares > limits.tiny / limits.eps**2) & (squares < limits.max)
        # With few residuals, a solve often ends on an exact zero, which needs no scales.
        exact = rows.shape[1] <= 2 * len(x) and jnp.all(rows[-1] == 0)
        in_range = jnp.all(in_range[:-1]) & (in_range[-1] | exact)
        scales, gram = rarely(~in_range, with_scales, (jnp.ones_like(squares), gram))
        lengths = jnp.sqrt(diagonal(gram))
        inverse = 1 / nonzero_or_one(lengths)
        return scales * lengths, gram * jnp.outer(inverse, inverse)

    @cached_property
    def _differentiated(self) -> VectorMap:
        return with_strong_zeros(self.fn) if self.strong_zeros else self.fn

    def strictly_first(self, compute: Callable[["Residual"], T]) -> T:
        """`compute(self)`. Absorbing products are slow, so they serve only if plain ones fail."""
        first = compute(replace(self, strong_zeros=False))
        finite = jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(first)])
        return (
            rarely(~jnp.all(finite), lambda: compute(self), first) if self.strong_zeros else first
        )

    def operators(self, x: Array) -> tuple[VectorMap, VectorMap]:
        """v -> Jv and u -> Jᵀu, without J."""
        fn = self._differentiated
        if self.modes.jacobian == "fwd":
            _, jvp = jax.linearize(fn, x)
            transposed = jax.linear_transpose(jvp, x)
            return jvp, lambda u: transposed(u)[0]
        value, vjp = jax.vjp(fn, x)
        # Jᵀu is linear in u, so its own reverse derivative is Jv.
        _, vjp_of_vjp = jax.vjp(vjp, value)
        return (lambda v: vjp_of_vjp((v,))[0]), (lambda u: vjp(u)[0])

    def vjp(self, x: Array, vector: Array) -> Array:
        """Jᵀ times one vector."""
        if self.modes.reverse:
            return jax.vjp(self._differentiated, x)[1](vector)[0]
        return (self.jacobian(x) if self.strong_zeros else self.rows(x)[:-1]) @ vector
