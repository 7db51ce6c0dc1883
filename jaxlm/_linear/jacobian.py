"""One interface to a Jacobian, whether it is dense, sparse, or known only by its products."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from .arithmetic import nonzero_or_one, norm, safe_divide
from .residual import Operators, Residual, VectorMap, WeightedResidual

# Eight probes put a column's norm within a factor of two, nearly always.
_PROBES = 8
# At these lengths a product is often with a dense matrix, which is then read once for all probes.
_PROBED_AT_ONCE = range(129, 1025)
_NEGLIGIBLE = 1e-4  # of an entry, beside the largest of its column
_FEW_COLUMNS = 100  # So many may be found one by one, in a test that is rarely needed.
# Estimated weights are noisy, so they serve only for rows whose sizes differ by more than this.
_UNEVEN = 100


class Reach(NamedTuple):
    """The effect of each unknown on the residuals."""

    total: Array  # Σᵢ |Jᵢⱼ|, without NaN. An entry that has overflowed counts.
    rows: Array  # how many finite entries aren't negligible


class Jacobian(ABC):
    @abstractmethod
    def jvp(self, vector: Array) -> Array:
        """J·vector."""

    @abstractmethod
    def vjp(self, vector: Array) -> Array:
        """Jᵀ·vector."""

    @abstractmethod
    def row_scaled(self, weights: Array) -> Self:
        """diag(weights)·J."""

    @abstractmethod
    def gram_diagonal(self, weights: Array) -> Array:
        """The diagonal of Jᵀ·diag(weights)·J."""

    @abstractmethod
    def reach(self) -> Reach: ...

    @abstractmethod
    def term_sizes(self, sizes: Array) -> Array:
        """|J|·sizes: how large the terms of each residual are, for unknowns of these sizes."""

    @abstractmethod
    def equilibration(self, sizes: Array, misfits: Array) -> Array:
        """Weights for the rows, which undo any factor that an equation was multiplied by.

        `sizes` are those of the unknowns, and `misfits` is |F|.
        """


class Explicit(Jacobian):
    """A Jacobian whose entries are known."""

    @abstractmethod
    def absolute(self) -> Self:
        """|J|."""

    @abstractmethod
    def column_maxima(self) -> Array:
        """maxᵢ |Jᵢⱼ|."""

    def term_sizes(self, sizes: Array) -> Array:
        return self.absolute().jvp(sizes)

    def equilibration(self, sizes: Array, misfits: Array) -> Array:
        """wᵢ = 1/(|J|·s + |F|)ᵢ, where s is the sizes or else all ones.

        Ones are the user's own units. They are chosen if they leave the columns nearer to right
        angles, as they do where x has a tail of tiny entries that won't stay tiny.
        """
        absolute, ones = self.absolute(), jnp.ones_like(sizes)
        # An unknown at zero gets the size at which it would first matter to some row.
        terms = absolute.jvp(sizes) + misfits
        relative = absolute.row_scaled(safe_divide((terms > 0).astype(terms.dtype), terms))
        sizes = jnp.where(sizes > 0, sizes, safe_divide(ones, relative.column_maxima()))
        terms = jax.vmap(absolute.jvp)(jnp.stack([sizes, ones])) + misfits[None]
        weights = safe_divide(jnp.ones_like(terms), terms)
        # With unit columns, |det(diag(w)·J)| is |det J| times Πwᵢ, over the product of the norms.
        norms = jax.vmap(absolute.vjp)(weights)
        log_volumes = jnp.mean(jnp.log(weights), 1) - jnp.mean(jnp.log(nonzero_or_one(norms)), 1)
        return jnp.where(log_volumes[1] > log_volumes[0] + 0.1, weights[1], weights[0])


@dataclass(frozen=True)
class Dense(Explicit):
    columns: Array  # Jᵀ

    def jvp(self, vector: Array) -> Array:
        return vector @ self.columns

    def vjp(self, vector: Array) -> Array:
        return self.columns @ vector

    def row_scaled(self, weights: Array) -> "Dense":
        return Dense(self.columns * weights[None])

    def gram_diagonal(self, weights: Array) -> Array:
        return jnp.square(self.columns) @ weights

    def reach(self) -> Reach:
        sizes = finite_sizes(self.columns)
        matters = is_sizeable(sizes, jnp.max(sizes, axis=-1, keepdims=True))
        total = jnp.nansum(jnp.abs(self.columns), axis=-1)
        return Reach(total, jnp.sum(matters, axis=-1, dtype=sizes.dtype))

    def absolute(self) -> "Dense":
        return Dense(jnp.abs(self.columns))

    def column_maxima(self) -> Array:
        return jnp.max(jnp.abs(self.columns), axis=1)


@dataclass(frozen=True)
class Operator(Jacobian):
    """Products by automatic differentiation. What needs entries is estimated by random probes."""

    residual: Residual
    x: Array
    value: Array
    products: Operators

    @classmethod
    def at(cls, residual: Residual, x: Array) -> tuple[Array, "Operator"]:
        value = residual.fn(x)
        return value, cls(residual, x, value, residual.operators(x))

    def jvp(self, vector: Array) -> Array:
        return self.products[0](vector)

    def vjp(self, vector: Array) -> Array:
        return self.products[1](vector)

    def row_scaled(self, weights: Array) -> "Operator":
        products = row_scaled(self.products, weights)
        residual = WeightedResidual.of(self.residual, weights)
        return Operator(residual, self.x, weights * self.value, products)

    def gram_diagonal(self, weights: Array) -> Array:
        return jnp.square(self.row_scaled(jnp.sqrt(jnp.abs(weights))).column_norms())

    def reach(self) -> Reach:
        if len(self.x) > _FEW_COLUMNS:
            return Reach(self.column_norms(), jnp.full_like(self.x, len(self.value)))
        identity = jnp.eye(len(self.x), dtype=self.x.dtype)
        return lax.map(lambda unit: Dense(self.jvp(unit)).reach(), identity)

    def column_norms(self) -> Array:
        return _estimated_norms(self.vjp, self.value, self.x)

    def term_sizes(self, sizes: Array) -> Array:
        def row_norms(residual: Residual) -> Array:
            jvp, _ = residual.operators(self.x)
            return _estimated_norms(lambda signs: jvp(sizes * signs), self.x, self.value)

        return self.residual.with_fallback(row_norms)

    def equilibration(self, sizes: Array, misfits: Array) -> Array:
        return 1 / if_uneven(self.term_sizes(jnp.ones_like(sizes)) + misfits, 1)


def if_uneven(estimates: Array, otherwise: Any) -> Array:
    """Positive sizes to divide by: these, if they differ by more than their noise."""
    least = jnp.min(jnp.where(estimates > 0, estimates, jnp.inf))
    return nonzero_or_one(jnp.where(jnp.max(estimates) > _UNEVEN * least, estimates, otherwise))


def finite_sizes(entries: Array) -> Array:
    return jnp.where(jnp.isfinite(entries), jnp.abs(entries), 0)


def is_sizeable(sizes: Array, column_maxima: Array) -> Array:
    return sizes > _NEGLIGIBLE * column_maxima


def row_scaled(products: Operators, weights: Array) -> Operators:
    jvp, vjp = products
    return (lambda v: weights * jvp(v)), (lambda u: vjp(weights * u))


def probe(like: Array, number: Array | int) -> Array:
    """One of a few vectors with random signs, and sizes near 1.

    It is a hash of the index, as random numbers would cost more than a product with J. The sizes
    vary, since signs alone cancel exactly in a stencil such as (1, -2, 1).
    """
    bits = jnp.arange(len(like), dtype=jnp.uint32) * _PROBES + number + 1
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = bits * jnp.uint32(multiplier)
        bits = bits ^ (bits >> 15)
    size = 0.75 + (bits >> 8).astype(like.dtype) / 2**25
    return jnp.where(bits & 1 == 1, size, -size)


def _estimated_norms(product: VectorMap, like_input: Array, like_output: Array) -> Array:
    """The norms of the rows of A, from A·z: with random signs in z, E[(A·z)ᵢ²] = ‖Aᵢ‖²."""
    if len(like_input) in _PROBED_AT_ONCE:
        probes = jax.vmap(lambda number: probe(like_input, number))(jnp.arange(_PROBES, dtype="u4"))
        return norm(jax.vmap(product, out_axes=1)(probes)) / _PROBES**0.5

    def add_probe(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return carry[0] + 1, jnp.hypot(carry[1], product(probe(like_input, carry[0])))

    start = (jnp.uint32(0), jnp.zeros_like(like_output))
    return lax.while_loop(lambda carry: carry[0] < _PROBES, add_probe, start)[1] / _PROBES**0.5
