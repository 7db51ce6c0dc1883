"""Residuals that have only one mode of differentiation, and other libraries' pytrees."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxlm

from ..common import NOISY, NOISY_FIT, T, close, decay, name_of, solved
from .test_hard_cases import both_modes


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (cube(x), x), lambda x, cotangent: (3 * x**2 * cotangent,))


def cube_by_loop(x):
    return jax.lax.while_loop(
        lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * x), (0, jnp.ones_like(x))
    )[1]


@pytest.mark.slow
@pytest.mark.parametrize("entry", [jaxlm.root, jaxlm.least_squares], ids=name_of)
@pytest.mark.parametrize("function", [cube, cube_by_loop], ids=name_of)
def test_one_mode_gives_both(entry, function):
    solve = lambda theta: entry(lambda x: function(x) - theta, 1.0).x
    close(solve(8.0), 2)
    both_modes(solve, 8.0, 1 / 12)
    close(jax.jit(jax.hessian(solve))(8.0), -1 / 144)


def test_a_reverse_rule_serves_cg():
    solve = lambda theta: (
        jaxlm.root(lambda x: cube(x) - theta, jnp.ones(3), linear_solver=jaxlm.CG()).x
    )
    both_modes(solve, 8.0, np.full(3, 1 / 12))


def test_a_missing_second_derivative_is_explained():
    @jax.custom_vjp
    def outside(x):
        return jax.pure_callback(np.exp, x, x, vmap_method="expand_dims")

    outside.defvjp(
        lambda x: (outside(x), x),
        lambda x, g: (jax.pure_callback(np.exp, x, x, vmap_method="expand_dims") * g,),
    )
    solve = lambda entry, theta: entry(lambda x: outside(x) - theta, 0.0).x
    close(jax.grad(solve, 1)(jaxlm.root, 2.0), 0.5)
    with pytest.raises(TypeError, match="second derivatives(.|\n)*custom_jvp"):
        jax.grad(solve, 1)(jaxlm.least_squares, 2.0)


@pytest.mark.slow
def test_an_ode_is_fitted_and_differentiated_through_diffrax():
    def residual(p, y):
        term, times = diffrax.ODETerm(lambda t, y, k: -k * y), diffrax.SaveAt(ts=T)
        path = diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, 4, 0.1, p[0], p[1], saveat=times, max_steps=64
        )
        return path.ys - y

    rate = lambda fn: jax.jit(
        jax.value_and_grad(lambda y: jaxlm.least_squares(fn, jnp.ones(2), (y,)).x[1])
    )(NOISY)
    value, gradient = rate(residual)
    close(value, NOISY_FIT[1])
    close(gradient, rate(decay)[1], 1e-6)


def test_the_parameters_of_an_equinox_model():
    inputs = np.random.default_rng(0).normal(size=(8, 2))
    network = eqx.nn.MLP(2, "scalar", 6, 1, jnp.tanh, key=jax.random.key(0))
    weights, rest = eqx.partition(network, eqx.is_array)
    fn = lambda weights: jax.vmap(eqx.combine(weights, rest))(inputs) - inputs.prod(axis=1)
    sol = jaxlm.root(fn, weights)
    assert sol.success
    close(jax.vmap(eqx.combine(sol.x, rest))(inputs), inputs.prod(axis=1))


def test_optax_trains_through_a_solve():
    solve = lambda theta: jaxlm.root(lambda x: x**3 - theta, 1.0)
    slope = jax.jit(jax.grad(lambda theta: (solve(theta).x - 2) ** 2))
    theta, optimiser = jnp.array(5.0), optax.sgd(30.0)
    for _ in range(40):
        theta = optax.apply_updates(theta, optimiser.update(slope(theta), optimiser.init(theta))[0])
    solved(solve(theta), 2)
