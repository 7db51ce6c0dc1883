"""A pattern, and the few Jacobian products that reveal all of its entries."""

import hashlib
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse

from .bands import Band, Diagonals, find_band
from .blocks import Blocks, find_blocks, greedy_colours
from .dependence import MOST_ENTRIES, TooDense

# A row shorter than this costs too little to be worth a reverse pass of its own.
_SHORT_ROW = 32
_FEW_SHARED, _MOST_ROWS_IN_BAND = 48, 1024


class Structure:
    """Equal to any other of the same pattern. Its entries are in the order of a CSR matrix.

    A long row would give each of its columns a colour of its own, so it gets a reverse pass.
    """

    def __init__(self, pattern: Any, has_reverse: bool) -> None:
        self.pattern = sparse.csr_array(pattern, dtype=bool, copy=True)
        self.pattern.eliminate_zeros()
        self.pattern.sum_duplicates()
        self.shape: Any = self.pattern.shape
        lengths = np.diff(self.pattern.indptr)
        self.rows = np.repeat(np.arange(self.shape[0], dtype=np.int32), lengths)
        self.columns = self.pattern.indices.astype(np.int32)
        self.is_long = _long_rows(lengths) & has_reverse
        # What the normal equations and the forward passes take, at the least.
        widest = int(lengths[~self.is_long].max(initial=0))
        passes = widest + int(self.is_long.sum())
        if max(widest**2, passes * max(self.shape) // 4, self.pattern.nnz) > MOST_ENTRIES:
            raise TooDense
        content = b"".join(a.tobytes() for a in (self.rows, self.columns, self.is_long))
        self._key = self.shape, hashlib.sha256(content).digest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._key == other._key

    @property
    def digest(self) -> str:
        return repr(self._key)

    @cached_property
    def _form(self) -> Blocks | Band | None:
        """What array code can factor. Blocks are eliminated all at once, and a band row by row."""
        if self.is_long.any() or not self.pattern.nnz:
            return None
        blocks = find_blocks(self.pattern)
        # Every unknown of a band has few neighbours, which is cheaper to check than to reorder.
        is_local = np.bincount(self.columns).max() <= _MOST_ROWS_IN_BAND
        if is_local and (blocks is None or len(blocks.shared) > _FEW_SHARED):
            return find_band(self.pattern, self.neighbours) or blocks
        return blocks

    @property
    def blocks(self) -> Blocks | None:
        return self._form if isinstance(self._form, Blocks) else None

    @property
    def band(self) -> Band | None:
        return self._form if isinstance(self._form, Band) else None

    @property
    def diagonals(self) -> Diagonals | None:
        return self.band and self.band.diagonals

    @property
    def has_lu(self) -> bool:
        """Whether J can be factored itself, if it is square."""
        return self._form is None or self.diagonals is not None

    @cached_property
    def neighbours(self) -> Any:
        """The pattern of JᵀJ, without the long rows."""
        short = self.pattern[np.flatnonzero(~self.is_long)]
        return sparse.csr_array(short.T @ short)

    @cached_property
    def colours(self) -> np.ndarray:
        return greedy_colours(self.neighbours) if self.blocks is None else self.blocks.colours

    @cached_property
    def places(self) -> np.ndarray:
        """Where each entry is among the forward passes and then the reverse ones, flattened."""
        (height, width), passes = self.shape, np.cumsum(self.is_long) - 1
        forward = self.colours[self.columns].astype(int) * height + self.rows
        reverse = (int(self.colours.max()) + 1) * height + passes[self.rows] * width + self.columns
        return np.where(self.is_long[self.rows], reverse, forward).astype(np.int32)


def _long_rows(lengths: np.ndarray) -> np.ndarray:
    """Those to set apart, so that they and the longest of the rest need the fewest passes."""
    ranked = np.pad(np.sort(lengths)[::-1], (0, 1))
    count = np.argmin(np.arange(len(ranked)) + np.maximum(ranked, _SHORT_ROW))
    return lengths > max(ranked[count], _SHORT_ROW)
