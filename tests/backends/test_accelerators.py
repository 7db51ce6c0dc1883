"""The programs that an accelerator gets: what is in them, and what they find on a CPU."""

import re
from dataclasses import replace
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls

import jaxlm
from jaxlm._backends.xla import loops
from jaxlm._tracing import hardware
from jaxlm._tracing.jaxprs import equations

from ..common import T, close, slow_unless, solved
from ..problems import workloads


@pytest.fixture
def on_accelerator(monkeypatch):
    """The CPU runs a GPU's program, with few enough lanes that they are refilled."""
    run = loops.run
    monkeypatch.setenv("JAXLM_BACKEND", "xla")
    monkeypatch.setattr(loops, "WIDE_LANES", 64)
    monkeypatch.setattr(loops, "run", lambda *args: run(*args[:-1], "cuda"))


@pytest.mark.slow
def test_quick_steps_find_what_whole_steps_find(request):
    fn, x0, data = workloads.starts(300)  # Most of these need a rare branch at some step.
    x0[5] = np.nan

    def solve():
        one = lambda x0, y: jaxlm.least_squares(fn, x0, (y,), history=True, max_steps=200)
        return jax.jit(lambda x0, y: (jax.vmap(one)(x0, y), one(x0[0], y[0])))(x0, data)

    expected = solve()
    request.getfixturevalue("on_accelerator")
    for found, wanted in zip(solve(), expected, strict=True):
        chex.assert_trees_all_equal(found.status, wanted.status)
        close(found.x, wanted.x)
        close(found.history.x[..., :8, :], wanted.history.x[..., :8, :], 1e-6)


@pytest.fixture(scope="module")
def lowered():
    """For CUDA: errors and their gradient, of a model with matrix products in a custom rule."""
    mixing = np.eye(len(T)) + 0.1
    mix = jax.custom_vjp(lambda v: mixing @ v)
    mix.defvjp(lambda v: (mixing @ v, None), lambda _, g: (g @ mixing,))

    def total(y):
        fit = jaxlm.curve_fit(lambda t, a, k: mix(a * jnp.exp(-k * t)), T, y)
        return fit.params[0], fit.stderr

    function = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))
    return function.trace(np.ones((99, len(T)))).lower(lowering_platforms=("cuda",))


def test_small_problems_call_no_solver_library(lowered):
    assert not re.search("solver|cholesky|triangular", lowered.as_text())


def test_every_matrix_product_is_at_full_precision(lowered):
    products = [line for line in lowered.as_text().splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def loops_and_branches(lowered):
    """Those of a usual step. At each, an accelerator waits for the host."""
    text = lowered.as_text(debug_info=True)
    assert "quick_steps/while/body/" in text
    return re.findall(r'quick_steps/while/body/[^"]*?\b(?:while|cond)\b', text)


def test_a_usual_step_has_no_branch(lowered):
    assert not loops_and_branches(lowered)


@pytest.mark.parametrize(
    ("size", "solve"),
    [
        slow_unless(True, 32, partial(jaxlm.least_squares, bounds=(-1, 1))),
        slow_unless(False, 32, partial(jaxlm.least_squares, linear_solver=jaxlm.QR())),
        slow_unless(False, 9, jaxlm.complementarity),
        slow_unless(False, 9, partial(jaxlm.root, bounds=(-1, 1), method=jaxlm.InteriorLM())),
    ],
    ids=["bounds", "QR", "complementarity", "InteriorLM"],
)
def test_up_to_32_unknowns_a_usual_step_has_no_loop(size, solve):
    fit = lambda y: solve(lambda x: jnp.cumsum(jnp.tanh(x)) - y, jnp.zeros(size)).x
    traced = jax.jit(jax.vmap(fit)).trace(np.ones((99, size)))
    assert not loops_and_branches(traced.lower(lowering_platforms=("cuda",)))


@pytest.mark.slow
def test_written_out_rounds_find_the_active_set_of_scipys_nnls(on_accelerator):
    """From the middle of the box, many members need more rounds than a usual step has."""
    rng = np.random.default_rng(0)
    design, data = rng.normal(size=(14, 10)) + 1, rng.normal(size=(100, 14))
    fit = lambda y: jaxlm.least_squares(lambda x: design @ x - y, np.ones(10), bounds=(0, np.inf))
    solved(jax.jit(jax.vmap(fit))(data), [nnls(design, y)[0] for y in data])


def global_fit(y, t):
    """Each curve has its own line, and they share a cubic."""
    fn = lambda x: x[0][:, :1] + x[0][:, 1:] * t + x[1][0] * t**2 + x[1][1] * t**3 - y
    start = jnp.ones((len(y), 2), y.dtype), jnp.ones(2, y.dtype)
    return jaxlm.least_squares(fn, start, linear_solver=jaxlm.Sparse())


@pytest.mark.slow
def test_a_float32_program_for_a_tpu_holds_no_float64():
    slope = jax.jit(jax.grad(lambda *data: global_fit(*data).x[1][0]))
    with jax.enable_x64(False):
        traced = slope.trace(np.ones((30, 9), np.float32), T.astype(np.float32))
        assert "f64" not in traced.lower(lowering_platforms=("tpu",)).as_text()


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0, 3])
def test_blocks_are_eliminated_accurately_without_float64(offset, monkeypatch):
    """At the larger offset, J has a condition number of 2e4, and JᵀJ is singular in float32."""
    monkeypatch.setattr(hardware, "_CPU", replace(hardware._CPU, has_float64=False))
    t = (np.linspace(0, 1, 20) + offset).astype(np.float32)
    y = np.random.default_rng(0).normal(t**2 + t**3, 0.01, (40, 20)).astype(np.float32)
    powers = t.astype(float)[:, None] ** np.arange(4)
    design = np.hstack([np.kron(np.eye(40), powers[:, :2]), np.tile(powers[:, 2:], (40, 1))])
    inverse = np.linalg.pinv(design)

    def last(y):
        sol = global_fit(y, t)
        return sol.x[1][1], sol

    jax.clear_caches()
    with jax.enable_x64(False):
        slope, sol = jax.grad(last, has_aux=True)(y)
    jax.clear_caches()
    assert sol.success
    close(sol.x[1], inverse[-2:] @ y.ravel(), 5e-3)
    assert np.linalg.norm(slope.ravel() - inverse[-1]) < 5e-3 * np.linalg.norm(inverse[-1])


def test_only_a_cpu_cuts_a_schur_complement_to_its_cache(monkeypatch):
    rng, longest = np.random.default_rng(0), {}
    cameras, points = rng.integers(0, 20, 20_000), np.repeat(np.arange(4000), 5)

    def fn(x, y):
        camera, point = x[0][cameras], x[1][points]
        return point[:, :2] * camera[:, :2] + camera[:, 2:4] + camera[:, 4:] * point[:, 2:] ** 2 - y

    def measure(program, batch, operands, platform):
        longest[platform] = max(e.params.get("length", 0) for e in equations(program.jaxpr))
        return [jnp.zeros((1, *aval.shape), aval.dtype) for aval in program.types]

    monkeypatch.setattr(loops, "run", measure)
    start = jnp.ones((20, 6)), jnp.ones((4000, 3))
    solve = jax.jit(lambda y: jaxlm.least_squares(fn, start, (y,), linear_solver=jaxlm.Sparse()).x)
    jax.export.export(solve, platforms=["cpu", "cuda"])(np.ones((20_000, 2)))
    assert longest["cuda"] < 10 < 50 < longest["cpu"]
