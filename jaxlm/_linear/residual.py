"""A residual on flat vectors, and the ways to its Jacobian."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._tracing.control import vary
from .._tracing.members import Footprint
from .._tracing.scalars import of_scalars, partial_derivative
from .kernels import (
    fused_sums,
    in_one_kernel,
    matmul,
    matvec,
    norm,
    pairs,
    positive,
    rescaled,
    symmetric,
)

VectorMap = Callable[[Array], Array]

# The fused pass grows as n², and its partial sums must stay in cache. Past these sizes matrix
# products take over. benchmarks/sweep.py times both sides of each switch.
_FUSED_UNKNOWNS, _FUSED_RESIDUALS = 8, 256
# Each column repeats the residual's code until XLA merges the copies.
_FUSED_EQUATIONS = 2000


class Plan(NamedTuple):
    """What is known of a residual while tracing."""

    unknowns: int
    size: int
    length: int | None  # how many equations its code has; None unless the code is straight
    forward: bool  # whether forward mode works
    reverse: bool
    mode: str  # how to get J: "fwd" or "rev"

    @property
    def fused(self) -> bool:
        small = self.unknowns <= _FUSED_UNKNOWNS and self.size <= _FUSED_RESIDUALS
        short = self.length is not None and self.length * self.unknowns <= _FUSED_EQUATIONS
        return small and short and self.mode == "fwd"

    def footprint(self, itemsize: int, matrix_free: bool = False) -> Footprint:
        width = 8 if matrix_free else self.unknowns + 1
        return Footprint(itemsize * width * (self.size + self.unknowns), self.fused)


@dataclass(frozen=True)
class Residual:
    fn: VectorMap
    plan: Plan

    def rows(self, x: Array) -> Array:
        """[J F]ᵀ: a row for each unknown, then the residual."""
        if self.plan.mode == "rev":
            value, pull = jax.vjp(self.fn, x)
            (transposed,) = jax.vmap(pull, out_axes=1)(vary(jnp.eye(len(value), dtype=x.dtype), x))
        else:
            basis = vary(jnp.eye(len(x), dtype=x.dtype), x)
            value, transposed = jax.vmap(lambda v: jax.jvp(self.fn, (x,), (v,)), 0, (None, 0))(
                basis
            )
        return jnp.concatenate([transposed, value[None]])

    def unit_rows(self, x: Array) -> tuple[Array, Array]:
        """The norms of the rows of [J F]ᵀ, and those rows scaled to unit length."""
        rows = self.rows(x)
        norms = norm(rows)
        return norms, rows / positive(norms)[:, None]

    def correlations(self, x: Array) -> tuple[Array, Array]:
        """The norms of the columns of [J F], and the cosines between them."""
        size = len(x) + 1
        if self.plan.fused:
            function, scalars = of_scalars(self.fn, x), list(x)
            one = vary(jnp.ones((), x.dtype), x)
            columns = [partial_derivative(function, j, one)(scalars) for j in range(len(x))]
            columns.append(function(scalars))
            columns = in_one_kernel(
                list, columns
            )  # stored, so that the sums stay short enough to vectorise
            # Scale before squaring: in float32 the square of a value in SI units can underflow.
            scales = positive(jnp.stack(fused_sums(lambda c: list(map(jnp.abs, c)), columns)))
            inverse = list(1 / scales)

            def products(columns: Sequence[Array]) -> list[Array]:
                scaled = [column * factor for column, factor in zip(columns, inverse, strict=True)]
                return [scaled[i] * scaled[j] for i, j in pairs(size)]

            sums = fused_sums(products, columns)
            gram = symmetric(sums, size)
            lengths = jnp.sqrt(
                jnp.stack([s for s, (i, j) in zip(sums, pairs(size), strict=True) if i == j])
            )
        else:
            scales, rows = rescaled(self.rows(x))
            gram = matmul(rows, rows.T)
            lengths = jnp.sqrt(jnp.diagonal(gram))
        inverse_lengths = 1 / positive(lengths)
        return scales * lengths, gram * inverse_lengths[:, None] * inverse_lengths[None]

    def operators(self, x: Array) -> tuple[VectorMap, VectorMap]:
        """v -> Jv and u -> Jᵀu, without J."""
        if self.plan.mode == "fwd":
            _, push = jax.linearize(self.fn, x)
            transposed = jax.linear_transpose(push, x)
            return (lambda v: push(vary(v, x))), (lambda u: transposed(vary(u, x))[0])
        value, pull = jax.vjp(self.fn, x)
        # Jᵀu is linear in u, so its own reverse derivative is Jv.
        _, pull_twice = jax.vjp(pull, value)
        return (lambda v: pull_twice((vary(v, x),))[0]), (lambda u: pull(vary(u, x))[0])

    def pull(self, x: Array, vector: Array) -> Array:
        """Jᵀ times one vector."""
        if self.plan.reverse:
            return jax.vjp(self.fn, x)[1](vary(vector, x))[0]
        return matvec(self.rows(x)[:-1], vector)
