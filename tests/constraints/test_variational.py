import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxlm
from benchmarks.gallery import MODELS
from jaxlm._problems.fischer_burmeister import fischer_burmeister

from ..common import close, solved
from ..problems import mcp


def project(p, ineq=lambda x: 2 - x.sum(), **options):
    return jaxlm.kkt(lambda x: x - p, jnp.array([2.0, 0.0]), ineq=ineq, **options)


def test_a_start_at_the_corner_of_phi():
    sol = project(2.0, multipliers0=(None, 0.0))
    solved(sol, [1, 1])
    close(sol.ineq_multipliers, 1)
    assert sol.eq_multipliers is None and sol.optimality < 1e-12


def test_infinite_limits_and_empty_blocks():
    sol = project(2.0, lambda x: jnp.array([2, jnp.inf]) - x.sum())
    solved(sol, [1, 1])
    close(sol.ineq_multipliers, [1, 0])
    solved(project(2.0, None), [2, 2])
    solved(project(2.0, lambda x: x[:0], eq=lambda x: {}), [2, 2])


def test_multipliers_are_pytrees_that_warm_start():
    constraints = {"eq": lambda x: {"gap": x[0] - x[1] - 0.5}, "ineq": lambda x: [2 - x @ x, x]}
    cold = jaxlm.kkt(lambda x: x - 2, jnp.ones(2), **constraints)
    (gap,), (ball, signs) = cold.eq_multipliers.values(), cold.ineq_multipliers
    close(cold.x - 2 + gap * np.array([1, -1]) + 2 * ball * cold.x - signs, 0)
    warm = jaxlm.kkt(
        lambda x: x - 2,
        cold.x,
        multipliers0=(cold.eq_multipliers, cold.ineq_multipliers),
        **constraints,
    )
    assert cold.success and warm.success and warm.steps <= 2 < cold.steps and ball > 0


@pytest.mark.parametrize(
    ("a", "b"), [(1e-20, 1.0), (1e200, 3e200), (-1e-200, 1e-190), (-3.0, -4.0), (2.0, -1.0)]
)
def test_phi_keeps_every_digit(a, b):
    with decimal.localcontext(prec=80):
        x, y = decimal.Decimal(a), decimal.Decimal(b)
        expected = float((x * x + y * y).sqrt() - x - y)
    np.testing.assert_allclose(fischer_burmeister(jnp.array(a), jnp.array(b)), expected, rtol=1e-14)


def test_the_slopes_of_phi_at_its_corner_are_a_generalised_gradient():
    slopes = np.array(jax.grad(fischer_burmeister, (0, 1))(0.0, 0.0))
    assert np.linalg.norm(slopes + 1) <= 1 + 1e-15 and np.all(slopes < 0)


def test_any_mix_of_bounds():
    lower, upper = np.array([0, -np.inf, -np.inf, 1, 2]), np.array([np.inf, 1, np.inf, 3, 2])
    targets = np.random.default_rng(0).uniform(-5, 5, (50, 5))
    sol = jax.vmap(
        lambda t: jaxlm.complementarity(lambda x: x - t, jnp.zeros(5), bounds=(lower, upper))
    )(targets)
    solved(sol, np.clip(targets, lower, upper))


@pytest.mark.slow
@pytest.mark.parametrize("name", mcp.PROBLEMS)
def test_mcplib(name):
    problem = mcp.PROBLEMS[name]()
    for start in problem.starts:
        sol = jaxlm.complementarity(problem.fn, np.array(start, float), bounds=problem.bounds)
        assert sol.success and problem.natural_residual(sol.x) < 1e-6, (start, sol)


def test_firms_that_are_priced_out_where_the_slope_is_infinite():
    costs = np.array([60.0, 40, 6, 4, 2])
    sol = jaxlm.complementarity(mcp.cournot, jnp.full(5, 10.0), (costs,))
    assert sol.success and sol.optimality < 1e-9 and sol.x[0] < 1e-9


