"""A residual on flat vectors, and the ways to its Jacobian."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._tracing.control import basis, rarely
from .arithmetic import diagonal, norm, positive, rescaled

VectorMap = Callable[[Array], Array]


class Modes(NamedTuple):
    """How a residual can be differentiated."""

    forward: bool
    reverse: bool
    jacobian: str  # the mode for J: "fwd" or "rev"


@dataclass(frozen=True)
class Residual:
    fn: VectorMap
    modes: Modes

    @cached_property
    def rows(self) -> VectorMap:
        """x -> [J F]ᵀ: a row for each unknown, then the residual. It is traced only once."""
        fn, backward = self.fn, self.modes.jacobian == "rev"

        def rows(x: Array) -> Array:
            if backward:
                value, pull = jax.vjp(fn, x)
                (transposed,) = jax.vmap(pull, out_axes=1)(basis(len(value), x.dtype))
            else:
                push = jax.vmap(lambda v: jax.jvp(fn, (x,), (v,)), 0, (None, 0))
                value, transposed = push(basis(len(x), x.dtype))
            return jnp.concatenate([transposed, value[None]])

        return jax.jit(rows)

    def unit_rows(self, x: Array) -> tuple[Array, Array]:
        """The norms of the rows of [J F]ᵀ, and those rows scaled to unit length."""
        rows = self.rows(x)
        norms = norm(rows)
        return norms, rows / positive(norms)[:, None]

    def correlations(self, x: Array) -> tuple[Array, Array]:
        """The norms of the columns of [J F], and the cosines between them."""
        rows, limits = self.rows(x), jnp.finfo(x.dtype)
        gram = jnp.inner(rows, rows)

        def with_scales() -> tuple[Array, Array]:
            scales, scaled = rescaled(rows)
            return scales, jnp.inner(scaled, scaled)

        # In float32, the square of a value in SI units can underflow.
        squares = diagonal(gram)
        in_range = jnp.all((squares > limits.tiny / limits.eps**2) & (squares < limits.max))
        scales, gram = rarely(~in_range, with_scales, (jnp.ones_like(squares), gram))
        lengths = jnp.sqrt(diagonal(gram))
        inverse = 1 / positive(lengths)
        return scales * lengths, gram * jnp.outer(inverse, inverse)

    def operators(self, x: Array) -> tuple[VectorMap, VectorMap]:
        """v -> Jv and u -> Jᵀu, without J."""
        if self.modes.jacobian == "fwd":
            _, push = jax.linearize(self.fn, x)
            transposed = jax.linear_transpose(push, x)
            return push, lambda u: transposed(u)[0]
        value, pull = jax.vjp(self.fn, x)
        # Jᵀu is linear in u, so its own reverse derivative is Jv.
        _, pull_twice = jax.vjp(pull, value)
        return (lambda v: pull_twice((v,))[0]), (lambda u: pull(u)[0])

    def pull(self, x: Array, vector: Array) -> Array:
        """Jᵀ times one vector."""
        if self.modes.reverse:
            return jax.vjp(self.fn, x)[1](vector)[0]
        return self.rows(x)[:-1] @ vector
