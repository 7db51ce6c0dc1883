"""Seeded attempts to break the guarantees. Set JAXLM_EXAMPLES for a longer campaign."""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxlm
from jaxlm import Status

from ..common import BOUNDED_METHODS, METHODS, SOLVERS, close, name_of, slow_unless

campaign = settings(
    max_examples=int(os.environ.get("JAXLM_EXAMPLES", 15)),
    derandomize=True,
    deadline=None,
    database=None,
)
SEEDS, MEMBERS = st.integers(0, 2**32 - 1), 12
RESCALED = [
    (e, s, d)
    for e in (jaxlm.least_squares, jaxlm.root)
    for s in SOLVERS
    for d in (np.float32, np.float64)
]


def bent(matrix, x):
    """Monotone, so that the systems below have one solution."""
    linear = matrix @ x
    return linear + jnp.tanh(linear) / 2


@functools.cache
def solver_in_units(entry, solver):
    def solve(matrix, y, units, size):
        fn = lambda x: size * (bent(matrix, x * units) - y)
        return entry(fn, 0.5 / units, linear_solver=solver)

    return jax.jit(jax.vmap(solve, (0, 0, None, None)))


@pytest.mark.parametrize(("entry", "solver", "dtype"), RESCALED, ids=name_of)
@campaign
@given(seed=SEEDS, rank=st.integers(1, 3))
def test_units_and_rank_do_not_matter(entry, solver, dtype, seed, rank):
    rng, reach = np.random.default_rng(seed), 12 if dtype == np.float32 else 100
    matrices = rng.normal(size=(MEMBERS, 8, 3)).astype(dtype) / 2
    matrices[..., rank:] = matrices[..., :1] * np.array([2, 0], dtype)[: 3 - rank]
    y = np.array(jax.vmap(bent)(matrices, rng.normal(size=(MEMBERS, 3)).astype(dtype)))
    y += (entry is jaxlm.least_squares) * rng.normal(0, 0.1, y.shape)
    *units, size = (10 ** rng.uniform(-reach, reach, 4)).astype(dtype)
    solve = solver_in_units(entry, solver)
    plain, scaled = (
        solve(matrices, y, np.ones(3, dtype), dtype(1)),
        solve(matrices, y, np.array(units), size),
    )
    assert plain.success.all() and scaled.success.all() and scaled.x.dtype == dtype
    close(scaled.residual / size, plain.residual, 10 * np.finfo(dtype).eps ** 0.5)


def tree_problem(x, matrix, y, wall):
    """An odd pytree, and a region where the function isn't finite."""
    flat = jnp.concatenate([x["pair"][0].ravel(), x["pair"][1][None], x["none"][0]])
    value = matrix @ flat + jnp.tanh(flat) - y + jnp.where(flat[0] > wall[0], wall[1], 0)
    return {"none": [value[:0]], "pair": (value[:2].reshape(2, 1), value[2])}


@functools.cache
def solver_on_trees(entry, method, solver):
    def solve(weight, matrix, y, wall):
        one = jnp.ones((), y.dtype)
        x0 = {"none": [y[:0]], "pair": (jnp.full((2, 1), one), one)}
        options = {"method": method, "linear_solver": solver, "max_steps": 200}
        return entry(lambda x: tree_problem(x, weight * matrix, y, wall), x0, **options)

    def total(weight, *batch):
        sol = jax.vmap(solve, (None, 0, 0, 0))(weight, *batch)
        return jnp.sum(sol.x["pair"][1]), sol

    return jax.jit(jax.grad(total, has_aux=True))


ENTRIES = [jaxlm.least_squares, jaxlm.root, jaxlm.complementarity, jaxlm.kkt]
MIXED = [
    (entry, method, SOLVERS[(i + j) % 3], (np.float64, np.float32)[(i + j) % 2])
    for i, entry in enumerate(ENTRIES)
    for j, method in enumerate(METHODS)
    if j in (0, i + 1) and (entry is not jaxlm.complementarity or method in BOUNDED_METHODS)
]


@pytest.mark.parametrize(("entry", "method", "solver", "dtype"), MIXED, ids=name_of)
@campaign
@given(seed=SEEDS, poison=st.sampled_from([np.nan, np.inf, -np.inf]))
def test_success_is_true_and_bad_members_stay_alone(entry, method, solver, dtype, seed, poison):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(MEMBERS, 3, 3))
    matrices, y = roots @ roots.mT + np.eye(3), rng.normal(0, 5, (MEMBERS, 3))
    walls = np.tile([np.inf, poison], (MEMBERS, 1))
    y[0, 1], walls[1:4, 0] = poison, 1.2  # One is bad from the start, and three may be midway.
    if entry is jaxlm.complementarity:
        y[0, 1], walls[:, 1] = np.nan, np.nan  # An infinite F on a bound is a valid solution.
    batch, order = [a.astype(dtype) for a in (matrices, y, walls)], rng.permutation(MEMBERS)
    solve = solver_on_trees(entry, method, solver)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        (slope, sol), (_, shuffled) = (
            solve(dtype(1), *(a[i] for a in batch)) for i in (slice(None), order)
        )

    x = np.column_stack([sol.x["pair"][0][..., 0], sol.x["pair"][1]])
    error = np.einsum("bij,bj->bi", matrices, x) + np.tanh(x) - y
    error = np.minimum(error, x) if entry is jaxlm.complementarity else error
    close(error[np.asarray(sol.success)], 0, 10 * np.finfo(dtype).eps ** 0.5)
    assert sol.status[0] == Status.NONFINITE and np.isfinite(x).all() and np.isfinite(slope)
    assert sol.success[4:].all() or method != jaxlm.LM()
    close(shuffled.x["pair"][1], sol.x["pair"][1][order], 1e-4)


