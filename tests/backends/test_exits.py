"""Branches that the kernel can't run cost only the members that take them."""

import logging

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxlm

from ..common import close, solved

CUBES = np.array([1.0, 8, -27, 64, 1e6, -1e-3, 5] * 9)


def cube_roots(cube, **options):
    return jax.vmap(lambda c: jaxlm.root(lambda x: cube(x) - c, 1.0, **options))


def by_fft(x):
    return jnp.fft.ifft(jnp.fft.fft(jnp.full(4, x**3))).real[0]


def by_fft_if_negative(x):
    return lax.cond(x < 0, by_fft, lambda x: x**3, x)


@pytest.mark.slow
def test_members_that_take_the_branch_are_finished_by_xla(caplog, monkeypatch):
    caplog.set_level(logging.INFO, "jaxlm")
    sol = jax.jit(cube_roots(by_fft_if_negative, history=True, max_steps=80))(CUBES)
    assert caplog.messages[0] == "The solve runs on the native kernel."
    solved(sol, np.cbrt(CUBES))
    close(np.take_along_axis(sol.history.x, np.asarray(sol.steps)[:, None], 1)[:, 0], sol.x)
    solved(jaxlm.root(lambda x: by_fft_if_negative(x) + 8, 1.0), -2)


@pytest.mark.slow
def test_a_gradient_passes_through_such_a_branch():
    total = lambda c: cube_roots(by_fft_if_negative)(c).x.sum()
    close(jax.jit(jax.grad(total))(CUBES), np.cbrt(CUBES) ** -2 / 3)


@pytest.mark.slow
def test_a_callback_in_a_branch_runs_exactly_as_on_xla(monkeypatch):
    seen = []

    def cube(x):
        lax.cond(
            x == -2, lambda: jax.debug.callback(lambda x: seen.append(float(x)), x), lambda: None
        )
        return x**3

    solve = lambda x0: jaxlm.root(lambda x: cube(x) - 8, x0).x
    batch = jax.jit(jax.vmap(solve))
    close(batch(np.array([1.0, 3, 4])), 2)
    jax.effects_barrier()
    assert not seen
    close(batch(np.array([1.0, -2, 4]))[::2], 2)
    jax.effects_barrier()
    on_kernel, seen[:] = list(seen), []
    monkeypatch.setenv("JAXLM_BACKEND", "xla")
    jax.block_until_ready(jax.vmap(solve)(np.array([1.0, -2, 4])))
    jax.effects_barrier()
    assert on_kernel == seen and set(seen) == {-2}


@pytest.mark.parametrize("count", [1, 40])
def test_each_error_has_its_own_message_even_from_inside_a_loop(count):
    def residual(x, c):
        def halve(y):
            return eqx.branched_error_if(y, y > 1e3, (c > 1e5).astype(int), ["large", "huge"]) / 2

        c = eqx.error_if(c, c < 0, "negative")
        return x - lax.while_loop(lambda y: jnp.abs(y) > 1, halve, c)

    batch = jax.jit(jax.vmap(lambda c: jaxlm.root(residual, 0.0, (c,)).x))
    close(batch(np.full(count, 12.0)), 0.75)
    for last, message in [(-1, "negative"), (1e4, "large"), (np.inf, "huge")]:
        with pytest.raises(Exception, match=f"Error: {message}"):
            jax.block_until_ready(batch(np.append(np.full(count - 1, 12.0), last)))


def test_an_error_in_shared_data_is_raised_before_the_loop_that_it_guards():
    def doubled(scale):
        scale = eqx.error_if(scale, scale < 0, "below")
        return lax.while_loop(lambda y: y < 2, lambda y: 2 * y, scale)

    solve = lambda c, scale: jaxlm.root(lambda x: x - c * doubled(scale), 0.0)
    batch = jax.jit(jax.vmap(lambda *args: solve(*args).x, (0, None)))
    close(batch(CUBES, 0.5), 2 * CUBES)
    with pytest.raises(Exception, match="Error: below"):
        jax.block_until_ready(batch(CUBES, -2.0))


def test_a_branch_that_cant_be_avoided_sends_the_whole_solve_to_xla():
    either = lambda x: lax.cond(x < 0, by_fft, lambda x: -by_fft(-x), x)
    with pytest.raises(NotImplementedError, match="`fft`"):
        jax.jit(cube_roots(either))(CUBES)
