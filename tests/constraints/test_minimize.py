"""`minimize`: its answers and its statuses."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxlm
from jaxlm import Status

from ..common import close, slow_unless, solved
from ..problems.constrained import FAMILIES, quadratic_programs, solve_quadratic, swing

SOLVERS = [None, jaxlm.Sparse()]
EACH_SOLVER = pytest.mark.parametrize("solver", [slow_unless(s is None, s) for s in SOLVERS])


def hs71(x0, units, weights):
    """Problem 71 of Hock and Schittkowski (1981), in other units."""

    def cost(x):
        a, b, c, d = x * units
        return weights[0] * (a * d * (a + b + c) + c)

    eq = lambda x: weights[1] * (jnp.sum((x * units) ** 2) - 40)
    ineq = lambda x: weights[2] * (jnp.prod(x * units) - 25)
    return jaxlm.minimize(cost, x0 / units, eq=eq, ineq=ineq, bounds=(1 / units, 5 / units))


@pytest.mark.parametrize("dtype", ["float32", slow_unless(False, "float64")])
def test_the_units_of_unknowns_cost_and_constraints_do_not_matter(dtype):
    scales = 10 ** np.random.default_rng(0).uniform(-6, 6, (12, 7)).astype(dtype)
    scales[0] = 1
    units, weights = scales[:, :4], scales[:, 4:]
    sol = jax.vmap(partial(hs71, np.array([1, 5, 5, 1], dtype)))(units, weights)
    assert sol.success.all() and sol.x.dtype == sol.eq_multipliers.dtype == dtype
    tolerance = 1e-5 if dtype == "float32" else 1e-7
    close(sol.x * units, [[1, 4.7429996, 3.8211500, 1.3794083]] * 12, tolerance)
    close(sol.cost / weights[:, 0], 17.0140173, tolerance)
    close(sol.eq_multipliers * weights[:, 1] / weights[:, 0], 0.1614686, tolerance)
    close(sol.ineq_multipliers * weights[:, 2] / weights[:, 0], 0.5522937, tolerance)
    assert np.ptp(sol.steps) <= 2


@EACH_SOLVER
def test_each_member_gets_its_own_status(solver):
    def solve(curvature, slope, least, most, x0):
        cost = lambda x: curvature * jnp.sum(x**2) + slope * x[0]
        ineq = lambda x: jnp.array([x[0] - least, most - x[0] - x[1] ** 2])
        return jaxlm.minimize(cost, x0 * jnp.ones(2), ineq=ineq, linear_solver=solver)

    members = np.array(
        [[1, 0, 1, 2, -30], [1, 0, 2, 1, 3], [0, -1, 1, 1e300, 2], [1, np.nan, 1, 2, 0]]
    )
    sol = jax.vmap(solve)(*members.T)
    expected = [Status.SUCCESS, Status.INFEASIBLE, Status.STALLED, Status.NONFINITE]
    assert sol.status.tolist() == expected and sol.steps.max() < 25
    close(sol.x[0], [1, 0], 1e-12)
    assert 1 - 1e-6 <= sol.x[1, 0] <= 2 + 1e-6 and abs(sol.x[1, 1]) < 1e-6
    assert "no lower limit" in sol.message and "contradict" in sol.message


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_traced_limits_give_their_statuses(solver):
    def solve(lower, most):
        options = dict(bounds=(lower, 9.0), max_steps=most, linear_solver=solver)
        return jaxlm.minimize(lambda x: jnp.sum(jnp.cosh(x)), jnp.full(2, 5.0), **options).status

    found = jax.vmap(solve)(jnp.array([1.0, 1, 10]), jnp.array([50, 1, 50]))
    assert found.tolist() == [Status.SUCCESS, Status.MAX_STEPS, Status.INVALID_INPUT]


def test_a_start_at_a_maximum_a_saddle_or_the_centre_ends_at_the_least_eigenvalue(backend):
    diagonal = np.array([1.0, 2, 3])
    on_sphere = partial(jaxlm.minimize, lambda x: x @ (diagonal * x), eq=lambda x: x @ x - 1)
    sol = jax.vmap(on_sphere)(np.eye(4, 3))
    assert sol.success.all()
    close(sol.cost, 1, 1e-13)
    close(sol.eq_multipliers, -1, 1e-13)


HARD = {
    "weakly active bounds hide a descent": (
        lambda x: -x[0] * x[1], [0, 0], dict(bounds=(0, 1)), -1,
    ),
    "they forbid the negative curvature": (lambda x: x[0] * x[1], [0, 0], dict(bounds=(0, 1)), 0),
    "equalities that repeat": (
        lambda x: x @ x, [3, -1],
        dict(eq=lambda x: jnp.array([1, 2, -1e4], x.dtype) * (x.sum() - 2)), 2,
    ),
    "three constraints meet in the plane": (
        lambda x: x.sum(), [5, -7], dict(ineq=lambda x: jnp.append(x, x.sum())), 0,
    ),
    "a whole edge is optimal": (
        lambda x: x.sum(), [5, 4], dict(ineq=lambda x: x.sum() - 1, bounds=(0, None)), 1,
    ),
    "no cost at all": (lambda x: 0 * x[0], [3, 1], dict(eq=lambda x: x @ x - 1), 0),
    "no curvature at the minimum": (lambda x: jnp.sum((x - 1) ** 4), [3, 0], {}, 0),
    "a large constant": (lambda x: 1e4 + jnp.sum(jnp.cosh(x - 1000)), [1001, 997], {}, 10002),
    "a logarithm on the bounds": (
        lambda x: jnp.sum(x * jnp.log(x)) + 25 * x[0], [0.5, 0.2, 0.3],
        dict(eq=lambda x: x.sum() - 1, bounds=(0, 1)), -np.log(2 + np.exp(-25)),
    ),
    "a root on the active bound": (lambda x: jnp.sum(x + x**1.5), [1, 2], dict(bounds=(0, 3)), 0),
    "an inequality that is infinite": (
        lambda x: x @ x, [0, 0], dict(ineq=lambda x: jnp.array([jnp.inf, -1], x.dtype) + x), 1,
    ),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", HARD)
def test_degenerate_problems_are_solved(name, dtype):
    cost, x0, constraints, least = HARD[name]
    sol = jaxlm.minimize(cost, np.array(x0, dtype), **constraints)
    assert sol.success, sol
    close(sol.cost, least, 10 * np.finfo(dtype).eps)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("cost", [lambda x: jnp.exp(-x), lambda x: -jnp.log(x), lambda x: -x * x])
def test_a_cost_without_a_minimum_is_no_success(cost, dtype):
    assert jaxlm.minimize(cost, np.array(1, dtype)).status == Status.STALLED


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_is_solved_as_often_as_by_slsqp(name):
    family = FAMILIES[name]
    starts, data = family.batch(24)
    ends = np.stack([jax.vmap(family.solve)(starts, data).x, family.by_slsqp(starts, data)])
    each = lambda function: jax.vmap(jax.vmap(function), (0, None))(ends, data)
    costs = np.where(each(family.violation) < 1e-7, each(family.cost), np.inf)
    ours, theirs = np.sum(costs <= costs.min(0) * (1 + 1e-6), 1)
    assert ours >= theirs


@pytest.mark.parametrize("condition", [slow_unless(False, 10), 1e8])
def test_quadratic_programs_meet_their_optimality_conditions(condition):
    Q, q, A, b, G, h = programs = quadratic_programs(20, condition, size=6, inequalities=14)
    sol = jax.vmap(solve_quadratic)(*programs)
    x, y, z = sol.x, sol.eq_multipliers, sol.ineq_multipliers
    times = partial(np.einsum, "kij,kj->ki")
    assert sol.success.all() and sol.steps.max() <= 4 and np.all(z >= 0)
    close(times(Q, x) + q + times(A.mT, y) + times(G.mT, z), 0, 1e-11)
    close(times(A, x), b, 1e-12)
    close(np.minimum(h - times(G, x), z), 0, 1e-12)


@pytest.mark.slow
def test_float32_fits_an_ellipse_in_pixels():
    family = FAMILIES["ellipses"]
    starts, data = (part.astype("float32") for part in family.batch(30))
    narrow, wide = (jax.vmap(family.solve)(starts.astype(t), data.astype(t)) for t in ("f4", "f8"))
    assert narrow.success.all()
    np.testing.assert_allclose(jax.vmap(family.cost)(narrow.x.astype("f8"), data), wide.cost, 1e-3)


@pytest.mark.slow
def test_bounds_hold_at_every_evaluation_and_the_history_ends_at_the_solution():
    seen = []

    def ineq(x):
        jax.debug.callback(seen.append, x)
        return 1.5 - x @ x

    cost = lambda x: (jnp.sum((x - jnp.array([3, 1])) ** 2), x[0])
    options = dict(ineq=ineq, bounds=(0, 1), history=True, max_steps=40, has_aux=True)
    sol = jaxlm.minimize(cost, jnp.array([-4.0, 0.1]), **options)
    solved(sol, [1, 0.5**0.5])
    assert len(seen) > sol.steps and np.min(seen) == 0 and np.max(seen) == 1 and sol.aux == 1
    close(sol.history.cost[sol.steps], sol.cost)
    assert np.isnan(sol.history.cost[sol.steps + 1]) and sol.residual is None


@pytest.mark.slow
def test_a_warm_start_takes_fewer_steps_with_its_multipliers():
    def solve(size, x0, multipliers0=None):
        cost, eq = lambda x: x["a"] + 2 * x["b"], lambda x: {"c": x["a"] ** 2 + x["b"] ** 4 - size}
        return jaxlm.minimize(cost, x0, eq=eq, multipliers0=multipliers0)

    cold = solve(2.0, {"a": 1.0, "b": 0.0})
    near, warm = solve(2.02, cold.x), solve(2.02, cold.x, (cold.eq_multipliers, None))
    assert warm.success and warm.steps < near.steps <= cold.steps


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", ["xtol", "ftol", "gtol"])
def test_a_loose_tolerance_stops_sooner(tolerance):
    cost, ineq = lambda x: 1 + jnp.sum((x - 1) ** 4), lambda x: 9 - x[0]
    solve = lambda value: jaxlm.minimize(cost, jnp.full(2, 3.0), ineq=ineq, **{tolerance: value})
    sol = jax.vmap(solve)(jnp.array([1e-3, 1e-12]))
    assert sol.success.all() and sol.steps[0] < sol.steps[1]
    close(sol.x[0], 1, 0.2)


@pytest.mark.slow
def test_a_long_horizon_is_solved_as_a_band(backend):
    start = np.array([2.0, 0])
    dense, short = (swing(start, 30, linear_solver=solver) for solver in SOLVERS)
    solved(short, dense.x, 1e-10)
    sol = swing(start, 1000, linear_solver=jaxlm.Sparse())
    assert sol.success and sol.steps < 30 and np.max(np.abs(sol.x[:, 2])) == 0.6
    close(sol.x[-1], 0, 1e-6)
    close(sol.x[:, 1].min(), -1, 1e-12)


@pytest.mark.slow
def test_functions_with_only_one_mode_are_minimised_and_differentiated():
    def looped(x):
        return lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * x), (0, x**0))[1]

    ruled = jax.custom_vjp(jnp.square)
    ruled.defvjp(lambda x: (x * x, x), lambda x, g: (2 * x * g,))
    for square in (looped, ruled):

        def least(size, square=square):
            return jaxlm.minimize(jnp.sum, jnp.zeros(2), ineq=lambda x: size - square(x).sum()).x[0]

        close(jax.value_and_grad(least)(2.0), (-1, -0.25))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda x: jaxlm.minimize(lambda x: x, x), "one real number"),
        (lambda x: jaxlm.minimize(jnp.sum, x, eq=lambda x: x[0] > 1), "booleans"),
        (lambda x: jaxlm.minimize(jnp.sum, x, multipliers0=(1.0, None)), "no `eq`"),
        (lambda x: jaxlm.least_squares(jnp.sin, x, multipliers0=(None, 1.0)), "no `ineq`"),
        (lambda x: jaxlm.minimize(jnp.sum, x, linear_solver=jaxlm.CG()), "CG"),
        (lambda x: jaxlm.least_squares(jnp.sin, x, eq=jnp.sum, jac=jnp.diag), "`jac`"),
        (lambda x: jaxlm.least_squares(jnp.sin, x, eq=jnp.sum, method=jaxlm.TwoStepLM()), "TwoSt"),
        (lambda x: jaxlm.minimize(jnp.sum, x, eq=jnp.sum, linear_solver=jaxlm.Sparse()), "band"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(jnp.ones(100))


@pytest.mark.slow
@pytest.mark.parametrize("floor", [0, 1e-12])
def test_entropic_transport_in_float32_is_sinkhorns(floor):
    """One marginal follows from the others, and the curvature is huge where an entry is tiny."""
    rng = np.random.default_rng(0)
    prices, (supply, demand) = rng.uniform(0, 20, (16, 4, 4)), rng.dirichlet(np.ones(4), (2, 16))

    def solve(prices, supply, demand):
        cost = lambda plan: jnp.sum(plan * (prices + jnp.log(plan)))
        eq = lambda plan: (plan.sum(1) - supply, plan.sum(0) - demand)
        return jaxlm.minimize(cost, np.full((4, 4), 1 / 16, "f4"), eq=eq, bounds=(floor, None))

    sol = jax.vmap(solve)(*(part.astype("f4") for part in (prices, supply, demand)))
    plans = np.exp(-prices)
    for _ in range(5000):
        plans *= (supply / plans.sum(2))[:, :, None]
        plans *= (demand / plans.sum(1))[:, None]
    solved(sol, plans, 1e-4)


@pytest.mark.slow
def test_a_concave_cost_cannot_outrun_its_constraints():
    in_square = lambda x: jnp.append(x, 1 - x)
    solve = partial(jaxlm.minimize, lambda x: -x[0] * x[1], ineq=in_square)
    solved(jax.vmap(solve)(np.float32([[0, 0], [0.1, -0.1], [3, 2]])), np.ones((3, 2)), 1e-6)


@pytest.mark.slow
def test_a_unicycle_parks_in_few_steps_however_many_constraints_it_has():
    def dynamics(plan):
        states, (speed, turn) = jnp.pad(plan[:-1, :3], ((1, 0), (0, 0))), plan[:, 3:].T
        rates = jnp.stack([speed * jnp.cos(states[:, 2]), speed * jnp.sin(states[:, 2]), turn], 1)
        return plan[:, :3] - states - 0.05 * rates, plan[-1, :3] - jnp.array([0.4, -0.7, -1.4])

    limit = np.array([np.inf] * 3 + [1, 1.5])
    options = dict(eq=dynamics, bounds=(-limit, limit), linear_solver=jaxlm.Sparse())
    sol = jaxlm.minimize(lambda plan: jnp.sum(plan[:, 3:] ** 2), jnp.zeros((100, 5)), **options)
    assert sol.success and sol.steps < 50
    close(sol.cost, 12.1756, 1e-5)  # IPOPT's


@pytest.mark.slow
def test_a_peak_whose_slopes_have_underflowed_is_no_success():
    misfit = lambda centre: jnp.exp(-jnp.square(centre - np.float32([0, 0.1]))) + 1
    sol = jaxlm.least_squares(misfit, np.float32(1), ineq=lambda centre: centre + 5)
    assert sol.status == Status.STALLED


def test_strict_promotion_and_a_device_without_float64_are_served():
    def solve(p, **options):
        ineq = lambda x: 1 - jnp.sum(x * x)
        return jaxlm.least_squares(lambda x: x - p, jnp.ones_like(p), ineq=ineq, **options).x[0]

    p = np.ones(3, "float32")
    with (
        jax.enable_x64(False),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        exported = jax.export.export(jax.jit(jax.grad(solve)), platforms=["tpu"])(p)
        others = partial(solve, linear_solver=jaxlm.Sparse(), manifold=jaxlm.Sphere())
        assert jax.eval_shape(others, p).dtype == "float32"
    assert "f64" not in exported.mlir_module()


@pytest.mark.slow
def test_a_history_of_negative_costs_can_be_drawn():
    sol = jaxlm.minimize(lambda x: jnp.cosh(x) - 5, 3.0, history=True, max_steps=30)
    assert jaxlm.plot.history(sol).axes[0].get_ylim()[0] < -4
