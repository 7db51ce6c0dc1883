import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm

from ..common import NOISY, SOLVERS, U, close, decay, differences, name_of
from .test_contract import cubic, tugged

ENTRIES = [jaxlm.root, jaxlm.least_squares]
DENSE_AND_FREE = pytest.mark.parametrize("solver", [None, jaxlm.CG()], ids=name_of)


def both_modes(function, x, expected, tol=1e-7):
    for found in jax.jit(lambda x: (jax.jacfwd(function)(x), jax.jacrev(function)(x)))(x):
        close(found, expected, tol)


@pytest.mark.parametrize("solver", SOLVERS, ids=name_of)
def test_an_active_bound(solver):
    def solve(inputs):
        fn, bounds = (lambda p: p[0] * U + p[1] - 2 * U - inputs[0]), ([-np.inf, inputs[1]], np.inf)
        return jaxlm.least_squares(fn, jnp.zeros(2), bounds=bounds, linear_solver=solver).x

    both_modes(solve, jnp.array([0.0, 3.0]), [[1 / 3, -1 / 3], [0, 1]])


def test_a_projection_inside_outside_and_on_the_edge():
    solve = lambda p: jaxlm.kkt(lambda x: x - p, jnp.zeros(2), ineq=lambda x: 2 - x.sum())
    slopes = jax.jit(jax.vmap(jax.jacrev(lambda p: (solve(p).x, solve(p).ineq_multipliers))))
    (inside, outside, edge), multipliers = slopes(jnp.array([[0.0, 0], [2, 2], [1, 1]]))
    close([inside, outside], [np.eye(2), np.eye(2) - 0.5])
    close(multipliers[:2], [[0, 0], [0.5, 0.5]])
    assert np.allclose(edge, inside) or np.allclose(edge, outside)


@pytest.mark.parametrize("entry", ENTRIES, ids=name_of)
@DENSE_AND_FREE
def test_a_singular_system_gets_the_minimum_norm_derivative(entry, solver):
    def solve(theta):
        fn = lambda x: jnp.array([1.0, 2.0]) * (x[0] + 3 * x[1] - theta)
        return entry(fn, jnp.zeros(2), linear_solver=solver).x

    both_modes(solve, 1.0, [0.1, 0.3])


@pytest.mark.parametrize("dtype", [np.float32, np.float64], ids=name_of)
def test_the_minimum_norm_gradient_by_cg_does_not_depend_on_lucky_rounding(dtype):
    def solve(theta, row, column):
        fn = lambda x: jnp.stack([row, row * row]) * (x[0] + column * x[1] - theta)
        return jaxlm.root(fn, np.zeros(2, dtype), linear_solver=jaxlm.CG()).x

    theta, row, column = np.random.default_rng(0).uniform(0.5, 4, (3, 200)).astype(dtype)
    expected = np.c_[np.ones(200), column] / (1 + column[:, None] ** 2)
    close(jax.vmap(jax.jacrev(solve))(theta, row, column), expected, np.finfo(dtype).eps ** 0.5)


@pytest.mark.parametrize("entry", ENTRIES, ids=name_of)
def test_an_underdetermined_solution_moves_along_the_normal(entry):
    solve = lambda theta: entry(lambda x: x @ x - theta, jnp.array([1.0, 2, 3])).x
    both_modes(solve, 4.0, solve(4.0) / 8)


def test_a_curved_set_of_minima_with_a_residual():
    solve = lambda y: (
        jaxlm.least_squares(lambda p: decay((p[0] * p[1], p[2]), y), jnp.array([1.0, 3, 1])).x
    )
    plain = jax.jacrev(lambda y: jaxlm.least_squares(decay, jnp.ones(2), (y,)).x)(NOISY)
    a, b, _ = solve(NOISY)
    both_modes(solve, NOISY, [*np.outer([b, a], plain[0]) / (a * a + b * b), plain[1]], 1e-5)


def test_a_singular_jacobian_with_a_regular_hessian():
    def solve(theta):
        return jaxlm.least_squares(
            lambda x: jnp.array([(x[0] - theta) ** 2 + 1, x[1] - x[0]]), jnp.zeros(2)
        ).x

    both_modes(solve, 2.0, [1, 1], 1e-6)


@pytest.mark.parametrize("entry", ENTRIES, ids=name_of)
def test_units_cost_no_digits(entry):
    solve = lambda theta: entry(lambda x: jnp.array([1, 1e-4]) * (x - theta), jnp.zeros(2)).x
    both_modes(solve, jnp.ones(2), np.eye(2), 1e-12)
    tiny = lambda c: entry(lambda x: 1e-25 * (x**2 - c), np.float32(1)).x
    both_modes(tiny, np.float32(4), 0.25, 1e-5)


