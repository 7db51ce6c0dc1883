"""A residual on flat vectors, and the ways in which JAX gives its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._tracing.control import basis, occasionally, rarely, traced_once, with_strong_zeros
from .._tracing.tangents import transposed_matrix
from .arithmetic import are_in_range, diagonal, nonzero_or_one, norm, rescaled, safe_divide

T = TypeVar("T")
VectorMap = Callable[[Array], Array]
Operators = tuple[VectorMap, VectorMap]  # v -> J·v, and u -> Jᵀ·u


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
    strong_zeros: bool = field(default=False, kw_only=True)  # whether 0·∞ = 0 in products with J

    @cached_property
    def columns(self) -> VectorMap:
        """x -> [J F]ᵀ: the column of each unknown, then the residual. It is traced only once."""
        return traced_once(self._columns)

    def _columns(self, x: Array) -> Array:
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

    def strong_columns(self, x: Array) -> Array:
        """Jᵀ, with no NaN from 0·∞. It is slower than `columns`, and for the rare branches."""
        return with_strong_zeros(self.columns)(x)[:-1]

    def _repaired(self, x: Array, columns: Array, has_nan: Array) -> Array:
        """[J F]ᵀ, with strong zeros and one-sided slopes in place of NaN.

        An unknown whose column has NaN is moved by a rounding error, so that a distance gets a
        slope at distance 0. If the unknown is 0 and its column grows with the move, that column is
        really zero, and a tiny one would allow a huge step. The move is then √eps.
        """
        limits, has_nan = jnp.finfo(x.dtype), has_nan[:-1]
        least = jnp.maximum(limits.eps * jnp.abs(x), limits.tiny**0.45)

        def slopes(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """The passes move by the least, by four times that, and by √eps."""
            number, suspect, old = carry
            further = jnp.where(number > 1, limits.eps**0.5, 4 * least)
            moved = x + jnp.where(suspect & (number > 0), further, least)
            if self.bounds is not None:
                lower, upper = self.bounds
                moved = jnp.where(moved <= upper, moved, jnp.maximum(2 * x - moved, lower))
            new = self.strong_columns(jnp.where(has_nan, moved, x))
            has_grown = jnp.max(jnp.abs(new), axis=1) > 1.5 * jnp.max(jnp.abs(old), axis=1)
            kept = jnp.where((suspect | (number == 0))[:, None] & (number != 1), new, old)
            return number + 1, suspect & has_grown, kept

        def if_needed(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            return occasionally((carry[0] == 0) | jnp.any(carry[1]), lambda: slopes(carry), carry)

        # The count is fixed, as reverse mode can't follow a `while_loop`.
        start = (jnp.int32(0), has_nan & (x == 0), jnp.zeros_like(columns[:-1]))
        *_, repaired = lax.fori_loop(0, 3, if_needed, start)
        return jnp.concatenate([repaired, columns[-1:]])

    @cached_property
    def repaired_columns(self) -> VectorMap:
        """`columns`, repaired if any has NaN."""

        def repaired_columns(x: Array) -> Array:
            columns = self.columns(x)
            has_nan = jnp.any(jnp.isnan(columns), axis=1)
            return rarely(jnp.any(has_nan), lambda: self._repaired(x, columns, has_nan), columns)

        return traced_once(repaired_columns)

    def unit_columns(self, x: Array) -> tuple[Array, Array]:
        """The norms of the columns of [J F], and those columns scaled to unit length."""
        columns = self.repaired_columns(x)
        norms = norm(columns)
        return norms, safe_divide(columns, norms[:, None])

    def correlations(self, x: Array) -> tuple[Array, Array]:
        """The norms of the columns of [J F], and the cosines between them."""
        columns = self.columns(x)
        gram = jnp.inner(columns, columns)

        def with_scales() -> tuple[Array, Array]:
            scales, scaled = rescaled(self._repaired(x, columns, jnp.isnan(squares)))
            return scales, jnp.inner(scaled, scaled)

        # In float32, the square of a value in SI units can underflow. NaN is out of range too.
        squares = diagonal(gram)
        in_range = are_in_range(squares)
        # With few residuals, a solve often ends on an exact zero, which needs no scales.
        exact = columns.shape[1] <= 2 * len(x) and jnp.all(columns[-1] == 0)
        in_range = jnp.all(in_range[:-1]) & (in_range[-1] | exact)
        scales, gram = rarely(~in_range, with_scales, (jnp.ones_like(squares), gram))
        lengths = jnp.sqrt(diagonal(gram))
        inverse = 1 / nonzero_or_one(lengths)
        return scales * lengths, gram * jnp.outer(inverse, inverse)

    def merit(self, x: Array) -> Array | None:
        """The norm that a step must lower, if that isn't the norm of the F in `columns`."""
        return None

    @property
    def without_loss(self) -> "Residual":
        """What a solver differentiates, before it calls `reweighted`."""
        return self

    def reweighted(self, value: Array, jacobian: T) -> tuple[Array, T, Array]:
        """The F and J of the linear model, and a number that says how they were weighted."""
        return value, jacobian, jnp.zeros((), value.dtype)

    def model_operators(self, x: Array, reweighting: Array) -> Operators:
        """The `operators` of that J."""
        return self.operators(x)

    @cached_property
    def _differentiated(self) -> VectorMap:
        return with_strong_zeros(self.fn) if self.strong_zeros else self.fn

    def with_fallback(self, compute: Callable[["Residual"], T]) -> T:
        """`compute(self)`. Strong zeros are slow, so they serve only if plain products fail."""
        plain = compute(replace(self, strong_zeros=False))
        if not self.strong_zeros:
            return plain
        finite = jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(plain)])
        return rarely(~jnp.all(finite), lambda: compute(self), plain)

    def operators(self, x: Array) -> Operators:
        """They don't form J."""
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
        return (self.strong_columns(x) if self.strong_zeros else self.columns(x)[:-1]) @ vector


@dataclass(frozen=True)
class WeightedResidual(Residual):
    """diag(weights)·F. It shares the Jacobian of the plain residual."""

    plain: Residual
    weights: Array

    @classmethod
    def of(cls, plain: Residual, weights: Array) -> "WeightedResidual":
        def weighted(x: Array) -> Array:
            return weights * plain.fn(x)

        return cls(weighted, plain.modes, plain, weights, strong_zeros=plain.strong_zeros)

    def _columns(self, x: Array) -> Array:
        return self.plain.repaired_columns(x) * self.weights[None]

    @cached_property
    def repaired_columns(self) -> VectorMap:
        return self.columns

    def strong_columns(self, x: Array) -> Array:
        return self.plain.strong_columns(x) * self.weights[None]

    def _repaired(self, x: Array, columns: Array, has_nan: Array) -> Array:
        return columns
