"""Blocked products and factorisations, against LAPACK's through XLA."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from ..common import slow_unless
from .compare import agree, matches_xla, on_backend

CASES = [
    slow_unless(quick, size, dtype)
    for size, quick_dtype in [(49, "f"), (64, ""), (131, "d"), (300, "")]
    for dtype, quick in [(dtype, dtype == quick_dtype) for dtype in "fd"]
]
sizes = pytest.mark.parametrize(("size", "dtype"), CASES)


def normal(*shape, dtype="d"):
    return np.random.default_rng(sum(shape)).normal(size=shape).astype(dtype)


def tolerance(dtype):
    return 1e4 * np.finfo(dtype).eps


@sizes
def test_products(size, dtype):
    def products(a, b):
        cube = b[:30].reshape(2, 15, -1)
        return (
            a @ b.T,
            a.T @ a,
            jnp.inner(b, b),
            a[:, :13].T @ a,
            jnp.einsum("ik,abk->iab", a, cube),
        )

    a, b = normal(3, size, 2 * size + 1, dtype=dtype), normal(3, 41, 2 * size + 1, dtype=dtype)
    matches_xla(products, a, b, tol=tolerance(dtype))


@sizes
def test_cholesky_reads_one_triangle_and_marks_an_indefinite_matrix(size, dtype):
    a = normal(3, size, 2 * size, dtype=dtype)
    matrices = np.tril(a @ a.mT) + np.triu(np.full((size, size), np.nan, dtype), 1)
    matrices[2, size // 2, size // 2] = -1
    factor = lambda a: lax.linalg.cholesky(a, symmetrize_input=False)
    matches_xla(factor, matrices, tol=tolerance(dtype))


@sizes
def test_lu_pivots_on_the_largest_entry(size, dtype):
    matrices = normal(3, size, size, dtype=dtype)
    matrices[1, :, 5] = 0

    def parts(a):
        factors, pivots, order = lax.linalg.lu(a)
        return factors, order, lax.linalg.lu_pivots_to_permutation(pivots, size)

    factors, order, swapped = map(np.asarray, jax.jit(jax.vmap(on_backend(parts)))(matrices))
    lower = np.tril(factors, -1) + np.eye(size, dtype=dtype)
    agree(
        lower @ np.triu(factors),
        np.take_along_axis(matrices, order[..., None], 1),
        tolerance(dtype),
    )
    assert np.abs(lower).max() <= 1 + 2 * np.finfo(dtype).eps and np.array_equal(order, swapped)


@sizes
@pytest.mark.parametrize("columns", [2, 19])
def test_every_kind_of_substitution(size, dtype, columns):
    def solutions(a, b):
        names = ("left_side", "lower", "transpose_a", "unit_diagonal")
        kinds = [
            dict(zip(names, (*k, sum(k) == 2), strict=True))
            for k in itertools.product((False, True), repeat=3)
        ]
        return [lax.linalg.triangular_solve(a, b if k["left_side"] else b.T, **k) for k in kinds]

    a = normal(2, size, size, dtype=dtype) / size + 2 * np.eye(size, dtype=dtype)
    matches_xla(solutions, a, normal(2, size, columns, dtype=dtype), tol=tolerance(dtype))


@sizes
def test_qr_and_spectra(size, dtype):
    def parts(a):
        u, s, vt = jnp.linalg.svd(a, full_matrices=False)
        whole = jnp.linalg.svd(a.T)
        values, vectors = lax.linalg.eigh(a[:size], lower=False, symmetrize_input=False)
        qr = jnp.linalg.qr(a), jnp.linalg.qr(a, "complete")[1], jnp.linalg.qr(a.T)
        squares = whole.U @ whole.U.T, whole.Vh @ whole.Vh.T, vectors * values @ vectors.T
        return s, u * s @ vt, jnp.linalg.svdvals(a), values, qr, squares

    matches_xla(parts, normal(2, size + 7, size, dtype=dtype), tol=tolerance(dtype))


@pytest.mark.parametrize("dtype", "fd")
def test_qr_of_zero_columns_and_of_entries_whose_squares_are_out_of_range(dtype):
    a = normal(3, 90, 60, dtype=dtype)
    a[0, :, 7], a[0, 1:, 0] = 0, 0
    scales = np.array([1, np.finfo(dtype).tiny ** 0.7, np.finfo(dtype).max ** 0.7], dtype)
    upper = on_backend(lambda a, scale: jnp.linalg.qr(a * scale, "r") / scale)
    agree(jax.jit(jax.vmap(upper))(a, scales), np.linalg.qr(a, "r"), tolerance(dtype))


def test_a_matrix_that_isnt_finite_has_no_spectrum_and_costs_no_other():
    a = normal(3, 50, 50)
    a[0, 3, 2], a[2, 9, 1] = np.inf, np.nan
    found = jax.jit(
        jax.vmap(on_backend(lambda a: (jnp.linalg.svdvals(a), jnp.linalg.eigvalsh(a))))
    )(a)
    assert np.isnan(np.array(found)[:, ::2]).all()
    agree(found[0][1], np.linalg.svdvals(a[1]), 1e-12)


def test_a_stack_of_large_systems_inside_one_member():
    matches_xla(jnp.linalg.solve, normal(2, 3, 40, 40), normal(2, 3, 40, 1), tol=1e-9)


def test_threads_that_share_a_product_change_no_bit_of_it():
    a, square = normal(4, 400, 300), on_backend(lambda a: a @ a[::-1].T)
    np.testing.assert_array_equal(jax.jit(square)(a[1]), jax.jit(jax.vmap(square))(a)[1])


@pytest.mark.parametrize("size", [1, 2, 5, 12])
def test_jacobis_rounds_reach_every_pair_of_rows(size):
    """An odd size has a row of padding, which must not mix with a true zero."""
    axes = np.linalg.qr(np.random.default_rng(size).normal(size=(size, size)))[0]
    values = np.arange(size) - 1.0
    matrix = axes * values @ axes.T
    both = on_backend(lambda a: (jnp.linalg.eigh(a), jnp.linalg.svd(a, full_matrices=False)))
    (found, vectors), (left, singular, right) = jax.jit(both)(matrix)
    agree([found, singular], [values, np.sort(np.abs(values))[::-1]], 1e-13)
    agree([vectors * found @ vectors.T, left * singular @ right], [matrix, matrix], 1e-13)
    agree([vectors.T @ vectors, right @ right.T], [np.eye(size)] * 2, 1e-13)
