"""A member of a batch gets the answer that it would get alone."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from jaxlm._backends.xla import loops

from ..common import METHODS, NOISY, SOLVERS, close, decay, name_of, slow_unless
from ..problems import mcp, workloads

BLOCK = loops.CPU_LANES


def curves(count):
    rng = np.random.default_rng(count)
    data = NOISY * rng.uniform(0.5, 4, (count, 1)) + rng.normal(0, 0.05, (count, 9))
    data[1::7, 3] = np.nan
    return data


def assert_like_solo(solve, *batches, tol=1e-6):
    together = jax.jit(jax.vmap(solve))(*batches)
    alone = jax.jit(lambda *batches: jax.lax.map(lambda member: solve(*member), batches))(*batches)
    chex.assert_trees_all_equal_shapes_and_dtypes(together, alone)
    np.testing.assert_array_equal(together.status, alone.status)
    for field in ("x", "cost", "residual"):
        close(getattr(together, field), getattr(alone, field), tol)
    return together, alone


def fit(y, **options):
    return jaxlm.least_squares(decay, jnp.ones(2), (y,), **options)


@pytest.mark.parametrize(
    "count", [0, 1, 37, *(slow_unless(False, n) for n in (BLOCK - 1, BLOCK + 1, 5 * BLOCK + 3))]
)
def test_every_batch_size(count, monkeypatch):
    monkeypatch.setenv("JAXLM_BACKEND", "xla" if count >= BLOCK - 1 else "auto")  # BLOCK is XLA's.
    together, alone = assert_like_solo(fit, curves(count))
    np.testing.assert_array_equal(together.steps, alone.steps)
    np.testing.assert_array_equal(together.success, np.arange(count) % 7 != 1)


@pytest.mark.parametrize(
    "options",
    [*({"method": m} for m in METHODS[1:]), *({"linear_solver": s} for s in SOLVERS[1:])],
    ids=lambda o: name_of(*o.values()),
)
def test_every_method_and_solver_with_history(options):
    together, alone = assert_like_solo(
        lambda y: fit(y, history=True, max_steps=3, **options), curves(BLOCK + 9)
    )
    for ours, theirs in zip(together.history, alone.history, strict=True):
        close(ours, theirs)


@pytest.mark.slow
@pytest.mark.parametrize("make", [workloads.starts, workloads.dense, mcp.markets], ids=name_of)
def test_uneven_larger_and_bounded_problems(make):
    fn, x0, data = make(BLOCK + 30)
    entry = jaxlm.complementarity if make is mcp.markets else jaxlm.least_squares
    assert assert_like_solo(lambda x0, data: entry(fn, x0, (data,)), x0, data)[0].success.all()


def test_nested_batches_with_arguments_that_skip_levels():
    data, starts = curves(20), np.random.default_rng(0).uniform(0.5, 2, (7, 2))
    solve = lambda x0, y: jaxlm.least_squares(decay, x0, (y,))
    grid = jax.vmap(jax.vmap(solve, (0, None)), (None, 1))(starts, data.T)
    flat = jax.vmap(solve)(np.tile(starts, (20, 1)), np.repeat(data, 7, axis=0))
    close(grid.x, flat.x.reshape(20, 7, 2))
    np.testing.assert_array_equal(grid.steps.ravel(), flat.steps)


@pytest.mark.slow
def test_control_flow_and_random_keys_in_a_residual():
    def fn(x, key):
        target = jax.lax.cond(
            x > 100, lambda: 0.0, lambda: jax.random.uniform(key, minval=1, maxval=2)
        )
        return jax.lax.fori_loop(0, 2, lambda _, power: power * x, x) - target

    keys = jax.random.split(jax.random.key(0), BLOCK + 1)
    assert assert_like_solo(lambda key: jaxlm.root(fn, 1.0, (key,)), keys)[0].success.all()


@pytest.mark.slow
def test_verbose_prints_each_step_of_each_member_once(capsys):
    sol = jax.vmap(lambda y: fit(y, verbose=True))(curves(3))
    jax.effects_barrier()
    assert len(capsys.readouterr().out.splitlines()) == np.sum(sol.steps + 1)


@pytest.mark.slow
def test_the_wide_blocks_of_accelerators(monkeypatch):
    monkeypatch.setenv("JAXLM_BACKEND", "xla")
    monkeypatch.setattr(loops, "CPU_LANES", 1024)
    jax.clear_caches()
    data = curves(2500)
    assert "2x1024x" in jax.jit(jax.vmap(fit)).lower(data).as_text()
    assert_like_solo(fit, data)
    slope = jax.grad(lambda y: fit(y).x[1])
    close(jax.vmap(slope)(data)[-3:], [slope(y) for y in data[-3:]])
    jax.clear_caches()


ENTRIES = {
    "least_squares": lambda y: fit(y, bounds=(0, 5), loss="huber").x,
    "root": lambda y: (
        jaxlm.root(lambda x: x**3 - jnp.tile(y, 3), jnp.ones(27), linear_solver=jaxlm.QR()).x
    ),
    "cg": lambda y: fit(y, linear_solver=jaxlm.CG()).x,
    "complementarity": lambda y: jaxlm.complementarity(lambda x: x - y[:2], jnp.ones(2)).x,
    "kkt": lambda y: jaxlm.kkt(lambda x: x - y[:2], jnp.ones(2), ineq=jnp.sum).x,
    "curve_fit": lambda y: jaxlm.curve_fit(lambda t, a, b: a * t + b, np.arange(9), y).stderr,
    "implicit": lambda y: jaxlm.implicit(lambda x: jnp.tri(9) @ (x - y), y),
}


@pytest.mark.parametrize("entry", [slow_unless(name == "root", name) for name in ENTRIES])
def test_solves_and_gradients_lower_for_accelerators(entry):
    with jax.enable_x64(False):
        function = jax.jit(jax.vmap(jax.value_and_grad(lambda y: ENTRIES[entry](y).sum())))
        exported = jax.export.export(function, platforms=["cuda", "tpu"])(jnp.ones((4, 9)))
    text = exported.mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert not re.search(r"custom_call @\w*callback", text) and all(
        "HIGHEST" in line for line in products
    )
