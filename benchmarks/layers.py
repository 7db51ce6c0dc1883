"""`python -m benchmarks.layers`: large implicit layers, beside what a user would else write."""

import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
from jax import lax
from jax.flatten_util import ravel_pytree

import jaxlm

from .measure import compile_timed, in_subprocess, race, table


class Job(NamedTuple):
    ours: Any
    peer: Any
    args: tuple
    x64: bool = False


def _normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def _fixed_point(layer, weights, drive):
    def ours(weights):
        fn = lambda z: layer(z, weights) - z
        return jaxlm.root(fn, jnp.zeros_like(drive), linear_solver=jaxlm.GMRES()).x

    def peer(weights):
        solver = optimistix.FixedPointIteration(1e-6, 1e-6)
        adjoint = optimistix.ImplicitAdjoint(lineax.GMRES(1e-6, 1e-6))
        options = {"max_steps": 2000, "adjoint": adjoint, "throw": False}
        return optimistix.fixed_point(
            layer, solver, jnp.zeros_like(drive), weights, **options
        ).value

    return Job(_with_gradient(ours), _with_gradient(peer), (weights,))


def _with_gradient(solve):
    return jax.value_and_grad(lambda given: jnp.mean(solve(given) ** 2))


def dense(size=500):
    drive = _normal(1, size)
    layer = lambda z, weights: jnp.tanh(weights @ z + drive)
    return _fixed_point(layer, _normal(0, size, size) * np.float32(0.95 / size**0.5), drive)


def convolution(length=256, channels=8, gain=0.7):
    drive, weights = _normal(1, 1, channels, length), _normal(0, channels, channels, 3)
    layer = lambda z, weights: jnp.tanh(lax.conv(z, weights, (1,), "SAME") + drive)
    return _fixed_point(layer, weights * np.float32(gain / (3 * channels) ** 0.5), drive)


def allen_cahn(size=400, dt=0.1):
    x = np.linspace(-1, 1, size)

    def misfit(u, args):
        old, diffusion = args
        padded = jnp.pad(u, 1)
        curvature = (padded[2:] - 2 * u + padded[:-2]) / (x[1] - x[0]) ** 2
        return u - old - dt * (diffusion * curvature + u - u**3)

    def ours(u, args):
        return jaxlm.root(misfit, u, (args,), linear_solver=jaxlm.Sparse()).x

    def peer(u, args):
        solver = optimistix.Newton(1e-10, 1e-10, linear_solver=lineax.Tridiagonal())
        tags = frozenset({lineax.tridiagonal_tag})
        return optimistix.root_find(misfit, solver, u, args, tags=tags, adjoint=adjoint).value

    def evolved(solve):
        step = lambda diffusion: lambda u, _: (solve(u, (u, diffusion)), None)
        return _with_gradient(lambda d: lax.scan(step(d), np.sin(np.pi * x) / 2, length=10)[0])

    adjoint = optimistix.ImplicitAdjoint(lineax.Tridiagonal())
    return Job(evolved(ours), evolved(peer), (0.01,), x64=True)


def network(points=100, width=36, steps=30):
    x = np.linspace(-1, 1, points, dtype=np.float32)[:, None] * np.float32([1, 0.5])
    y = np.sin(6 * x[:, 0])
    shapes = [(width, 2), (width,), (width, width), (width,), (width,)]
    start = [_normal(i, *shape) / np.float32(shape[-1] ** 0.5) for i, shape in enumerate(shapes)]
    output = lambda p, x: p[4] @ jnp.tanh(p[2] @ jnp.tanh(p[0] @ x + p[1]) + p[3])
    misfit = lambda p: jax.vmap(output, (None, 0))(p, x) - y

    def peer(start):
        flat, unravel = ravel_pytree(start)
        rows = jax.vmap(jax.grad(lambda w, x: output(unravel(w), x)), (None, 0))
        cost = lambda w: jnp.sum(misfit(unravel(w)) ** 2) / 2

        def step(_, carry):
            w, damping = carry
            jacobian = rows(w, x)
            gram = jacobian @ jacobian.T + damping * jnp.eye(points)
            trial = w - jax.scipy.linalg.solve(gram, misfit(unravel(w)), assume_a="pos") @ jacobian
            is_better = cost(trial) < cost(w)
            return jnp.where(is_better, trial, w), damping * jnp.where(is_better, 1 / 3, 4)

        return cost(lax.fori_loop(0, steps, step, (flat, 1.0))[0])

    return Job(
        lambda start: jaxlm.least_squares(misfit, start, max_steps=steps).cost, peer, (start,)
    )


JOBS = {job.__name__: job for job in (dense, convolution, allen_cahn, network)}


def first_call(name, contender):
    job = JOBS[name]()
    jnp.linalg.qr(jnp.eye(2))  # Start the compiler and LAPACK, so that no contender pays for it.
    with jax.enable_x64(job.x64):
        return compile_timed(job[contender], *job.args)[1]


def _row(name):
    job = JOBS[name]()
    with jax.enable_x64(job.x64):
        ours, peer = race(job[:2], *job.args)
    first = " / ".join(f"{in_subprocess(__spec__.name, 'first_call', name, i):.1f}" for i in (0, 1))
    norms = [[f"{np.linalg.norm(a):.6g}" for a in jax.tree.leaves(t.output)] for t in (ours, peer)]
    return [name, 1e3 * ours.seconds, peer.seconds / ours.seconds, first, *map(", ".join, norms)]


def large_layers(names=()):
    header = ["job", "ms", "over the peer", "first call, s / peer", "our results", "the peer's"]
    table("Large layers", header, map(_row, names or JOBS))


if __name__ == "__main__":
    large_layers(sys.argv[1:])
