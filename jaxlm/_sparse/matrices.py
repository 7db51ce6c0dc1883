"""A sparse Jacobian, from a few products with the function's derivative."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linear.arithmetic import (
    are_in_range,
    nonzero_or_one,
    padded,
    reordered,
    safe_divide,
    summed_at,
    taken,
)
from .._linear.jacobian import Explicit, Reach, finite_sizes, is_sizeable
from .._linear.residual import VectorMap
from .._tracing.control import basis
from .._tracing.hardware import hardware
from .._tracing.vectors import Layout
from . import links
from .blocks import Blocks
from .normal import Normal, OfEntries
from .schur import Gram, Schur
from .structure import Structure

_MOST_KNOWN_COLOURS = 16
_MOST_SLICED = 7  # A slice for each diagonal is faster than a gather, but makes more code.


class Pattern(NamedTuple):
    """A structure, and its blocks as traced arrays: as constants they would be slow to compile."""

    structure: Structure
    blocks: Blocks | None
    unknowns: Layout

    def having(self, entries: Any) -> "Matrix":
        kind = _ByDiagonals if self.structure.diagonals else _ByRows
        return (kind if self.blocks is None else _ByGroups)(self.structure, self.blocks, entries)

    def normal(self, arrays: Any) -> Normal:
        dtype = self.unknowns.dtype
        if self.blocks is None:
            return OfEntries.of(self.structure, arrays, dtype)
        return Schur(self.blocks, arrays, dtype)

    def blank_normal(self, dtype: Any) -> Any:
        """The shapes of its arrays."""
        if (blocks := self.structure.blocks) is None:
            return jax.ShapeDtypeStruct(
                (self.structure.diagonals or self.structure.rows).shape, dtype
            )
        (size, count), width = blocks.own.shape, len(blocks.shared)
        mixed = size, len(blocks.sets), len(blocks.block_of_link)
        shapes = (size, size, count), mixed, (width, width)
        return Gram._make(jax.ShapeDtypeStruct(shape, hardware().widest(dtype)) for shape in shapes)

    def matrix(self, jvp: VectorMap, vjp: VectorMap, x: Array) -> "Matrix":
        structure, blocks = self.structure, self.blocks
        if blocks is not None:
            count = len(blocks.own) + len(blocks.sets)
            passes = self._passes(jvp, blocks.colours, count, x.dtype)
            return self.having(_in_groups(blocks, passes).swapaxes(0, 1))
        passes = [self._passes(jvp, structure.colours, structure.colours.max() + 1, x.dtype)]
        if (long := np.flatnonzero(structure.is_long)).size:
            seeds = long[:, None] == jnp.arange(structure.shape[0])[None]
            passes.append(jax.vmap(vjp)(seeds.astype(x.dtype)))
        passes = jnp.concatenate([p.ravel() for p in passes])
        if (diagonals := structure.diagonals) is None:
            return self.having(taken(passes, structure.places))
        places = np.full(diagonals.shape, len(passes), np.int32)
        places.flat[diagonals.places] = structure.places
        return self.having(taken(padded(passes), places))

    def _passes(self, jvp: VectorMap, colours: Any, count: int, dtype: Any) -> Array:
        """A forward pass for each colour."""
        seeds = _repeated_seeds(self.structure.colours, count, self.unknowns, dtype)
        if seeds is not None:
            return jax.vmap(jvp)(seeds)
        # One pass stays in cache where all together wouldn't.
        numbers = jnp.arange(count, dtype=colours.dtype)
        return jax.lax.map(lambda colour: jvp((colours == colour).astype(dtype)), numbers)


def _repeated_seeds(colours: np.ndarray, count: int, unknowns: Layout, dtype: Any) -> Array | None:
    """The seeds as copies of a few columns of the identity, if each leaf's rows are all alike.

    So they are for an array of cameras or of points. A back end then knows every zero.
    """
    if count > _MOST_KNOWN_COLOURS or any(kind.kind == "c" for _, kind in unknowns.leaves):
        return None
    identity, seeds = basis(count, dtype), []
    shapes = [shape for shape, _ in unknowns.leaves if math.prod(shape)]
    leaves = np.split(colours, np.cumsum(list(map(math.prod, shapes)))[:-1])
    for own in map(np.reshape, leaves, shapes):
        whole = (count, *own.shape)
        for axis in range(own.ndim):
            own = first if ((first := own.take([0], axis)) == own).all() else own
        if own.size > count:
            return None
        seed = jnp.stack([identity[:, colour] for colour in own.ravel().tolist()], 1)
        seeds.append(jnp.broadcast_to(seed.reshape(count, *own.shape), whole).reshape(count, -1))
    return jnp.concatenate(seeds, 1)


def _in_groups(blocks: Blocks, values: Array) -> Array:
    """With axes for the row and the group, in place of a last one for the rows."""
    if blocks.rows is None:
        return values.reshape(*values.shape[:-1], len(blocks.link_of_group), -1).swapaxes(-1, -2)
    return taken(padded(values), blocks.rows)


@dataclass(frozen=True)
class Matrix(Explicit):
    structure: Structure
    blocks: Any
    entries: Array

    def jvp(self, vector: Array) -> Array:
        return self._by_row(self.entries * self._at_columns(vector), "add")

    def vjp(self, vector: Array) -> Array:
        return self._by_column(self.entries * self._at_rows(vector), "add")

    def gram_diagonal(self, weights: Array) -> Array:
        return replace(self, entries=jnp.square(self.entries)).vjp(weights)

    def reach(self) -> Reach:
        sizes = finite_sizes(self.entries)
        matters = is_sizeable(sizes, self._at_columns(self._by_column(sizes, "max")))
        terms = jnp.where(jnp.isinf(self.entries), jnp.inf, sizes), matters.astype(sizes.dtype)
        return Reach(*(self._by_column(term, "add") for term in terms))

    def row_maxima(self) -> Array:
        return self._by_row(jnp.abs(self.entries), "max")

    def column_maxima(self) -> Array:
        return self._by_column(jnp.abs(self.entries), "max")

    def absolute(self) -> Self:
        return replace(self, entries=jnp.abs(self.entries))

    def row_scaled(self, weights: Array) -> Self:
        return replace(self, entries=self.entries * self._at_rows(weights))

    def unit_columns(self) -> tuple[Array, Self]:
        """The norms of the columns, and the matrix over them."""
        scales = self.column_maxima()
        entries = self.entries * self._at_columns(safe_divide(jnp.ones_like(scales), scales))
        lengths = jnp.sqrt(self._by_column(jnp.square(entries), "add"))
        entries *= self._at_columns(safe_divide(jnp.ones_like(lengths), lengths))
        return scales * lengths, replace(self, entries=entries)

    @abstractmethod
    def normal(self) -> tuple[Array, Normal, Array]:
        """The norms of the columns, ĴᵀĴ, and whether those were within the range of the floats."""

    @abstractmethod
    def _at_rows(self, vector: Array) -> Array:
        """Its value for each entry, like the next."""

    @abstractmethod
    def _at_columns(self, vector: Array) -> Array: ...

    @abstractmethod
    def _by_row(self, terms: Array, how: str) -> Array:
        """Their sum or their maximum, like the next."""

    @abstractmethod
    def _by_column(self, terms: Array, how: str) -> Array: ...


class _ByRows(Matrix):
    """Any pattern, with its entries in the order of a CSR matrix."""

    def normal(self) -> tuple[Array, Normal, Array]:
        columns, unit = self.unit_columns()
        normal = OfEntries.of(self.structure, unit.entries, columns.dtype)
        return columns, normal, jnp.all(jnp.isfinite(columns))

    def _at_rows(self, vector: Array) -> Array:
        return taken(vector, self.structure.rows)

    def _at_columns(self, vector: Array) -> Array:
        return taken(vector, self.structure.columns)

    def _by_row(self, terms: Array, how: str) -> Array:
        return summed_at(terms, self.structure.rows, self.structure.shape[0], how)

    def _by_column(self, terms: Array, how: str) -> Array:
        return summed_at(terms, self.structure.columns, self.structure.shape[1], how)


class _ByDiagonals(_ByRows):
    """A square band, with its rows and columns in the band's order. It needs no scatter."""

    @property
    def _band(self) -> Any:
        return self.structure.band

    def _at_rows(self, vector: Array) -> Array:
        return reordered(vector, self._band.diagonals.order)[None]

    def _at_columns(self, vector: Array) -> Array:
        rows = jnp.broadcast_to(reordered(vector, self._band.order), self.entries.shape)
        return _shifted(rows, np.arange(len(rows)) - self._band.diagonals.below)

    def _by_row(self, terms: Array, how: str) -> Array:
        return reordered(links.REDUCTIONS[how](terms, 0), np.argsort(self._band.diagonals.order))

    def _by_column(self, terms: Array, how: str) -> Array:
        terms = _shifted(terms, self._band.diagonals.below - np.arange(len(terms)))
        return reordered(links.REDUCTIONS[how](terms, 0), np.argsort(self._band.order))


