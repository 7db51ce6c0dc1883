"""The programs that an accelerator gets: what is in them, and what they find on a CPU."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from jaxlm._backends.xla import loops

from ..common import T, close
from ..problems import workloads


@pytest.mark.slow
def test_quick_steps_find_what_whole_steps_find(monkeypatch):
    fn, x0, data = workloads.starts(300)  # Most of these need a rare branch at some step.
    x0[5] = np.nan

    def solve():
        one = lambda x0, y: jaxlm.least_squares(fn, x0, (y,), history=True, max_steps=200)
        return jax.jit(lambda x0, y: (jax.vmap(one)(x0, y), one(x0[0], y[0])))(x0, data)

    expected, run = solve(), loops.run
    monkeypatch.setenv("JAXLM_BACKEND", "xla")
    monkeypatch.setattr(loops, "WIDE_LANES", 64)
    monkeypatch.setattr(loops, "run", lambda *args: run(*args[:-1], "cuda"))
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


def test_a_usual_step_has_no_branch(lowered):
    text = lowered.as_text(debug_info=True)
    assert "quick_steps/while/body/" in text and not re.search(
        r"quick_steps/while/body\S*/cond", text
    )