@pytest.mark.parametrize("entry", ENTRIES, ids=name_of)
@DENSE_AND_FREE
def test_accuracy_follows_the_condition_number_not_its_square(entry, solver):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(rows, 3)))[0] for rows in (8, 3))
    matrices = np.array([left * np.geomspace(1, 1 / c, 3) @ right for c in (10, 1e4, 1e6)])

    def solve(matrix, theta):
        return entry(lambda x: matrix @ x - matrix @ theta, jnp.zeros(3), linear_solver=solver).x

    both_modes(
        lambda theta: jax.vmap(solve, (0, None))(matrices, theta), jnp.ones(3), [np.eye(3)] * 3
    )


def test_a_failed_member_contributes_exactly_zero():
    thetas = jnp.array([4.0, jnp.nan, 9.0])
    solve = lambda weight, theta: jaxlm.root(lambda x: x**2 - weight * theta, 1.0)
    batch = lambda weight, thetas=thetas: jax.vmap(solve, (None, 0))(weight, thetas)
    close(batch(1.0).x, [2, 1, 3])
    both_modes(lambda thetas: batch(1.0, thetas).x, thetas, np.diag([1 / 4, 0, 1 / 6]))
    total = jax.jit(
        lambda weight: jnp.sum(batch(weight).x + batch(weight).cost + batch(weight).residual)
    )
    both_modes(total, 1.0, 2.5)
    close(jax.grad(jax.grad(total))(1.0), -1.25)


def test_a_singular_member_leaves_its_neighbours_alone():
    def first(theta, w):
        return jaxlm.root(
            lambda x: jnp.array([x.sum() - theta, w * (x[0] - x[1])]), jnp.zeros(2)
        ).x[0]

    close(jax.vmap(jax.grad(first), (None, 0))(1.0, jnp.array([1.0, 0, 2])), 0.5)


def test_the_start_has_no_influence():
    assert jax.grad(lambda x0: jaxlm.root(cubic, x0, (5.0,)).x)(3.0) == 0


def test_cost_residual_and_aux_are_differentiable():
    def outputs(theta):
        fn = lambda x: (tugged(x, theta), {"product": x * theta, "label": 3})
        sol = jaxlm.least_squares(fn, 3.0, has_aux=True, history=True)
        return jnp.array([sol.cost, *sol.residual, sol.aux["product"]])

    both_modes(outputs, 5.0, [4, -8 / 9, 2 / 9, 14 / 9], 1e-6)


def test_complex_unknowns():
    solve = lambda c: jaxlm.root(lambda z: z**2 - c, 1 + 1j).x
    close(jax.jvp(solve, (-3 + 4j,), (1 + 0j,))[1], 0.5 / (1 + 2j))
    close(jax.grad(solve, holomorphic=True)(-3 + 4j), 0.5 / (1 + 2j))


def test_huber():
    def solve(inputs):
        return jaxlm.least_squares(
            lambda m: m - inputs[:5], 50.0, loss="huber", f_scale=inputs[5]
        ).x

    inputs = jnp.array([0, 1, 2, 3, 100, 2.5])
    close(solve(inputs), 2.125)
    both_modes(solve, inputs, [0.25, 0.25, 0.25, 0.25, 0, 0.25])


def test_a_larger_problem_agrees_with_finite_differences():
    matrix = np.random.default_rng(0).normal(size=(60, 20)) / 8
    solve = lambda shift: (
        jaxlm.least_squares(
            lambda x: jnp.tanh(matrix @ x) - shift * jnp.cos(np.arange(60)), jnp.zeros(20)
        ).x
    )
    batch = jax.jit(lambda shift: jax.vmap(solve)(shift * jnp.array([0.2, 0.3])))
    both_modes(batch, 1.0, differences(batch, 1.0, 1e-2), 1e-5)


def test_scan_cond_and_checkpoint():
    def step(y, _, rate):
        backward_euler = lambda: jaxlm.root(lambda z: z - y + 0.1 * rate * z, y).x
        return jax.lax.cond(y > 0, backward_euler, lambda: y), None

    def final(rate):
        return jax.lax.scan(jax.checkpoint(lambda y, _: step(y, _, rate)), 1.0, length=5)[0]

    rates = jnp.array([1.0, 2.0])
    both_modes(jax.vmap(final), rates, np.diag(-0.5 * (1 + 0.1 * rates) ** -6))


@pytest.mark.slow
def test_a_solve_inside_a_residual():
    inner = lambda theta: jaxlm.root(cubic, 2.0, (theta,)).x
    outer = lambda target: (
        jaxlm.least_squares(lambda t: jnp.array([inner(t) - target, inner(t) - 1]), 3.0).x
    )
    # inner(t) = (target + 1)/2, so t = 2x³ + 3x there.
    both_modes(jax.vmap(outer), jnp.array([1.0, 3.0]), np.diag([4.5, 13.5]))
