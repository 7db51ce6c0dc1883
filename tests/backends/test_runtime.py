"""A kernel's threads, memory and processors."""

import gc
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest

import jaxlm
from jaxlm._backends.native import call, target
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


@pytest.mark.parametrize(
    ("processor", "instruction"),
    [
        (target.Target("aarch64-unknown-linux-gnu", "generic", "+neon"), ".2d"),
        (target.Target("x86_64-unknown-linux-gnu", "x86-64", "+sse2"), "xmm"),
        (target.Target("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx512f,+fma"), "zmm"),
    ],
    ids=["aarch64", "sse2", "avx512"],
)
def test_a_kernel_compiles_for_other_processors_and_calls_no_library(
    processor, instruction, monkeypatch
):
    def fn(p, y):
        waves = jnp.sin(p[0] * y) + jnp.arctan(p[1]) + jnp.floor(y) + y % p[1]
        return waves * jax.scipy.special.erf(p[0]) ** jnp.log(y) - jnp.exp(y)

    texts, source_of = [], call.source_of

    def also_for_processor(loop, batch, host):
        texts.append(source_of(loop, batch, processor).text)
        return source_of(loop, batch, host)

    monkeypatch.setattr(call, "source_of", also_for_processor)
    fit = lambda y: jaxlm.least_squares(fn, np.ones(2), (y,)).x
    jax.jit(jax.vmap(fit)).lower(np.ones((99, 20)))
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    assembly = processor.machine().emit_assembly(llvm.parse_assembly(texts[0]))
    calls = [line for line in assembly.splitlines() if line.split()[:1] in (["bl"], ["callq"])]
    assert instruction in assembly and all("routine" in line for line in calls), calls