@functools.cache
def solver_with(feature):
    """Each finds x from the point p, in units that are undone before x is returned."""

    def solve(p, units, size):
        start = jnp.ones_like(p)
        if feature == "constraints":  # the nearest point of a half-plane, in the plane x₀ = x₁
            eq, ineq = (
                lambda x: (x[0] - x[1]) * units / size,
                lambda x: (1 - x.sum() * units) * size,
            )
            sol = jaxlm.least_squares(
                lambda x: size * (x * units - p), start / units, eq=eq, ineq=ineq
            )
            return sol.x * units, sol.status
        if feature == "manifolds":
            sphere = jaxlm.Sphere()
            sol = jaxlm.least_squares(lambda x: size * (x - p), start * units, manifold=sphere)
            return sol.x, sol.status
        if feature == "blocks":  # Two equal points outvote a third.
            points = jnp.stack([p, p, p + jnp.arange(3, dtype=p.dtype) * 9])
            options = {"loss": "huber", "f_scale": size, "loss_axis": 1}
            sol = jaxlm.least_squares(
                lambda x: size * (x * units - points), start / units, **options
            )
        else:
            fn = lambda x: size * (x * units + jnp.roll(x * units, 1) / 2 - p)
            sol = jaxlm.root(fn, start / units, linear_solver=jaxlm.GMRES())
        return sol.x * units, sol.status

    return jax.jit(jax.vmap(solve, (0, None, None)))


def closed_form(feature, p):
    if feature == "constraints":
        p = np.column_stack([p[:, :2].mean(1), p[:, :2].mean(1), p[:, 2]])
        return p - np.maximum(p.sum(1, keepdims=True) - 1, 0) / 3
    if feature == "manifolds":
        return p / np.linalg.norm(p, axis=1, keepdims=True)
    if feature == "blocks":
        return p + np.arange(3) / 5**0.5 / 2
    return p @ np.linalg.inv(np.eye(3) + np.roll(np.eye(3), 1, 0) / 2).T


@pytest.mark.parametrize("dtype", [np.float32, slow_unless(False, np.float64)], ids=name_of)
@pytest.mark.parametrize("feature", ["constraints", "manifolds", "blocks", "GMRES"])
@campaign
@given(seed=SEEDS)
def test_units_and_a_bad_member_change_no_answer(feature, dtype, seed):
    rng, reach = np.random.default_rng(seed), 8 if dtype == np.float32 else 60
    points = rng.normal(size=(MEMBERS, 3))
    points *= np.geomspace(0.7, 1.4, MEMBERS)[:, None] / np.linalg.norm(points, axis=1)[:, None]
    points[bad := rng.integers(MEMBERS), 1] = np.nan
    units, size = (10 ** rng.uniform(-reach, reach, 2)).astype(dtype)
    x, status = solver_with(feature)(points.astype(dtype), units, size)
    is_bad = np.arange(MEMBERS) == bad
    assert x.dtype == dtype and np.array_equal(status, is_bad * Status.NONFINITE)
    close(x[~is_bad], closed_form(feature, points)[~is_bad], 10 * np.finfo(dtype).eps ** 0.5)


@pytest.mark.slow
def test_no_tracer_leaks():
    solve = lambda c: jaxlm.root(lambda x: x**2 - c, 1.0).x
    with jax.checking_leaks():
        assert jax.eval_shape(jax.vmap(jax.grad(solve)), jnp.ones(2)).shape == (2,)


@pytest.mark.slow
def test_nothing_is_promoted_implicitly():
    def everything(c):
        x0, times = jnp.ones(2, c.dtype), np.arange(4, dtype=np.float32)
        fit = jaxlm.curve_fit(
            lambda t, a: a * t + 1, times, c * times + 1, estimator="poisson", bounds=(0, 9)
        )
        kkt = jaxlm.kkt(lambda x: x - 9, x0, ineq=lambda x: c - x)
        robust = jaxlm.least_squares(lambda x: x - c, x0, loss="cauchy", f_scale=c, history=True)
        return fit.params[0] + 0 * fit.stderr[0] + kkt.x[0] + robust.x[0]

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        slopes = jax.jit(jax.vmap(jax.grad(everything)))(jnp.array([2, 3], jnp.float32))
    close(slopes, 3, 1e-5)
