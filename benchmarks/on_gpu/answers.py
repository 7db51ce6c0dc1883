"""Each feature beside NumPy or SciPy. A check returns what jaxlm found, and what is right.

A new feature adds a function with `@check`. It runs once in each precision, as JAX's default one.
"""

import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize

import jaxlm

CHECKS = {}
TOLERANCES = {"float32": 2e-3, "float64": 1e-6}  # of the error, over the largest right value
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
T = np.linspace(0, 4, 20)


def check(function, name=None):
    CHECKS[name or function.__name__] = function
    return function


def run(name, dtype):
    jax.config.update("jax_enable_x64", dtype == "float64")
    began, errors = time.perf_counter(), []
    for found, right in CHECKS[name]():
        if found.dtype != dtype or found.shape != np.shape(right):
            raise AssertionError(f"Got {found.dtype}{found.shape}, not {dtype}{np.shape(right)}.")
        errors.append(np.max(np.abs(np.asarray(found) - right)) / np.max(np.abs(right)))
    worst = float(np.max(errors))
    result = {"relative_error": worst, "seconds": time.perf_counter() - began}
    return result if worst <= TOLERANCES[dtype] else result | {"error": "a wrong answer"}


def x_of(sol):
    sol.raise_if_failed()
    return sol.x


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def numpy_decay(t, height, rate):
    return height * np.exp(-rate * t)


def curves(count=12):
    """Further and further from a start of ones, so that they take unequal numbers of steps."""
    heights, rates = np.geomspace(1, 8, count)[:, None], np.linspace(0.9, 0.3, count)[:, None]
    return numpy_decay(T, heights, rates) + 0.05 * normal(count, len(T))


def by_scipy(y, **options):
    fn = lambda p: numpy_decay(T, *p) - y
    return scipy.optimize.least_squares(fn, np.ones(2), "3-point", **TIGHT, **options).x


def fit_one(y, **options):
    return jaxlm.least_squares(lambda p: decay(T, *p) - y, jnp.ones(2), **options)


def fits(linear_solver=None, **options):
    found = jax.vmap(partial(fit_one, linear_solver=linear_solver, **options))(curves())
    yield x_of(found), [by_scipy(y, **options) for y in curves()]


def roots(method):
    exact = np.stack([np.linspace(1, 1.5, 6), np.linspace(1.2, 2, 6)], 1)
    system = lambda x: x**3 + x[..., ::-1] / 2
    solve = lambda c: jaxlm.root(lambda x: system(x) - c, jnp.ones(2), method=method)
    yield x_of(jax.vmap(solve)(system(exact))), exact


check(fits, "least_squares")
check(partial(fits, bounds=(0.5, 5)), "bounds")
check(partial(fits, loss="huber", f_scale=0.05), "loss")
for solver in (jaxlm.QR, jaxlm.CG):
    check(partial(fits, solver()), solver.__name__)
for method in (jaxlm.LM, jaxlm.GradientLM, jaxlm.TwoStepLM, jaxlm.LineSearchLM, jaxlm.InteriorLM):
    check(partial(roots, method()), f"root_by_{method.__name__}")


@check
def bounds_on_30_unknowns():
    design, data = normal(70, 30), np.geomspace(0.1, 3, 8)[:, None] * normal(8, 70)
    options = {"bounds": (-0.2, 0.2), "linear_solver": jaxlm.Cholesky()}
    fit = lambda y: jaxlm.least_squares(lambda x: design @ x - y, jnp.zeros(30), **options)
    right = [scipy.optimize.lsq_linear(design, y, (-0.2, 0.2), "bvls").x for y in data]
    yield x_of(jax.vmap(fit)(data)), right


