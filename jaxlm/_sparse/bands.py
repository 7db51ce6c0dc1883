"""An order of the unknowns in which JᵀJ is a narrow band, and its factor in that order."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from jax import Array

from .._linear.arithmetic import reordered, summed_at
from .._linear.band import BandLU

# With more diagonals of JᵀJ on each side, the host's supernodes are faster. A square J may have
# twice as many, as it is mostly factored itself.
_WIDEST = 16
_MOST_PAIRS = 2**24  # of entries in one row, each of which is a term of JᵀJ


class Diagonals(NamedTuple):
    """How a square J is a band itself."""

    order: np.ndarray  # of the rows
    below: int  # how many diagonals lie below the main one
    shape: tuple[int, int]  # of an array with a row for each diagonal, and a column for each row
    places: np.ndarray  # of the entries of J in that array


@dataclass(frozen=True, eq=False)
class Band:
    pattern: Any
    order: np.ndarray  # the unknown at each place
    reach: int  # how many diagonals of JᵀJ lie on each side of the main one

    @cached_property
    def _entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The row of each entry of J, and the place of its column."""
        rows = np.repeat(np.arange(self.pattern.shape[0]), np.diff(self.pattern.indptr))
        return rows, np.argsort(self.order)[self.pattern.indices]

    @cached_property
    def products(self) -> np.ndarray:
        """For each term of JᵀJ: its two entries of J, and its place in `BandLU`'s rows."""
        (rows, places), starts = self._entries, self.pattern.indptr
        counts = np.diff(starts)[rows]
        left = np.repeat(np.arange(len(rows)), counts)
        right = starts[rows[left]] + np.arange(len(left)) - (np.cumsum(counts) - counts)[left]
        return np.stack([left, right, self.target(places[left], places[right])]).astype(np.int32)

    def target(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Where an entry lies in `BandLU`'s rows, flattened."""
        return row * 2 * self.reach + self.reach + column

    def summed(self, terms: Array, targets: np.ndarray) -> Array:
        """The rows of the matrix that has these terms."""
        size = len(self.order)
        return summed_at(terms, targets, size * (2 * self.reach + 1)).reshape(size, -1)

    def factor(self, rows: Array, added: Array, swaps: bool = True) -> BandLU:
        """With `added` on the diagonal. That is in the user's order, like the vector below."""
        added = jnp.pad(reordered(added, self.order)[:, None], ((0, 0), (self.reach,) * 2))
        return BandLU.of(rows + added, self.reach, swaps)

    def divide(self, factor: BandLU, vector: Array) -> Array:
        return reordered(factor.divide(reordered(vector, self.order)), np.argsort(self.order))

    @cached_property
    def diagonals(self) -> Diagonals | None:
        (rows, places), (height, size) = self._entries, self.pattern.shape
        if height != size or not np.diff(self.pattern.indptr).all():
            return None
        ends = (how.reduceat(places, self.pattern.indptr[:-1]) for how in (np.minimum, np.maximum))
        order = np.argsort(sum(ends), kind="stable")
        rows = np.argsort(order)[rows]
        below, above = (max(int(np.max(sign * (rows - places))), 1) for sign in (1, -1))
        if max(below, above) > self.reach:  # The pattern is singular.
            return None
        places = ((places - rows + below) * size + rows).astype(np.int32)
        return Diagonals(order, below, (below + above + 1, size), places)


def narrowest_band(pattern: Any, neighbours: Any) -> Band:
    """In the user's order or that of Cuthill and McKee. `neighbours` is the pattern of JᵀJ."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # It is slow to import.

    size, pairs = pattern.shape[1], sparse.coo_array(neighbours)

    def band(order: np.ndarray) -> Band:
        places = np.argsort(order)
        return Band(pattern, order, int(np.max(places[pairs.row] - places[pairs.col], initial=1)))

    orders = np.arange(size), reverse_cuthill_mckee(neighbours, symmetric_mode=True)
    return min(map(band, orders), key=lambda band: band.reach)


def find_band(pattern: Any, neighbours: Any) -> Band | None:
    """One that is worth factoring as such."""
    size, best = pattern.shape[1], narrowest_band(pattern, neighbours)
    is_small = np.sum(np.square(np.diff(pattern.indptr), dtype=float)) <= _MOST_PAIRS
    widest = _WIDEST * (2 if pattern.shape[0] == size else 1)
    return best if is_small and best.reach <= min(widest, size // 4) else None
