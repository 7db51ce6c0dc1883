"""`python -m benchmarks.layers`: large implicit layers, beside what a user would else write."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
from jax import lax
from jax.flatten_util import ravel_pytree
from scipy.optimize import newton_krylov
from scipy.sparse.linalg import LinearOperator

import jaxlm

from .measure import best_times, compile_timed, in_subprocess, race, table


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


def _bratu(size):
    """Δu + 6·exp(u) on a square, and the inverse of Δ."""
    numbers = np.arange(1, size + 1)
    modes = np.sin(np.pi * np.outer(numbers, numbers) / (size + 1)) * (2 / (size + 1)) ** 0.5
    values = 2 * np.cos(np.pi * numbers / (size + 1)) - 2

    def misfit(u, xp):
        v = xp.pad(u, 1)
        spread = v[:-2, 1:-1] + v[2:, 1:-1] + v[1:-1, :-2] + v[1:-1, 2:] - 4 * u
        return spread + 6 * xp.exp(u) / (size + 1) ** 2

    return misfit, lambda v: modes @ (modes @ v @ modes / np.add.outer(values, values)) @ modes


def _grid(size=316):
    (misfit, inverse), start = _bratu(size), np.zeros((size, size))
    solver = jaxlm.GMRES(preconditioner=inverse)
    ours = jax.jit(lambda u: jaxlm.root(misfit, u, (jnp,), linear_solver=solver))
    flat = LinearOperator((size**2,) * 2, lambda v: inverse(v.reshape(size, size)).ravel())
    peer = lambda: newton_krylov(lambda u: misfit(u, np), start, inner_M=flat, f_tol=1e-14)
    assert ours(start).success
    np.testing.assert_allclose(ours(start).x, peer(), atol=1e-8)
    ours, peer = best_times(lambda: ours(start), peer)
    return [size**2, 1e3 * ours, peer / ours]


def _growth(length):
    """Plain iteration diverges on this layer, as its Jacobian has eigenvalues below -1."""
    drive = _normal(1, length)
    fn = lambda z: jnp.tanh(drive - 2 * z - 0.5 * jnp.roll(z, 1)) - z
    (ours,) = race([lambda z: jaxlm.root(fn, z, linear_solver=jaxlm.GMRES())], 0 * drive)
    assert ours.output.success
    steps = int(ours.output.steps)
    return [length, steps, 1e3 * ours.seconds / steps, ours.scratch_bytes / drive.nbytes]


def large_layers():
    header = ["job", "ms", "over the peer", "first call, s / peer", "our results", "the peer's"]
    table("Large layers", header, map(_row, JOBS))
    header = ["unknowns", "steps", "ms a step", "scratch, in copies of x"]
    table("A layer that is no contraction", header, map(_growth, [10_000, 100_000]))
    with jax.enable_x64(True):
        table("A preconditioned grid", ["unknowns", "ms", "over `newton_krylov`"], [_grid()])


if __name__ == "__main__":
    large_layers()