def layer(solver):
    weights, u, z = 0.05 * normal(100, 100), normal(100), np.zeros(100)
    for _ in range(500):
        z = np.tanh(weights @ z + u)

    def total(u):
        sol = jaxlm.root(
            lambda z: jnp.tanh(weights @ z + u) - z, jnp.zeros(100), linear_solver=solver
        )
        return sol.x.sum(), sol

    slope, sol = jax.jit(jax.grad(total, has_aux=True))(u)
    gains = 1 - z**2
    yield x_of(sol), z
    yield slope, gains * np.linalg.solve(np.eye(100) - weights.T * gains, np.ones(100))


check(partial(layer, None), "layer_of_100_unknowns")
check(partial(layer, jaxlm.GMRES()), "GMRES")


@check
def sparse_on_the_host():
    def stencil(u, xp):
        edged = xp.pad(u, 1)
        return (
            5 * u + u**3 - edged[2:, 1:-1] - edged[:-2, 1:-1] - edged[1:-1, 2:] - edged[1:-1, :-2]
        )

    exact = normal(40, 40)
    fn = lambda u: stencil(u, jnp) - stencil(exact, np)
    yield x_of(jaxlm.root(fn, jnp.zeros((40, 40)), linear_solver=jaxlm.Sparse())), exact


@check
def sparse_blocks_in_a_global_fit():
    data = numpy_decay(T, np.linspace(1, 3, 60)[:, None], 0.7) + 0.05 * normal(60, len(T))
    fit = jaxlm.fit_each(decay, T, data, shared="rate", linear_solver=jaxlm.Sparse())
    fn = lambda p: (numpy_decay(T, p[1:, None], p[0]) - data).ravel()
    right = scipy.optimize.least_squares(fn, np.ones(61), "3-point", **TIGHT).x
    fit.solution.raise_if_failed()
    yield fit.params, np.stack([right[1:], np.full(60, right[0])], 1)


@check
def complementarity():
    design, data = normal(12, 6), normal(8, 12)
    solve = lambda y: jaxlm.complementarity(lambda x: (design @ x - y) @ design, jnp.ones(6))
    yield x_of(jax.vmap(solve)(data)), [scipy.optimize.nnls(design, y)[0] for y in data]


@check
def kkt():
    """The nearest point of the unit ball."""
    points = np.geomspace(0.1, 5, 8)[:, None] * normal(8, 3)
    solve = lambda p: jaxlm.kkt(lambda x: x - p, jnp.zeros(3), ineq=lambda x: 1 - x @ x)
    lengths = np.linalg.norm(points, axis=1, keepdims=True)
    yield x_of(jax.vmap(solve)(points)), points / np.maximum(lengths, 1)


@check
def constraints():
    """The nearest point of the unit ball, and how it moves with the radius."""
    points = np.geomspace(0.1, 5, 8)[:, None] * normal(8, 3)
    lengths = np.linalg.norm(points, axis=1, keepdims=True)

    def nearest(radius, p):
        distance, inside = lambda x: jnp.sum((x - p) ** 2), lambda x: radius**2 - x @ x
        sol = jaxlm.minimize(distance, jnp.zeros(3), ineq=inside)
        return sol.x, sol

    slopes, sol = jax.jit(jax.vmap(jax.jacfwd(nearest, has_aux=True), (None, 0)))(1.0, points)
    yield x_of(sol), points / np.maximum(lengths, 1)
    yield slopes, points / lengths * (lengths > 1)


@check
def constraints_in_a_band():
    ties, data = np.diff(np.eye(200), axis=0)[::2], normal(200)
    options = {"eq": lambda x: x[::2] - x[1::2], "linear_solver": jaxlm.Sparse()}
    sol = jaxlm.least_squares(lambda x: x - data, jnp.zeros(200), **options)
    yield x_of(sol), data - ties.T @ ties @ data / 2


