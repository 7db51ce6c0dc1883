"""A root is a success, and nothing else is: at the ends of the range, and in any units."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxlm

from ..common import close, name_of, solved

PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64], ids=name_of)
# Each takes the module to compute with, and returns the two sides of its equation.
SCALAR = {
    "steep": lambda x, xp: (xp.exp(x), 2),
    "slow": lambda x, xp: (100 * xp.exp(-0.03 * x), 100),
    "no root": lambda x, xp: (xp.exp(-x * x), 0),
    "no root far away": lambda x, xp: (1 / (1 + xp.exp(x)), 0),
    "tiny": lambda x, xp: (x, 1e-25),
}


def holds(sides, tol):
    return all(abs(a - b) <= tol * (abs(a) + abs(b)) for a, b in sides)


@PRECISIONS
@pytest.mark.parametrize("name", SCALAR)
def test_every_success_of_a_sweep_holds_in_higher_precision(name, dtype):
    sides, rng = SCALAR[name], np.random.default_rng(0)
    starts = rng.uniform(-8, 8, 3000) if name != "slow" else rng.uniform(-100, 200, 3000)
    sol = jax.vmap(lambda x0: jaxlm.root(lambda x: jnp.subtract(*sides(x, jnp)), x0))(
        starts.astype(dtype)
    )
    found = np.unique(np.asarray(sol.x, float)[np.asarray(sol.success)])
    assert holds((sides(mpmath.mpf(x), mpmath) for x in found), 1e3 * np.finfo(dtype).eps)
    assert sol.success.all() or name.startswith("no root")


def test_a_residual_near_the_largest_float_is_not_zero():
    sol = jaxlm.root(lambda x: x - np.float32(2e38), np.float32(0))
    assert not sol.success or np.isclose(sol.x, 2e38, 1e-5)


def test_a_root_on_the_edge_of_a_flat_region_is_one():
    sol = jaxlm.root(lambda x: jnp.maximum(jnp.sqrt(x) - 2, 0), 9.0)
    assert sol.success and sol.x <= 4 + 1e-12


def strong_acid(c):
    h, oh = c
    return [(h * oh, 1e-14), (h, oh + 1e-3)]


def ammonia(c):
    h, oh, base, ion = c
    return [(h * oh, 1e-14), (ion * oh, 1.77e-5 * base), (base + ion, 0.1), (h + ion, oh)]


def acetate(c):
    acid, ion, h, oh, na = c
    masses = [(acid + ion, 0.2), (h + na, oh + ion), (na, 0.1)]
    return [*masses, (h * ion, 1.8e-5 * acid), (h * oh, 1e-14)]


EQUILIBRIA = {
    strong_acid: ([1e-3, 1e-7], [1e-3, 1e-11]),
    ammonia: ([1e-7, 1e-7, 0.1, 0], [7.566627e-12, 1.321593e-3, 9.867841e-2, 1.321593e-3]),
    acetate: (
        [0.1, 0.1, 1e-7, 1e-7, 0.1],
        [0.09998201, 0.10001799, 1.799352e-5, 5.557555e-10, 0.1],
    ),
}


@PRECISIONS
@pytest.mark.parametrize("system", EQUILIBRIA, ids=name_of)
def test_equilibria_hold_in_every_row_whatever_its_scale(system, dtype):
    (start, root), rng, count = EQUILIBRIA[system], np.random.default_rng(1), 300
    reach = 30 if dtype == np.float64 else 8
    starts = np.vstack([start, start, 10 ** rng.uniform(-8, 0, (count - 2, len(root)))])
    scales = 10 ** rng.uniform(-reach, reach, starts.shape)
    scales[0] = 1
    fn = lambda c, scales: scales * jnp.array([a - b for a, b in system(c)])
    sol = jax.vmap(lambda x0, scales: jaxlm.root(fn, x0, (scales,)))(
        starts.astype(dtype), scales.astype(dtype)
    )
    close(sol.x[:2] / np.array(root), 1, 1e-4)
    assert sol.success[:2].all() and sol.success.mean() > 0.8
    for x in np.asarray(sol.x, float)[np.asarray(sol.success)]:
        # Roots with negative concentrations cancel, so a side is held against all the terms.
        sides, sizes = system(list(map(mpmath.mpf, x))), system(np.abs(x))
        for (a, b), terms in zip(sides, sizes, strict=True):
            assert abs(a - b) <= 8 * np.finfo(dtype).eps ** 0.75 * sum(terms), x


SCALES = np.array([[1, 1, 1], [1e30, 1, 1], [1, 1e-30, 1], [1e-30, 1e30, 1e-30]])


@pytest.mark.parametrize("start", [(0.0, 0, 0), (0.5, 2.5, 1)])
def test_the_scale_of_a_row_changes_nothing(start):
    def fn(x, scales):
        return scales * jnp.array(
            [x[0] + x[1] ** 3 - 9, x[0] * x[1] - x[2], jnp.exp(x[2]) - x[1] - 5]
        )

    sol = jax.vmap(lambda scales: jaxlm.root(fn, jnp.array(start), (scales,)))(SCALES)
    solved(sol, np.broadcast_to(sol.x[0], (4, 3)), 1e-12)
    assert np.ptp(sol.steps) <= 1
    close(fn(sol.x[0], 1), 0, 1e-13)


@pytest.mark.parametrize("solver", [None, jaxlm.CG()], ids=name_of)
def test_the_scale_of_a_row_leaves_a_complementarity_problem_alone(solver):
    matrix = np.array([[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]])
    fn = lambda x, scales: scales * (matrix @ x + x**3 - np.array([3, -1, 30]))
    solve = lambda scales: jaxlm.complementarity(
        fn, jnp.ones(3) / 2, (scales,), linear_solver=solver
    )
    last = np.roots([1, 0, 3, -30]).real.max()
    solved(jax.vmap(solve)(SCALES), np.tile([1, 0, last], (4, 1)))


def test_the_scale_of_a_constraint_changes_only_its_multiplier():
    def solve(scales):
        return jaxlm.kkt(
            lambda x: scales[0] * (x - 2),
            jnp.zeros(3),
            eq=lambda x: scales[1] * (x[2] - 0.5),
            ineq=lambda x: scales[2] * (2 - x[0] ** 2 - x[1] ** 2),
        )

    sol = jax.vmap(solve)(SCALES)
    solved(sol, np.tile([1, 1, 0.5], (4, 1)))
    close(sol.ineq_multipliers * SCALES[:, 2] / SCALES[:, 0], 0.5)


def test_results_and_tolerances_stay_in_the_users_units():
    fn = lambda x: jnp.array([1e6 * (x[0] ** 2 - 4), 1e-3 * (x[0] * x[1] - 6)])
    x0 = jnp.ones(2)
    sol = jaxlm.root(fn, x0, max_steps=2, history=True)
    gradient = jax.grad(lambda x: fn(x) @ fn(x) / 2)
    close(sol.cost / (sol.residual @ sol.residual), 0.5)
    close(sol.history.cost[0] / (fn(x0) @ fn(x0)), 0.5)
    close(sol.optimality / np.linalg.norm(gradient(sol.x)), 1)
    assert 1e-9 < np.linalg.norm(jaxlm.root(fn, x0, atol=1e3).residual) <= 1e3


def test_a_tail_of_tiny_starts_does_not_set_the_weights():
    grid = np.linspace(-10, 10, 41)
    bump = np.exp(-(grid**2))
    fn = lambda u: 2 * u - jnp.pad(u[1:], (0, 1)) - jnp.pad(u[:-1], (1, 0)) + u**3 / 100 - bump
    for start in (bump, 0 * bump):
        sol = jaxlm.root(fn, start)
        assert sol.success and sol.steps < 16
