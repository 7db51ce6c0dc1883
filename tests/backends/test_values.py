"""However an array is computed, stored or updated, it has one value, and that is JAX's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from jaxlm._backends.native.kernel import interpreter

from .compare import matches_xla, on_backend


def each(function, *batch):
    return jax.jit(jax.vmap(on_backend(function)))(*batch)


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [3, 50])
def test_an_array_that_is_computed_twice_is_rounded_alike(size, dtype):
    def peaks(a, b, c):
        product, own = a * b, c * c - a
        slope = jax.grad(lambda a: jnp.max(a * b + c) + jnp.sum((a * b) ** 2))(a)
        gaps = [jnp.max(x - jnp.max(x)) for x in (product, product + c, own)]
        return jnp.argmax(product + c), jnp.sum(product), slope, gaps

    a, b, c = normal(3, 37, size).astype(dtype)
    place, _, slope, gaps = each(peaks, a, b, c)
    assert_array_equal(place, np.argmax(a * b + c, 1))
    assert_allclose(slope, 2 * a * b * b + b * np.eye(size)[place], atol=1e-5)
    assert_array_equal(gaps, 0)


def test_a_power_is_the_same_whether_or_not_its_exponent_is_seen_as_a_constant():
    def gap(x):
        powers = x ** np.array([0.5, 2, 3, -1, 1.5])
        return jnp.max(powers - jnp.max(powers))

    assert_array_equal(each(gap, np.abs(normal(200, 5))), 0)


def symmetrised(matrix, i, j):
    step = lambda _, m: (m.at[i, j].add(1.0) + m.at[j, i].add(1.0)) / 2
    return lax.fori_loop(0, 12, step, matrix)


def test_two_updates_of_a_carried_matrix_start_from_the_same_matrix(backend):
    matches_xla(symmetrised, normal(5, 6, 6), *np.random.default_rng(0).integers(0, 6, (2, 5, 10)))


def test_reading_an_overwritten_buffer_fails_the_compilation(monkeypatch):
    overwrite = interpreter.overwrite
    careless = lambda emitter, buffers, readers: overwrite(emitter, buffers, []) or readers
    monkeypatch.setattr(interpreter, "overwrite", careless)
    with pytest.raises(RuntimeError, match="read after its buffer had been overwritten"):
        each(symmetrised, normal(5, 20, 20), *np.ones((2, 5, 10), int))


def test_at_apply_applies_its_function_as_often_as_a_place_is_named(backend):
    def applied(v, places):
        return v.at[0].apply(jnp.exp), v.at[places].apply(jnp.cos), v.at[1:3].apply(jnp.negative)

    matches_xla(applied, normal(3, 9), np.array([[0, 0, 4], [1, 2, 30], [-1, 8, 8]]))


def test_long_sums_in_float32_do_not_drift():
    steps = np.full((1, 200_000), 0.1, np.float32)
    running, total = each(lambda x: (jnp.cumsum(x), jnp.sum(x)), steps)
    assert_allclose(running[0], np.cumsum(steps.astype(float)), rtol=3e-6)
    assert_allclose(total, 20_000, rtol=3e-6)


@pytest.mark.parametrize("size", [2, 30])
def test_a_sum_starts_from_positive_zero(size):
    sums = lambda x: jnp.stack([jnp.sum(x), x @ (1 - x), jnp.cumsum(x)[-1]])
    assert_array_equal(1 / each(sums, -np.zeros((2, size))), np.inf)


def test_top_k_orders_zeros_and_nan_as_jax_does():
    rows = np.array([[-0.0, 0, -1, np.nan], [0, -0.0, -np.nan, -np.inf]])
    matches_xla(lambda row: lax.top_k(row, 3), rows)


@pytest.mark.parametrize("size", [3, 12])
def test_the_cholesky_factor_of_an_indefinite_matrix_is_nan(size, backend):
    matrices = np.stack([np.eye(size), np.diag(np.linspace(2, -1, size))])
    matches_xla(jnp.linalg.cholesky, matrices)
