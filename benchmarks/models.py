"""Solvers inside JAX models, each beside the peer that a user would otherwise take."""

import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxlm
from tests.problems import models

from .measure import compile_timed, in_subprocess, race, table
from .peers import by_jaxlm, by_newton, by_optimistix
from .throughput import mapped

_NETWORK_STEPS = 40


def _ode_fits(make, count):
    """Optimistix needs the forward adjoint. We take the default one."""
    ours, theirs = make(count), make(count, adjoint=diffrax.ForwardMode())

    def judge(output):
        cost = np.mean(np.sum(jax.jit(jax.vmap(ours.fn))(output[0], ours.data) ** 2, (1, 2))) / 2
        return f"{cost:.8g}, {np.sum(~output[1])} failed"

    return [mapped(by_jaxlm, ours.fn), mapped(by_optimistix, theirs.fn)], ours[1:], judge


def _layers(size, count):
    def by_us(weights, u):
        return jaxlm.root(models.layer, jnp.zeros(size), (weights, u)).x

    def by_peer(weights, u):
        return by_newton(lambda z, args: models.layer(z, *args), jnp.zeros(size), (weights, u))[0]

    def with_gradient(solve):
        loss = lambda weights, u: jnp.sum(jax.vmap(solve, (None, 0))(weights, u) ** 2)
        return jax.value_and_grad(loss)

    judge = lambda output: f"{output[0]:.10g}, gradient {np.linalg.norm(output[1]):.10g}"
    return list(map(with_gradient, (by_us, by_peer))), models.layer_inputs(size, count), judge


def _wide_fit(make, steps):
    fn, x0, data = make()
    with warnings.catch_warnings(action="ignore"):
        import jaxopt

    method = jaxopt.LevenbergMarquardt(fn, maxiter=steps, solver="cholesky", materialize_jac=True)
    solvers = [
        lambda x0, y: jaxlm.least_squares(fn, x0, (y,), max_steps=steps).x,
        lambda x0, y: method.run(x0, y).params,
    ]
    return solvers, (x0, data), lambda x: f"{np.sum(fn(x, data) ** 2) / 2:.8g}"


JOBS = {
    "256 Lotka-Volterra fits": lambda: _ode_fits(models.predators, 256),
    "64 stiff fits": lambda: _ode_fits(models.stiff_reactions, 64),
    "layer, 64 × 256": lambda: _layers(64, 256),
    "layer, 128 × 128": lambda: _layers(128, 128),
    "layer, 256 × 32": lambda: _layers(256, 32),
    "network": lambda: _wide_fit(models.network, _NETWORK_STEPS),
    "spectrum": lambda: _wide_fit(models.spectrum, 1000),
}


def first_call(name, contender):
    solvers, args, _ = JOBS[name]()
    jnp.linalg.qr(jnp.eye(2))  # Start the compiler and LAPACK, so that no contender pays for it.
    return compile_timed(solvers[contender], *args)[1]


def inside_models():
    def row(name):
        solvers, args, judge = JOBS[name]()
        ours, theirs = race(solvers, *args)
        first = " / ".join(f"{in_subprocess(__name__, 'first_call', name, i):.1f}" for i in (0, 1))
        speeds = 1e3 * ours.seconds, theirs.seconds / ours.seconds
        return [name, *speeds, first, judge(ours.output), judge(theirs.output)]

    header = ["job", "ms", "over the peer", "first call, s", "our result", "the peer's"]
    table("Inside JAX models", header, map(row, JOBS))
