"""A kernel's threads, memory and processors."""

import gc
import re
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from jaxlm._backends.native import call
from jaxlm._backends.native.runtime import registry

from ..common import close
from ..problems import workloads


def test_results_do_not_depend_on_threads_or_neighbours(monkeypatch):
    fn, x0, data = workloads.starts(3000)
    results = []
    for cores in (1, 2, 7):
        monkeypatch.setattr(call, "core_count", lambda cores=cores: cores)
        solve = workloads.solve_all(jaxlm.least_squares, fn)
        results.append(solve(x0, data))
    results.append(jax.tree.map(np.flipud, solve(x0[::-1], data)))
    with ThreadPoolExecutor(4) as pool:
        results += pool.map(lambda _: jax.block_until_ready(solve(x0, data)), range(8))
    chex.assert_trees_all_equal(*results)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_million_points_fit_on_any_stack(dtype):
    t = np.linspace(0, 4, 10**6, dtype=dtype)
    truth = np.array([[2, 0.7], [3, 0.2]], dtype)
    model = lambda p, t: p[0] * jnp.exp(-p[1] * t)
    fit = lambda t, y: jaxlm.least_squares(lambda p: model(p, t) - y, np.ones(2, dtype)).x
    found = jax.jit(jax.vmap(fit, (None, 0)))(t, jax.vmap(model, (0, None))(truth, t))
    close(found, truth, 100 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_scratch_memory_does_not_grow_with_the_batch(monkeypatch):
    def scratch(count):
        fn, x0, data = workloads.spots(1)
        shapes = (jax.ShapeDtypeStruct((count, a.shape[1]), a.dtype) for a in (x0, data))
        solve = jax.jit(jax.vmap(lambda x0, y: jaxlm.least_squares(fn, x0, (y,)).x))
        return solve.lower(*shapes).compile().memory_analysis().temp_size_in_bytes

    monkeypatch.setattr(call, "core_count", lambda: 2)
    for backend in ("native", "xla"):
        monkeypatch.setenv("JAXLM_BACKEND", backend)
        assert scratch(10**4) == scratch(10**6)


def test_a_kernel_lives_exactly_as_long_as_its_executable():
    def kernels():
        jax.clear_caches()
        gc.collect()
        return registry.free_unused()

    before = kernels()
    solve = jax.jit(lambda c: jaxlm.root(lambda x: x**5 - c, 1.0).x).lower(32.0).compile()
    assert kernels() == before + 1
    close(solve(32.0), 2)
    del solve
    assert kernels() == before


def test_scratch_memory_is_bounded_in_total_on_any_number_of_cores(monkeypatch):
    def scratch(cores):
        monkeypatch.setattr(call, "core_count", lambda: cores)
        text = jax.jit(jax.vmap(solve)).lower(np.ones(64)).as_text()
        return max(map(int, re.findall(r"tensor<(\d+)xui8>", text)))

    solve = lambda c: jaxlm.root(lambda x: x**3 + jnp.mean(x) - c, jnp.ones(2000)).x
    assert 2 * scratch(1) < scratch(64) <= 2**32
