"""Giving `Sparse` its structure, while the data that decide it are still concrete."""

import hashlib
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, TypeVar

import jax
import numpy as np
import scipy.sparse as sparse

from .._linear.model import LinearSolver
from .._solver.formulation import Formulation
from .._sparse.dependence import TooDense
from .._sparse.detection import detect, too_dense
from .._sparse.newton import SparseNewtonSolver
from .._sparse.solver import Sparse, SparseSolver
from .._sparse.structure import Structure
from .._tracing.functions import is_traced, slots

F = TypeVar("F", bound=Formulation)
_KEPT = 8
# Up to this many unknowns, a dense step takes no longer than eliminating blocks.
_FEW_UNKNOWNS = 48


def for_blocks(
    chosen: LinearSolver | None, shared: int, blocks: list[tuple]
) -> LinearSolver | None:
    """The linear solver for blocks of rows that share the first unknowns, unless one is chosen.

    Each kind of block has a count, a number of rows, and a number of unknowns of its own.
    """
    own: Any = sparse.block_diag(
        [sparse.kron(sparse.eye_array(n), np.ones(size), "csr") for n, *size in blocks]
    )
    if isinstance(chosen, Sparse) or (chosen is None and shared + own.shape[1] > _FEW_UNKNOWNS):
        return Sparse(sparse.hstack([np.ones((own.shape[0], shared)), own], "csr", bool))
    return chosen


def with_structure(formulation: F) -> F:
    solver = formulation.settings.solver
    if not isinstance(solver, SparseSolver):
        return formulation
    if formulation.jac is not None:
        raise ValueError("A `jac` function is dense, so it can't serve `Sparse`. Leave it out.")

    # The pattern is read from the values' dependence, and a custom rule may have more.
    has_rules = any(name.startswith("custom_") for name in formulation.fn.code.primitives)
    checks = solver.pattern is not None or has_rules

    def having(structure: Any) -> F:
        has_lu = solver.favours_newton and structure and structure.has_lu
        kind = SparseNewtonSolver if has_lu else SparseSolver
        own = kind(structure, checks, formulation.settings.unknowns, None, solver.favours_newton)
        return replace(formulation, settings=replace(formulation.settings, solver=own))

    try:
        found = _detected(having(None)) if solver.pattern is None else _given(formulation)
    except TooDense:
        raise ValueError("`pattern` is too dense for `Sparse`. Use `jaxlm.CG()`.") from None
    found = _shared(found)
    return replace(having(found), blocks=found.blocks)


@lru_cache(maxsize=_KEPT)
def _shared(structure: Structure) -> Structure:
    """The first of equal structures, which has been coloured already."""
    return structure


def _structure(pattern: Any, formulation: Formulation) -> Structure:
    settings = formulation.settings
    if settings.complementary:  # Each row is set against its own unknown.
        pattern = pattern + sparse.eye_array(settings.size, dtype=bool)
    return Structure(pattern, settings.modes.reverse)


def _given(formulation: Formulation) -> Structure:
    settings = formulation.settings
    pattern, shape = settings.solver.pattern, (settings.size, settings.unknowns.size)  # pyright: ignore
    if is_traced(pattern):
        raise TypeError("`pattern` is traced, but must be concrete. Close over a NumPy array.")
    pattern = pattern if sparse.issparse(pattern) else np.asarray(pattern)
    if pattern.shape != shape or pattern.dtype.kind not in "biuf":
        raise ValueError(
            f"`pattern` must be a sparse matrix or a boolean array of shape {shape}, with a row "
            f"for each residual and a column for each unknown. Got {pattern.dtype} {pattern.shape}."
        )
    if sparse.issparse(pattern):  # A stored zero is part of the pattern.
        pattern = sparse.coo_array(pattern)
        pattern = sparse.csr_array((np.ones(pattern.nnz, bool), (pattern.row, pattern.col)), shape)
    return _structure(sparse.csr_array(pattern, dtype=bool), formulation)


# The last structure of a program, with digests of the data that were read to find it
_latest = slots(_KEPT)


def _detected(formulation: Formulation) -> Structure:
    # A chart moves, so the pattern may not depend on where it is.
    leaves, program = jax.tree.flatten(formulation.anywhere())
    traced = tuple(is_traced(leaf) or isinstance(leaf, jax.ShapeDtypeStruct) for leaf in leaves)
    read = {}

    def digest(i: int) -> bytes:
        return hashlib.sha256(np.asarray(leaves[i]).tobytes()).digest()

    latest = _latest(program, traced)
    for digests, structure in latest:
        if all(digest(i) == expected for i, expected in digests.items()):
            return structure

    def residual(formulation: Formulation, x: Any) -> Any:
        return formulation.with_flat_bounds().residual(x)

    def value(i: int) -> np.ndarray:
        read[i] = digest(i)
        return np.asarray(leaves[i], inputs[i].dtype)

    settings = formulation.settings
    x = jax.ShapeDtypeStruct((settings.unknowns.size,), settings.dtype)
    jaxpr = jax.make_jaxpr(residual)(program.unflatten(leaves), x)
    inputs: list[Any] = jaxpr.in_avals
    readers = [None if flag else partial(value, i) for i, flag in enumerate(traced)]
    pattern, densest = detect(jaxpr, readers)  # pyright: ignore
    try:
        structure = _structure(pattern, formulation)
    except TooDense:
        raise too_dense(densest) from None
    latest[:] = [(read, structure)]
    return structure
