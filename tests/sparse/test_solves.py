"""`Sparse()` finds the answers and derivatives of the dense solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxlm

from ..common import METHODS, close, name_of, solved
from ..problems import large, networks

WAVE = np.sin(np.arange(40.0))


def smoothing(x, weight):
    return {"data": x + x**3 / 9 - WAVE.astype(x.dtype), "bends": weight * jnp.diff(x)}


def chain(x, load):
    return 3 * x + x**3 - jnp.pad(x[1:], (0, 1)) - jnp.pad(x[:-1], (1, 0)) - load * WAVE


def floating(x, weight):
    """Any shift of x is as good."""
    return jnp.append(jnp.sinh(jnp.diff(x)) - weight * WAVE[1:], x[5] - x[20] - weight)


CALLS = {
    "huber in a box": lambda c, **how: jaxlm.least_squares(
        smoothing, 0 * WAVE, (c,), bounds=(-0.4, 9), loss="huber", f_scale=0.3, **how
    ),
    "root": lambda c, **how: jaxlm.root(chain, 0 * WAVE, (c,), **how),
    "complementarity": lambda c, **how: jaxlm.complementarity(chain, 0 * WAVE + 1, (c,), **how),
    "kkt": lambda c, **how: jaxlm.kkt(
        chain, 0 * WAVE, (c,), eq=lambda x, c: x.sum() - c, ineq=lambda x, _: 0.2 - x, **how
    ),
    "singular": lambda c, **how: jaxlm.least_squares(floating, 0 * WAVE, (c,), **how),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_a_batch_and_both_derivatives_match_the_dense_solver(name):
    def results(solver):
        def solve(c):
            sol = CALLS[name](c, linear_solver=solver)
            return sol.x[::13], sol

        def both(c):
            slopes, sol = jax.jacfwd(solve, has_aux=True)(c)
            return sol.success, jnp.diff(sol.x), slopes, jax.jacrev(solve, has_aux=True)(c)[0]

        return jax.jit(jax.vmap(both))(np.array([0.7, np.nan, 1.5]))

    found, expected = results(jaxlm.Sparse()), results(None)
    assert found[0].tolist() == [True, False, True]
    for ours, theirs in zip(found[1:], expected[1:], strict=True):
        close(ours, theirs, 1e-6)


@pytest.mark.slow
def test_second_derivatives():
    def bend(solver):
        solve = lambda c: jaxlm.least_squares(smoothing, 0 * WAVE, (c,), linear_solver=solver).x[3]
        return jax.jit(jax.hessian(solve))(0.7)

    close(bend(jaxlm.Sparse()), bend(None), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS[1:], ids=name_of)
def test_the_published_methods(method):
    sol = CALLS["root"](1.0, method=method, linear_solver=jaxlm.Sparse())
    assert sol.success
    close(chain(sol.x, 1.0), 0)


def test_float32():
    expected = jaxlm.least_squares(smoothing, 0 * WAVE, (2.0,)).x
    with jax.enable_x64(False):
        sol = jaxlm.least_squares(smoothing, jnp.zeros(40), (2.0,), linear_solver=jaxlm.Sparse())
    solved(sol, expected, 1e-4)


@pytest.mark.slow
def test_a_chain_so_long_that_the_shift_matters():
    fn = lambda u: jnp.diff(jnp.pad(u, 1), 2) + 2 / 5001**2
    s = np.arange(1, 5001) / 5001
    solved(jaxlm.root(fn, np.zeros(5000), linear_solver=jaxlm.Sparse()), s * (1 - s), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("anchored", [True, False])
def test_the_intel_pose_graph(anchored):
    sol = jaxlm.least_squares(*large.intel(anchored), linear_solver=jaxlm.Sparse())
    assert sol.success
    close(sol.cost, 22.50235, 2e-7)


@pytest.mark.slow
@pytest.mark.parametrize("buses", [14, 30, 118, 300])
def test_power_flows_and_their_gradients(buses):
    mismatch, flat, stored = networks.power_flow(buses)

    def level(load, solver):
        fn = lambda x: jax.tree.map(lambda a: a + load, mismatch(x))
        sol = jaxlm.root(fn, flat, linear_solver=solver)
        return sol.x["magnitude"].mean(), sol

    (slope, sol), (expected, _) = (
        jax.grad(level, has_aux=True)(0.0, solver) for solver in (jaxlm.Sparse(), None)
    )
    assert sol.success
    close(ravel_pytree(sol.x)[0], ravel_pytree(stored)[0], 1e-9)
    close(slope, expected)


@pytest.mark.slow
@pytest.mark.parametrize("closures", [5, 60])
def test_a_long_pose_graph_reaches_its_minimum_in_float32(closures):
    """The sum of its terms is a million times ‖F‖, but their rounding errors don't add up."""
    rng, count = np.random.default_rng(5), 300
    starts = rng.integers(count, size=closures)
    ends = (starts + rng.integers(2, count - 1, closures)) % count
    first, second = np.append(np.arange(count - 1), starts), np.append(np.arange(1, count), ends)

    def seen(poses):
        return jnp.vstack([large.relative(poses[first], poses[second]), poses[:1]])

    def draw():
        headings = np.cumsum(rng.normal(0, 0.3, count))
        truth = np.stack([np.cumsum(np.cos(headings)), np.cumsum(np.sin(headings)), headings], 1)
        measured = seen(truth) + rng.normal(0, 0.003, (count + closures, 3))
        return np.float32(truth), np.float32(measured)

    @jax.jit
    def solve(x0, measured):
        return jaxlm.least_squares(lambda x: seen(x) - measured, x0, linear_solver=jaxlm.Sparse())

    for x0, measured in (draw() for _ in range(8)):
        sol, exact = solve(x0, measured), solve(x0.astype(float), measured.astype(float))
        assert sol.success and sol.cost.dtype == np.float32 and exact.success
        assert sol.cost < 1.01 * exact.cost
