"""ĴᵀĴ + diag(damping), factored by eliminating small blocks of unknowns all at once.

With the blocks first it is [[V, W], [Wᵀ, U]]. V = LLᵀ is block diagonal and Z = L⁻¹W is sparse, so
only the Schur complement U - ZᵀZ is dense. ĴᵀĴ has the square of the condition number of J, so all
of it is in float64 where the hardware has that. Elsewhere the factor has a larger shift, and is
more often only a preconditioner.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linear import arithmetic
from .._linear.arithmetic import diagonal, diagonal_matrix, norm, padded, safe_divide, taken
from .._linear.direct import Triangular
from .._linear.jacobian import probe
from .._tracing.control import traced_once
from .._tracing.hardware import Hardware, hardware
from . import links
from .blocks import Blocks, Products
from .normal import Normal

# A block's arithmetic is written out up to this size, which makes a step up to twice as fast. A
# larger block would gain little, and take several times as long to compile.
_MOST_UNROLLED = 12


class Gram(NamedTuple):
    own: Array  # V, by block
    mixed: Array  # W, by link
    shared: Array  # U

    @classmethod
    def of(cls, blocks: Blocks, entries: Array) -> "Gram":
        def product(left: Array, right: Array) -> Array:
            return links.per_link(blocks, jnp.sum(left[:, :, None] * right[:, None], 0))

        entries = entries.astype(hardware().widest(entries.dtype))
        own, shared = jnp.split(entries, [len(blocks.own)], 1)
        if blocks.squares is None:
            squares = links.per_set(blocks, product(shared, shared))[None, ..., 0]
            squares = _dense(squares, blocks.sets.T, blocks.sets.T, len(blocks.shared))
        else:
            squares = _sum(blocks.squares, shared, len(blocks.shared), hardware())
        return cls(links.per_block(blocks, product(own, own)), product(own, shared), squares)

    def diagonal(self, blocks: Blocks) -> Array:
        own = jnp.stack([row[i] for i, row in enumerate(self.own)])
        return links.joined(blocks, own, diagonal(self.shared))

    def scaled(self, blocks: Blocks, factors: Array) -> "Gram":
        own, shared = links.parts(blocks, factors)
        rows, columns = links.own_at_links(blocks, own), links.shared_at_links(blocks, shared)
        return Gram(
            self.own * own[:, None] * own[None],
            self.mixed * rows[:, None] * columns[None],
            self.shared * shared[:, None] * shared[None],
        )


class Factor(NamedTuple):
    lower: Array  # L
    reduced: Array  # Z
    complement: Triangular


@dataclass(frozen=True)
class Schur(Normal):
    blocks: Blocks
    arrays: Gram
    dtype: Any

    @property
    def working_dtype(self) -> Any:
        return self.arrays.own.dtype

    def multiply(self, vector: Array) -> Array:
        blocks, gram = self.blocks, self.arrays
        own, shared = links.parts(blocks, vector.astype(self.working_dtype))
        upper = jnp.sum(gram.own * own[:, None], 0) + _times_shared(blocks, gram.mixed, shared)
        lower = _times_own(blocks, gram.mixed, own) + gram.shared @ shared
        return links.joined(blocks, upper, lower).astype(self.dtype)

    def factor(self, damping: Array, free: Array) -> tuple[Factor, Array]:
        wide = self.working_dtype
        gram = self.arrays.scaled(self.blocks, free.astype(wide))
        shifted = jnp.where(free, damping.astype(wide) + self.shift, 1)
        factor = _factor(self.blocks, gram, shifted, hardware())
        # One round of inverse iteration from a vector with no pattern, and a Rayleigh quotient.
        guess = jnp.where(free, probe(shifted, 0), 0)
        length = norm(solution := _solve(self.blocks, factor, guess))
        least = jnp.sum(guess * safe_divide(solution, length)) / length
        return factor, (jnp.where(jnp.any(free), least, 1) - self.shift).astype(self.dtype)

    def solve(self, factor: Factor, vector: Array) -> Array:
        return _solve(self.blocks, factor, vector.astype(self.working_dtype)).astype(self.dtype)


@traced_once
def _factor(blocks: Blocks, gram: Gram, damping: Array, hardware: Hardware) -> Factor:
    own, shared = links.parts(blocks, damping, 1)
    lower = _cholesky(gram.own + jnp.where(np.eye(len(own), dtype=bool)[..., None], own[None], 0))
    reduced = _forward(links.own_at_links(blocks, lower), gram.mixed)
    eliminated = _sum(blocks.pairs, reduced, len(shared), hardware)
    complement = gram.shared + diagonal_matrix(shared) - eliminated
    return Factor(lower, reduced, Triangular.by_cholesky(complement))


@traced_once
def _solve(blocks: Blocks, factor: Factor, vector: Array) -> Array:
    lower, reduced, complement = factor
    own, shared = links.parts(blocks, vector)
    own = _forward(lower, own[:, None])[:, 0]
    shared = complement.solve(shared - _times_own(blocks, reduced, own))
    own -= _times_shared(blocks, reduced, shared)
    # L⁻ᵀ is the same substitution from the other end.
    own = _forward(lower[::-1, ::-1].swapaxes(0, 1), own[::-1, None])[::-1, 0]
    return links.joined(blocks, own, shared)


def _times_own(blocks: Blocks, mixed: Array, own: Array) -> Array:
    return links.per_shared(blocks, jnp.sum(mixed * links.own_at_links(blocks, own)[:, None], 0))


def _times_shared(blocks: Blocks, mixed: Array, shared: Array) -> Array:
    spread = links.shared_at_links(blocks, shared)
    if len(mixed) > _MOST_UNROLLED:
        return links.per_block(blocks, jnp.sum(mixed * spread[None], 1))
    return links.per_block(blocks, jnp.stack([jnp.sum(row * spread, 0) for row in mixed]))


def _cholesky(matrices: Array) -> Array:
    if len(matrices) > _MOST_UNROLLED:
        return jax.vmap(lambda matrix: Triangular.by_cholesky(matrix).upper.T, -1, -1)(matrices)
    columns = []
    for done in range(len(matrices)):
        column = matrices[:, 0] / jnp.sqrt(matrices[:1, 0])
        columns.append(jnp.pad(column, ((done, 0), (0, 0))))
        matrices = matrices[1:, 1:] - column[1:, None] * column[None, 1:]
    return jnp.stack(columns, 1)


def _forward(lower: Array, sides: Array) -> Array:
    """L⁻¹·sides."""
    if len(lower) > _MOST_UNROLLED:
        return jax.vmap(lambda a, b: Triangular(a.T).divide(b, True), -1, -1)(lower, sides)
    rows = []
    for done in range(len(lower)):
        rows.append(sides[:1] * (1 / lower[done, done])[None, None])
        sides = sides[1:] - lower[done + 1 :, done, None] * rows[-1]
    return jnp.concatenate(rows)


def _sum(pairs: Products, factors: Array, width: int, hardware: Hardware) -> Array:
    """Σ AᵢᵀAⱼ, as a dense matrix."""
    factors = jnp.moveaxis(padded(factors), -1, 0)

    def of_chunk(sides: Any) -> Array:
        left, right = (taken(factors, side, 0).reshape(-1, factors.shape[-1]) for side in sides)
        return left.T @ right

    at_once = max(1, hardware.entries_at_once // (pairs.left.shape[1] * factors[0].size))
    terms = jax.lax.map(of_chunk, (pairs.left, pairs.right), batch_size=at_once)
    terms *= pairs.counts.astype(terms.dtype)[:, None, None]
    twice = _dense(terms, pairs.rows, pairs.columns, width)
    return (twice + twice.T) / 2


def _dense(terms: Array, rows: Any, columns: Any, width: int) -> Array:
    """The sum of small matrices, each at its own rows and columns."""
    places = rows[:, :, None] * (width + 1) + columns[:, None]
    return arithmetic.summed_at(terms, places, (width + 1) ** 2).reshape(width + 1, -1)[:-1, :-1]
