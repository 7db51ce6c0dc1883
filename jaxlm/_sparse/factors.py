"""JᵀJ + diag(damping), factored by SciPy's SuperLU on the host, in float64.

A long row would fill JᵀJ, so it borders the matrix instead. A factor can't be handed to JAX: the
latest are kept here, and found again by their inputs.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from .structure import Structure

# Beyond these, only the latest factor is kept. A batch may need one for each of its lanes.
_KEPT_BYTES, _KEPT_FACTORS = 2**26, 136


class _Kept(NamedTuple):
    structure: Structure
    inputs: tuple[np.ndarray, ...]
    factor: Any  # None if the factorisation failed
    size: int

    def is_for(self, structure: Structure, inputs: tuple[np.ndarray, ...]) -> bool:
        """Up to rounding, since XLA may compute one input twice and in two ways."""

        def same(a: np.ndarray, b: np.ndarray) -> bool:
            if a.dtype != b.dtype or a.dtype == bool or np.array_equal(a, b):
                return a.dtype == b.dtype and np.array_equal(a, b)
            return bool(np.all(np.abs(a - b) <= 16 * np.finfo(a.dtype).eps * np.abs(a)))

        pairs = list(zip(self.inputs, inputs, strict=True))[::-1]
        return structure == self.structure and all(same(*pair) for pair in pairs)


_kept: list[_Kept] = []
# SciPy frees a factor only on the thread that made it, so one thread does all the work.
_worker = ThreadPoolExecutor(1, "jaxlm")


def on_worker(function: Callable[..., Any], *arrays: np.ndarray) -> Any:
    return _worker.submit(function, *arrays).result()


def _superlu(matrix: Any, ordering: str) -> Any:
    from scipy.sparse.linalg import splu  # It is slow to import, and few programs need it.

    # Narrow panels suit these factors, whose supernodes are small.
    return splu(matrix.tocsc(), ordering, 0, 1, 2, {"SymmetricMode": True, "Equil": False})


def _length(vector: np.ndarray) -> Any:
    return np.sqrt(np.square(vector).sum())  # BLAS would wake threads that then spin beside XLA's.


class HostFactors:
    """The normal equations of one structure. Their inputs are J's entries, `damping` and `free`."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure

    def solve(self, *arrays: np.ndarray) -> np.ndarray:
        """For the inputs, and then a vector. NaN if they can't be factored."""
        return self._solve(self._factor(*arrays[:-1]), arrays[-1])

    def least_curvature(self, entries: np.ndarray, damping: np.ndarray, free: np.ndarray) -> Any:
        """About the least eigenvalue, by two rounds of inverse iteration."""
        factor, length = self._factor(entries, damping, free), 1
        vector = np.random.default_rng(0).normal(size=len(free)) * free
        with np.errstate(all="ignore"):
            for _ in range(2 * free.any()):
                vector = self._solve(factor, vector / _length(vector))
                length = _length(vector)
            return 1 / length

    @cached_property
    def _order(self) -> np.ndarray:
        """The unknowns in an order that keeps the factor sparse."""
        neighbours = self.structure.neighbours
        degrees = np.diff(neighbours.indptr)
        # Minimum degree takes quadratic time on unknowns that touch very many others.
        is_shared = degrees > max(100, 5 * len(degrees) ** 0.5)
        rest = np.flatnonzero(~is_shared)
        model = neighbours[rest][:, rest].astype(float) + sparse.diags_array(degrees[rest] + 1.0)
        places = _superlu(model, "MMD_AT_PLUS_A").perm_c if rest.size else rest
        return np.concatenate([rest[np.argsort(places)], np.flatnonzero(is_shared)])

    @cached_property
    def _layouts(self) -> list[Any]:
        """The short rows above a diagonal, their transpose, and the long rows.

        They hold the places of their entries, among those of J and then of the diagonal.
        """
        pattern, is_long, count = self.structure.pattern, self.structure.is_long, len(self._order)
        places = np.arange(1, pattern.nnz + count + 1)  # from 1, since a 0 would be dropped
        whole = sparse.csr_array((places[:-count], pattern.indices, pattern.indptr), pattern.shape)
        diagonal = sparse.diags_array(places[-count:], dtype=int)
        stacked: Any = sparse.vstack([whole[np.flatnonzero(~is_long)], diagonal], "csr")
        short = stacked[:, self._order]
        return [short, short.T.tocsr(), whole[np.flatnonzero(is_long)][:, self._order]]

    def _solve(self, factor: Any, vector: np.ndarray) -> np.ndarray:
        solution = np.full(len(vector), np.nan)
        if factor is not None:
            padded = np.pad(vector[self._order].astype(float), (0, factor.shape[0] - len(vector)))
            solution[self._order] = factor.solve(padded)[: len(vector)]
        return solution

    def _factor(self, *inputs: np.ndarray) -> Any:
        for kept in reversed(_kept):
            if kept.is_for(self.structure, inputs):
                return kept.factor
        factor = self._factor_anew(*inputs)
        size = inputs[0].nbytes + 12 * (factor.nnz if factor else 0)
        _kept.append(_Kept(self.structure, tuple(map(np.copy, inputs)), factor, size))
        while len(_kept) > _KEPT_FACTORS or sum(kept.size for kept in _kept[:-1]) > _KEPT_BYTES:
            del _kept[0]
        return factor

    def _factor_anew(self, entries: np.ndarray, damping: np.ndarray, free: np.ndarray) -> Any:
        entries = entries if free.all() else np.where(free[self.structure.columns], entries, 0)
        values = np.concatenate([[0], entries, np.sqrt(np.where(free, damping, 1), dtype=float)])
        if not np.isfinite(values).all():
            return None
        short, transposed, long = (
            sparse.csr_array((values[a.data], a.indices, a.indptr), a.shape) for a in self._layouts
        )
        matrix = (transposed @ short).T  # It is symmetric, and SuperLU wants it by columns.
        if border := int(self.structure.is_long.sum()):
            matrix = sparse.block_array([[matrix, long.T], [long, -sparse.eye_array(border)]])
        try:
            return _superlu(matrix, "NATURAL")
        except RuntimeError:  # a pivot of exactly zero
            return None


normal_equations = lru_cache(maxsize=8)(HostFactors)
