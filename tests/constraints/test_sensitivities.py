"""Derivatives through constrained solves, and the errors of constrained fits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxlm

from ..common import close, differences, slow_unless
from ..problems.constrained import quadratic_programs, solve_quadratic, swing


def nearest_in_ball(p, **options):
    """x, the cost and the multiplier, for the point p[:2] and the radius p[2]."""
    ineq = lambda x: p[2] * jnp.abs(p[2]) - x @ x
    sol = jaxlm.least_squares(lambda x: x - p[:2], jnp.zeros(2, p.dtype), ineq=ineq, **options)
    return jnp.append(sol.x, jnp.array([sol.cost, sol.ineq_multipliers]))


def projected(p):
    excess = jnp.maximum(jnp.linalg.norm(p[:2]) / p[2], 1)
    return jnp.append(p[:2] / excess, jnp.array([(p[2] * (excess - 1)) ** 2, excess - 1]) / 2)


@pytest.mark.parametrize(
    "derivative, dtype, solver",
    [
        (jax.jacrev, "float32", None),
        slow_unless(False, jax.jacfwd, "float64", None),
        slow_unless(False, jax.hessian, "float64", None),
        slow_unless(False, jax.jacrev, "float64", jaxlm.Sparse()),
    ],
)
def test_derivatives_are_those_of_the_projection_and_zero_for_a_failure(derivative, dtype, solver):
    members = np.array([[3, 4, 2], [0.3, 0.4, 2], [3, 4, -1], [np.nan, 1, 1]], dtype)
    found = jax.vmap(derivative(lambda p: nearest_in_ball(p, linear_solver=solver)))(members)
    close(found[:2], jax.vmap(derivative(projected))(members[:2]), 100 * np.finfo(dtype).eps)
    assert found.dtype == dtype and not np.any(found[2:])


@pytest.mark.slow
def test_an_ill_conditioned_program_has_the_derivative_of_its_active_set(backend):
    Q, q, A, b, G, h = (part[0] for part in quadratic_programs(1, 1e8, size=8, inequalities=6))
    solve = lambda q: solve_quadratic(Q, q, A, b, G, h)
    Z = scipy.linalg.null_space(np.concatenate([A, G[solve(q).ineq_multipliers > 0]]))
    expected = -Z @ np.linalg.solve(Z.T @ Q @ Z, Z.T)
    assert Z.size
    close(jax.jacrev(lambda q: solve(q).x)(q), expected, 1e-9 * np.abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_what_is_not_unique_has_the_derivative_of_least_norm(derivative):
    def solve(p):
        """Only x₀ + 2·x₁ is determined, and only y₀ + 3·y₁. The last unknown is on its bound."""
        cost = lambda x: (x[0] + 2 * x[1] - p[0]) ** 2 + x[2] ** 2 / 2 + x[3]
        eq = lambda x: jnp.array([1, 3]) * (x[2] - p[1])
        lower = jnp.append(jnp.full(3, -jnp.inf), p[2])
        sol = jaxlm.minimize(cost, jnp.ones(4), eq=eq, bounds=(lower, None))
        return jnp.append(sol.x, sol.eq_multipliers)

    expected = [[0.2, 0.4, 0, 0, 0, 0], [0, 0, 1, 0, -0.1, -0.3], [0, 0, 0, 1, 0, 0]]
    close(derivative(solve)(jnp.array([1.0, 2, 3])).T, expected, 1e-9)


@pytest.mark.slow
def test_neither_a_small_slack_nor_units_spoil_the_derivative_of_a_projection():
    def on_simplex(point, units):
        eq = lambda x: jnp.array([1e-3, 1e2], x.dtype) * (jnp.sum(x / units) - 1)
        cost = lambda x: jnp.sum((x / units - point) ** 2)
        return jaxlm.minimize(cost, 0 * point, eq=eq, ineq=lambda x: x).x / units

    points = np.float32([[0.7 - slack, 0.3, slack, -1] for slack in (0.1, 1e-3, 1e-5)])
    units = 10 ** np.random.default_rng(0).uniform(-3, 3, (3, 4)).astype("f4")
    expected = np.pad(np.eye(3) - 1 / 3, (0, 1))
    close(jax.vmap(jax.jacrev(on_simplex))(points, units), [expected] * 3, 1e-5)


@pytest.mark.slow
def test_the_gradient_of_a_long_plan_matches_differences():
    effort = jax.jit(lambda s: jnp.sum(swing(s, 300, linear_solver=jaxlm.Sparse()).x[:, 2] ** 2))
    start = np.array([2.0, 0.1])
    close(jax.grad(effort)(start), differences(effort, start, 1e-6), 1e-6)


T = np.linspace(0, 4, 30)
model = lambda t, a, b, k, c: c * (a * np.exp(-k * t) + b * np.exp(-0.2 * t))
Y = model(T, 0.3, 0.7, 2, 5) + 0.02 * np.random.default_rng(0).normal(size=30)
START = [0.5, 0.5, 1, 4]


@pytest.mark.parametrize("level", [None, slow_unless(False, 0.95)])
def test_an_equality_gives_the_errors_of_the_model_that_has_it_built_in(level):
    twice = lambda a, b, k, c: [a * a + b - 1, 3 - 3 * b - 3 * a * a]
    fit = jaxlm.curve_fit(model, T, Y, START, eq=twice, intervals=level)
    reduced = lambda t, a, k, c: model(t, a, 1 - a * a, k, c)
    twin = jaxlm.curve_fit(reduced, T, Y, [0.5, 1, 4], intervals=level)
    kept = np.array([0, 2, 3])
    assert fit.success and fit.dof == twin.dof == 27 and fit.rank == 3
    close(fit.params[kept], twin.params)
    close(fit.covariance[kept][:, kept], twin.covariance, 1e-10)
    close(jaxlm.propagate(lambda p: p[0] ** 2 + p[1], fit), (1, 0), 1e-12)
    if level:
        close(np.array(fit.intervals)[:, kept], twin.intervals, 1e-6)


@pytest.mark.slow
def test_constraints_serve_names_fixed_values_searches_and_batches():
    p0 = dict(a=0.5, b=0.5, k=1, c=5)
    options = dict(eq=lambda a, b, k, c: np.sqrt(k) - 1.5, ineq=lambda a, b, k, c: a - 0.4)
    fit = jaxlm.curve_fit(model, T, Y, p0, fixed="c", starts=16, intervals=0.9, **options)
    close([fit.params["a"], fit.params["k"], fit.intervals[0]["a"]], [0.4, 2.25, 0.4])
    assert fit.stderr["k"] == 0 and fit.intervals[1]["k"] == fit.params["k"] and fit.dof == 28
    assert "inequality is active" in fit.report()
    fits = jaxlm.fit_each(model, T, np.stack([Y, np.nan * Y]), p0, fixed="c", **options)
    assert fits.success.tolist() == [True, False]
    close(fits.stderr["b"][0], fit.stderr["b"])


@pytest.mark.slow
def test_the_errors_of_a_constrained_fit_are_differentiable():
    eq = lambda a, b, k, c: a * a + b * b - 1
    errors = jax.jit(lambda tilt: jaxlm.curve_fit(model, T, Y + tilt * T, START, eq=eq).stderr)
    close(jax.jacrev(errors)(0.0), differences(errors, 0.0), 1e-7)


@pytest.mark.slow
def test_covariance_is_projected_on_the_equalities():
    J, A = np.split(np.random.default_rng(0).normal(size=(5, 4)), [3])
    Z = scipy.linalg.null_space(A)
    found = jaxlm.covariance(lambda x: J @ x, jnp.zeros(4), eq=lambda x: A @ x)
    close(found, Z @ np.linalg.solve(Z.T @ J.T @ J @ Z, Z.T), 1e-10)


@pytest.mark.slow
def test_a_robust_loss_and_counts_take_constraints():
    y, tied = np.array([1.0, 2, 3, 4, 30]), lambda a, b: a - b
    for options in (dict(loss="huber"), dict(estimator="poisson")):
        fit = jaxlm.curve_fit(lambda t, a, b: a + b * t, np.arange(5), y, eq=tied, **options)
        twin = jaxlm.curve_fit(lambda t, a: a + a * t, np.arange(5), y, **options)
        close(fit.params, twin.params[0])
        close(fit.stderr, twin.stderr[0], 1e-6)


@pytest.mark.parametrize(
    "options, message",
    [
        (dict(eq=lambda t, a, b, k, c: a), "without x"),
        (dict(eq=lambda a, b, k, c: a, sigma_x=0.1), "sigma_x"),
        (dict(ineq=lambda a, b, k, c: a, shared="k"), "shared"),
    ],
)
def test_what_a_fit_cannot_do_with_constraints_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxlm.fit_each(model, T, Y[None], **options)
