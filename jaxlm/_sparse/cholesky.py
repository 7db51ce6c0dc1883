"""CHOLMOD's supernodal Cholesky factor, through cvxopt. That has the GPL, so it is optional."""

import weakref
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sparse


@cache
def cvxopt() -> Any:
    """None if it isn't installed."""
    try:
        import cvxopt.cholmod  # pyright: ignore
    except ImportError:
        return None
    return cvxopt


class Factor:
    """It has the attributes of SuperLU's that are used."""

    def __init__(self, numeric: Any, size: int, nnz: int) -> None:
        self._numeric, self.shape, self.nnz = numeric, (size, size), nnz

    def solve(self, vector: np.ndarray) -> np.ndarray:
        solution = cvxopt().matrix(vector)
        cvxopt().cholmod.solve(self._numeric, solution)
        return np.asarray(solution)[:, 0]


class Analysis:
    """Of a symmetric pattern whose factor has about `nnz` entries."""

    def __init__(self, pattern: Any, nnz: int) -> None:
        lower: Any = sparse.csc_array(sparse.tril(pattern))
        lower = lower.sorted_indices().tocoo()
        self._places, self._nnz = (lower.row.astype(int), lower.col.astype(int)), nnz
        self._matrix = cvxopt().spmatrix(1.0, *self._places, pattern.shape)
        self._spare: list[Any] = []  # The factors that nothing holds any more keep their analysis.

    def factor(self, matrix: Any) -> Factor | None:
        """None if rounding has left it indefinite."""
        cholmod = cvxopt().cholmod
        self._matrix.V = cvxopt().matrix(matrix[self._places])
        numeric = self._spare.pop() if self._spare else cholmod.symbolic(self._matrix)
        self._spare.clear()
        try:
            cholmod.numeric(self._matrix, numeric)
        except ArithmeticError:
            return None
        factor = Factor(numeric, matrix.shape[0], self._nnz)
        weakref.finalize(factor, self._spare.append, numeric)
        return factor
