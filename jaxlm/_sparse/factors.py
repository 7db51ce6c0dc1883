"""JᵀJ + diag(damping), or a square J, factored on the host in float64, by SuperLU or CHOLMOD.

A long row would fill JᵀJ, so it borders the matrix instead. A factor can't be handed to JAX: the
latest are kept here, and JAX gets a handle. One that has been dropped is made again.
"""

import hashlib
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sparse

from .._backends.host import call_host
from . import cholesky
from .structure import Structure

# Beyond these, only the latest factor is kept. A batch may need one for each of its lanes.
_KEPT_BYTES, _KEPT_FACTORS = 2**26, 136
# With fewer entries than this in a column of L, supernodes gain nothing.
_LEAST_FILL = 25


class _Kept(NamedTuple):
    factor: Any  # None if the factorisation failed
    size: int


_kept: dict[tuple[Structure, bytes], _Kept] = {}  # by handle, oldest first
# SciPy frees a factor only on the thread that made it, so one thread does all the work.
_worker = ThreadPoolExecutor(1, "jaxlm")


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

    def call(self, method: str, like: Any, *inputs: Any) -> list[Any]:
        """One of the public methods, on traced arrays. Its results are like those of `like`."""

        def run(*arrays: np.ndarray) -> Any:
            return _worker.submit(getattr(self, method), *arrays).result()

        name = f"{type(self).__name__}.{method} {self.structure.digest}"
        return call_host(name, run, like, *inputs)

    def factored(self, entries: Any, *rest: Any) -> list[Any]:
        """`factor`, on traced arrays."""
        like = jax.ShapeDtypeStruct((), entries.dtype), jax.ShapeDtypeStruct((8,), np.uint32)
        return self.call("factor", like, entries, *rest)

    def factor(self, *inputs: np.ndarray) -> tuple[Any, np.ndarray]:
        """About the least eigenvalue, by two rounds of inverse iteration; and a handle.

        The handle is a digest of the inputs, so that this is a pure function.
        """
        digest, free = hashlib.sha256(), inputs[-1]
        for array in inputs:
            digest.update(np.ascontiguousarray(array))
        handle = np.frombuffer(digest.digest(), np.uint32)
        factor, length = self._factor(handle, *inputs), 1
        vector = np.random.default_rng(0).normal(size=len(free)) * free
        with np.errstate(all="ignore"):
            for _ in range(2 * free.any()):
                vector = self._solve(factor, vector / _length(vector))
                length = _length(vector)
            return np.asarray(1 / length, inputs[0].dtype), handle

    def solve(self, vector: np.ndarray, handle: np.ndarray, *inputs: np.ndarray) -> tuple[Any]:
        """NaN if the inputs can't be factored."""
        with np.errstate(over="ignore"):
            return (self._solve(self._factor(handle, *inputs), vector).astype(vector.dtype),)

    @cached_property
    def _elimination(self) -> tuple[np.ndarray, int]:
        """The unknowns in an order that keeps the factor sparse, and about the entries of L."""
        neighbours = self.structure.neighbours
        degrees = np.diff(neighbours.indptr)
        # Minimum degree takes quadratic time on unknowns that touch very many others.
        is_shared = degrees > max(100, 5 * len(degrees) ** 0.5)
        rest, shared = np.flatnonzero(~is_shared), np.flatnonzero(is_shared)
        if not rest.size:
            return shared, len(shared) ** 2 // 2
        model = neighbours[rest][:, rest].astype(float) + sparse.diags_array(degrees[rest] + 1.0)
        factor = _superlu(model, "MMD_AT_PLUS_A")
        order = np.concatenate([rest[np.argsort(factor.perm_c)], shared])
        return order, factor.nnz // 2 + len(shared) * len(order)

    @property
    def _order(self) -> np.ndarray:
        return self._elimination[0]

    @cached_property
    def _analysis(self) -> cholesky.Analysis | None:
        """None where SuperLU serves. A border makes the matrix indefinite."""
        order, entries = self._elimination
        if entries < _LEAST_FILL * len(order) or self.structure.is_long.any():
            return None
        pattern = self.structure.neighbours + sparse.eye_array(len(order), dtype=bool)
        return cholesky.cvxopt() and cholesky.Analysis(pattern[order][:, order], entries)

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

    def _factor(self, handle: np.ndarray, *inputs: np.ndarray) -> Any:
        if (key := (self.structure, handle.tobytes())) not in _kept:
            factor = self._factor_anew(*inputs)
            older = sum(kept.size for kept in _kept.values())
            while len(_kept) >= _KEPT_FACTORS or older > _KEPT_BYTES:
                older -= _kept.pop(next(iter(_kept))).size
            _kept[key] = _Kept(factor, 12 * (factor.nnz if factor else 0))
        return _kept[key].factor

    def _factor_anew(self, entries: np.ndarray, damping: np.ndarray, free: np.ndarray) -> Any:
        entries = entries if free.all() else np.where(free[self.structure.columns], entries, 0)
        values = np.concatenate([[0], entries, np.sqrt(np.where(free, damping, 1), dtype=float)])
        if not np.isfinite(values).all():
            return None
        short, transposed, long = (
            sparse.csr_array((values[a.data], a.indices, a.indptr), a.shape) for a in self._layouts
        )
        matrix = (transposed @ short).T  # It is symmetric, and SuperLU wants it by columns.
        if self._analysis and (factor := self._analysis.factor(matrix)):
            return factor
        if border := int(self.structure.is_long.sum()):
            matrix = sparse.block_array([[matrix, long.T], [long, -sparse.eye_array(border)]])
        try:
            return _superlu(matrix, "NATURAL")
        except RuntimeError:  # a pivot of exactly zero
            return None


class SquareFactors(HostFactors):
    """The LU factors of a square J. Their inputs are its entries and `free`, which is all true."""

    def divide(self, transposed: np.ndarray, vector: np.ndarray, *inputs: np.ndarray) -> tuple[Any]:
        with np.errstate(over="ignore"):
            return (self._divide(self._factor(*inputs), vector, transposed).astype(vector.dtype),)

    def _divide(self, factor: Any, vector: np.ndarray, transposed: Any) -> np.ndarray:
        if factor is None:
            return np.full(len(vector), np.nan)
        return factor.solve(vector.astype(float), "T" if transposed else "N")

    def _solve(self, factor: Any, vector: np.ndarray) -> np.ndarray:
        return self._divide(factor, self._divide(factor, vector, True), False)

    def _factor_anew(self, *inputs: np.ndarray) -> Any:  # pyright: ignore
        from scipy.sparse.linalg import splu

        pattern, entries = self.structure.pattern, inputs[0].astype(float)
        matrix = sparse.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)
        try:
            return (
                splu(matrix.tocsc(), relax=1, panel_size=2) if np.isfinite(entries).all() else None
            )
        except RuntimeError:  # a pivot of exactly zero
            return None


normal_equations = lru_cache(maxsize=8)(HostFactors)
square_factors = lru_cache(maxsize=8)(SquareFactors)
