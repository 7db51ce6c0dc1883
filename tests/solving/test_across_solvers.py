"""The linear solver changes the cost of a solve, but not its status, solution or derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm

from ..common import SOLVERS, close, name_of, slow_unless

EVERY_SOLVER = [*SOLVERS, jaxlm.Sparse()]
each_solver = pytest.mark.parametrize("solver", EVERY_SOLVER, ids=name_of)
GRID = np.arange(1, 501) / 501
PARABOLA = GRID * (1 - GRID) / 2  # solves the discrete -u'' = 1 exactly


def poisson(u, load):
    v = jnp.pad(u, 1)
    return 2 * u - v[2:] - v[:-2] - load / (len(u) + 1) ** 2


def matrices(rows, conditions, nullities, seed=0):
    """One of six columns for each condition number and each dimension of the null space."""
    rng = np.random.default_rng(seed)
    for condition in conditions:
        for nullity in nullities:
            left, right = (np.linalg.qr(rng.normal(size=(size, 6)))[0] for size in (rows, 6))
            values = np.r_[np.geomspace(1, 1 / condition, 6 - nullity), np.zeros(nullity)]
            yield (left * values) @ right.T


@pytest.mark.parametrize(
    "solver, dtype, rows",
    [
        slow_unless((dtype == "float32") == (rows == 6), solver, dtype, rows)
        for solver in EVERY_SOLVER
        for dtype in ("float32", "float64")
        for rows in (6, 9)
    ],
    ids=lambda value: name_of(value) if value in EVERY_SOLVER else None,
)
def test_ill_conditioned_and_singular_systems_follow_the_pseudo_inverse(solver, dtype, rows):
    eps, rng = np.finfo(dtype).eps, np.random.default_rng(1)
    a = np.array([*matrices(rows, [3, eps**-0.2, eps**-0.35], [0, 1, 2])])
    truth, weights = rng.normal(size=(2, len(a), 6))
    entry = jaxlm.root if rows == 6 else jaxlm.least_squares

    def loss(c, a, weights):
        sol = entry(lambda x: a @ x - c, jnp.zeros(6, dtype), linear_solver=solver)
        return weights @ sol.x, sol

    c = np.einsum("bij,bj->bi", a, truth)
    inputs = (array.astype(dtype) for array in (c, a, weights))
    slopes, sol = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(*inputs)
    assert sol.success.all(), sol
    close(np.einsum("bij,bj->bi", a, sol.x), c, eps**0.7)
    close(sol.x[::3], truth[::3], eps**0.4)
    for matrix, own, found in zip(a, weights, slopes, strict=True):
        # Only a change within the range of the matrix leaves the equations with a root.
        inverse = np.linalg.pinv(matrix, 1e-12)
        error = found @ matrix @ inverse - own @ inverse
        assert np.linalg.norm(error) < eps**0.3 * np.linalg.norm(own @ inverse)


@each_solver
def test_a_plateau_is_no_success_and_a_peak_in_reach_is_found(solver):
    x = np.linspace(90, 110, 21)
    bell = lambda p: p[0] * jnp.exp(-((x - p[1]) ** 2) / (2 * p[2] ** 2)) + p[3]
    truth = np.array([5, 100, 3, 0.5])
    starts = np.array([[1, 1, 1, 1], [1, 300, 1, 0], [4, 99, 2, 0], [1, 103, 5, 1]], float)
    fit = lambda p0: jaxlm.least_squares(lambda p: bell(p) - bell(truth), p0, linear_solver=solver)
    sol = jax.vmap(fit)(starts)
    np.testing.assert_array_equal(sol.status[:2], jaxlm.Status.STALLED)
    assert sol.success[2:].all()
    close(abs(sol.x[2:]), np.tile(truth, (2, 1)))


@pytest.mark.parametrize("solver", EVERY_SOLVER[2:], ids=name_of)
def test_a_robust_fit_takes_about_as_many_steps(solver):
    t, rng = np.linspace(0, 5, 100), np.random.default_rng(0)
    y = 2 * np.exp(-0.7 * t) + rng.normal(0, 0.05, (12, 100))
    y += rng.normal(0, 2, y.shape) * (rng.random(y.shape) < 0.1)

    def fits(solver):
        misfit = lambda p, y: p[0] * jnp.exp(-p[1] * t) - y
        options = dict(loss="huber", f_scale=0.05, linear_solver=solver)
        return jax.vmap(lambda y: jaxlm.least_squares(misfit, jnp.ones(2), (y,), **options))(y)

    dense, found = fits(None), fits(solver)
    assert found.success.all() and found.steps.mean() < 1.3 * dense.steps.mean()
    close(found.x, dense.x, 1e-6)


def test_the_gradient_with_an_exact_preconditioner_keeps_the_smooth_part():
    green = 501 * np.minimum.outer(GRID, GRID) * (1 - np.maximum.outer(GRID, GRID))
    green = green.astype("float32")
    cg = jaxlm.CG(preconditioner=lambda v: green @ (green @ v))
    mean = lambda load: jaxlm.root(
        poisson, jnp.zeros(500, "float32"), (load,), linear_solver=cg
    ).x.mean()
    value, slope = jax.jit(jax.value_and_grad(mean))(np.float32(10))
    np.testing.assert_allclose([value / 10, slope], PARABOLA.mean(), rtol=1e-2)


@pytest.mark.slow
def test_where_cg_runs_out_of_iterations_nothing_is_silently_wrong():
    """The normal equations have a condition number of 10¹⁰, in float32."""

    def mean(load, start):
        sol = jaxlm.root(poisson, start, (load,), linear_solver=jaxlm.CG(), max_steps=250)
        return sol.x.mean() / PARABOLA.mean(), sol.success

    both = jax.jit(jax.value_and_grad(mean, has_aux=True))
    for start in (0 * PARABOLA, 10 * PARABOLA):
        (value, success), slope = both(np.float32(10), start.astype("float32"))
        assert success == (abs(value - 10) < 0.2)
        assert not success or np.isnan(slope) or abs(slope - 1) < 0.02