def _shifted(rows: Array, offsets: np.ndarray) -> Array:
    """Entry (k, i) is `rows[k, i + offsets[k]]`, or zero outside."""
    (count, size), margin = rows.shape, int(np.abs(offsets).max())
    rows, starts = jnp.pad(rows, ((0, 0), (margin, margin))), (margin + offsets).astype(np.int32)
    if count <= _MOST_SLICED:
        return jnp.stack([rows[k, start : start + size] for k, start in enumerate(starts.tolist())])
    return jax.vmap(lambda row, start: jax.lax.dynamic_slice(row, [start], [size]))(rows, starts)


class _ByGroups(Matrix):
    """A pattern of small blocks, with a dense matrix for each group of rows. All is array code."""

    def normal(self) -> tuple[Array, Normal, Array]:
        blocks, gram = self.blocks, Gram.of(self.blocks, self.entries)
        columns = jnp.sqrt(squares := gram.diagonal(blocks))
        in_range = jnp.all(are_in_range(squares) | (blocks.degrees == 0))
        gram = gram.scaled(blocks, 1 / nonzero_or_one(columns))
        columns = columns.astype(self.entries.dtype)
        return columns, Schur(blocks, gram, columns.dtype), in_range

    def _at_rows(self, vector: Array) -> Array:
        return _in_groups(self.blocks, vector)[:, None]

    def _at_columns(self, vector: Array) -> Array:
        blocks, (own, shared) = self.blocks, links.parts(self.blocks, vector)
        both = [links.own_at_links(blocks, own), links.shared_at_links(blocks, shared)]
        return links.at_groups(blocks, jnp.concatenate(both))[None]

    def _by_row(self, terms: Array, how: str) -> Array:
        terms, order = links.REDUCTIONS[how](terms, 1), self.blocks.row_order
        return terms.T.ravel() if order is None else taken(terms.ravel(), order)

    def _by_column(self, terms: Array, how: str) -> Array:
        blocks, size = self.blocks, len(self.blocks.own)
        terms = links.per_link(blocks, links.REDUCTIONS[how](terms, 0), how)
        own = links.per_block(blocks, terms[:size], how)
        return links.joined(blocks, own, links.per_shared(blocks, terms[size:], how))