@check
def rotations_with_a_loss_on_blocks():
    """No block reaches the loss's scale at the answer, but many do at the start."""
    points, turns = normal(12, 3), scipy.linalg.expm(np.cross(normal(6, 1, 3), np.eye(3)))
    seen = points @ turns.mT + 0.01 * normal(6, 12, 3)
    options = {"manifold": jaxlm.Rotation(), "loss": "huber", "f_scale": 0.5, "loss_axis": -1}
    solve = lambda y: jaxlm.least_squares(lambda R: points @ R.T - y, jnp.eye(3), **options)
    left, _, right = np.linalg.svd(seen.mT @ points)
    yield x_of(jax.vmap(solve)(seen)), left @ right


@check
def sparse_band():
    exact, stencil = normal(300), lambda u, xp: 3 * u + u**3 - xp.roll(u, 1) - xp.roll(u, -1)
    fn = lambda u: stencil(u, jnp) - stencil(exact, np)
    yield x_of(jaxlm.root(fn, jnp.zeros(300), linear_solver=jaxlm.Sparse())), exact


@check
def dual_step():
    design, y = normal(10, 80), normal(10)
    sol = jaxlm.least_squares(lambda x: design @ x - y, jnp.zeros(80))
    yield jnp.matmul(design, x_of(sol), precision="highest"), y


@check
def derivatives():
    """(x - c)² + (x² + 1)² is least where 2x³ + 3x = c, so x = 1 at c = 5."""
    x = lambda c: jaxlm.least_squares(lambda x: jnp.array([x - c, x**2 + 1]), 0.0).x
    first, second = jax.jit(lambda c: jax.jvp(jax.grad(x), (c,), (1.0,)))(5.0)
    yield first, 1 / 9
    yield second, -12 / 729


@check
def implicit():
    yield jax.grad(lambda c: jaxlm.implicit(lambda x: x**3 - c, 2.0))(8.0), 1 / 12


@check
def nan_and_singular_members():
    def total(c, weight):
        fn = lambda x: jnp.array([x[0] + x[1] - c, weight * (x[0] - x[1])])
        sol = jaxlm.least_squares(fn, jnp.zeros(2))
        return sol.x[0], sol

    inputs = jnp.array([2, jnp.nan, 4, 6]), jnp.array([1.0, 1, 0, 2])
    slopes, sol = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(*inputs)
    np.testing.assert_array_equal(sol.status, [0, jaxlm.Status.NONFINITE, 0, 0])
    yield sol.x.sum(1), [2, 0, 4, 6]
    yield slopes, [0.5, 0, 0.5, 0.5]


@check
def curve_fit():
    y = curves()[5]
    fit = jaxlm.curve_fit(decay, T, y)
    params, covariance = scipy.optimize.curve_fit(
        numpy_decay, T, y, method="trf", jac="3-point", **TIGHT
    )
    yield x_of(fit.solution), params
    yield fit.covariance, covariance
    yield jaxlm.propagate(lambda p: p[0] + p[1], fit)[1], np.sqrt(covariance.sum())


@check
def covariance():
    design = normal(20, 4)
    yield jaxlm.covariance(lambda x: design @ x, jnp.ones(4)), np.linalg.inv(design.T @ design)


@check
def fit_each():
    data = curves()
    data[3] = np.nan
    fits, kept = jaxlm.fit_each(decay, T, data), np.arange(len(data)) != 3
    np.testing.assert_array_equal(fits.success, kept)
    yield fits.params[kept], [by_scipy(y) for y in data[kept]]


@check
def batched():
    """On a GPU, a chunk has more members than there are lanes."""
    copies = 20_000 if jax.default_backend() != "cpu" else 1000
    found = jaxlm.batched(fit_one, chunk_size=5 * copies)(np.tile(curves(), (copies, 1)))
    yield x_of(found), np.tile([by_scipy(y) for y in curves()], (copies, 1))


@check
def data_on_the_cpu():
    y, (cpu, *_) = curves()[5], jax.devices("cpu")
    fit = jaxlm.curve_fit(decay, T, jax.device_put(y, cpu))
    assert fit.params.devices() == {cpu}
    yield x_of(fit.solution), by_scipy(y)