def test_convex_qps_agree_with_slsqp_in_any_units():
    rng = np.random.default_rng(1)
    roots, linear = rng.normal(size=(40, 5, 5)), 3 * rng.normal(size=(40, 5))
    hessians = roots @ roots.mT + 0.1 * np.eye(5)
    rows, limits = rng.normal(size=(40, 7, 5)), rng.uniform(0.1, 1, (40, 6))

    def solve(hessian, linear, rows, limits, weight, size):
        return jaxlm.kkt(
            lambda x: weight * (hessian @ x + linear),
            jnp.zeros(5),
            eq=lambda x: size * rows[0] @ x,
            ineq=lambda x: size * (limits - rows[1:] @ x),
            bounds=(-1, 1),
        )

    def slsqp(hessian, linear, rows, limits):
        constraints = [
            scipy.optimize.LinearConstraint(rows[0], 0, 0),
            scipy.optimize.LinearConstraint(rows[1:], ub=limits),
        ]
        objective = lambda x: (x @ hessian @ x / 2 + linear @ x, hessian @ x + linear)
        options = {"jac": True, "bounds": [(-1, 1)] * 5, "constraints": constraints, "tol": 1e-14}
        return scipy.optimize.minimize(objective, np.zeros(5), method="SLSQP", **options).x

    expected = list(map(slsqp, hessians, linear, rows, limits))
    solve_all = jax.jit(jax.vmap(solve, (0, 0, 0, 0, None, None)))
    for units in [(1.0, 1.0), (1e6, 1.0), (1e-6, 1.0), (1.0, 1e6), (1.0, 1e-6)]:
        sol = solve_all(hessians, linear, rows, limits, *units)
        solved(sol, expected, 1e-5)
        assert np.all(sol.ineq_multipliers >= 0)


def test_an_infeasible_problem_fails():
    assert not project(0.0, lambda x: jnp.array([x[0] - 1, -x[0]])).success
    assert not jaxlm.complementarity(lambda x: -1 - x, 1.0).success
    assert not jaxlm.complementarity(lambda x: 0 * x - 1, 1.0).success


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fn": lambda x: x @ x}, "jax.grad"),
        ({"multipliers0": (1.0, None)}, "no `eq`"),
        ({"multipliers0": (None, np.ones(3))}, "shaped like"),
        ({"method": jaxlm.TwoStepLM()}, "TwoStepLM"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        jaxlm.kkt(**{"fn": jnp.sin, "x0": jnp.ones(2), "ineq": jnp.sum, **options})


def test_a_market_that_converges_quickly_pays_for_no_corrections():
    sol = jaxlm.complementarity(mcp.cournot, np.full(5, 10.0))
    assert sol.success and sol.nfev == sol.steps + 1


@pytest.mark.slow
def test_steps_at_rounding_level_do_not_land_on_bounds_for_ever():
    model = MODELS["portfolio"](np.random.default_rng(0), 4096)
    assert model.solver(jaxlm)(model.x0, model.data).success.all()


def test_a_contact_problem_is_solved_where_corners_carry_no_force():
    """Stewart and Trinkle's LCP for a cube on four corners, with four directions of friction."""
    corners = [[a, b, -0.1] for a in (-0.1, 0.1) for b in (-0.1, 0.1)]
    sideways = [[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]]
    pairs = [(p, [0, 0, 1]) for p in corners] + [(p, d) for p in corners for d in sideways]
    rows = np.array([np.r_[d, np.cross(p, d)] for p, d in pairs])
    sums, zeros = np.kron(np.eye(4), np.ones((4, 1))), np.zeros((4, 4))
    mobility = rows @ np.diag([1.0, 1, 1, 150, 150, 150]) @ rows.T
    m = np.block([[mobility, np.r_[zeros, sums]], [0.8 * np.eye(4), -sums.T, zeros]])
    velocities = np.random.default_rng(0).normal(size=(64, 6)) * [1, 1, 0.1, 1, 1, 3]
    q = np.pad((velocities - [0, 0, 0.0981, 0, 0, 0]) @ rows.T, ((0, 0), (0, 4)))
    sol = jax.vmap(lambda q: jaxlm.complementarity(lambda z: m @ z + q, jnp.zeros(24)))(q)
    assert sol.success.all()
    close(np.minimum(sol.x, sol.x @ m.T + q), 0, 1e-10)
