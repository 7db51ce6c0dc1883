import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxlm
from jaxlm import Status

from ..common import METHODS, SOLVERS, U, close, name_of, solved

INF = np.inf


def line(p):
    return p[0] * U + p[1] - 2 * U


def test_a_start_on_a_bound_is_released():
    solved(jaxlm.least_squares(lambda x: x - 7, 0.0, bounds=(0, 10)), 7)
    solved(jaxlm.root(lambda x: x - 7, 0.0, bounds=(0, 10)), 7)
    assert jaxlm.root(lambda x: x - 7, 0.0, bounds=(0, 5)).status == Status.NOT_A_ROOT


@pytest.mark.parametrize(("x0", "upper"), [((0, 4), INF), ((0, 0), INF), ((0, 0), 3)])
def test_the_free_unknown_is_solved_again(x0, upper):
    sol = jaxlm.least_squares(line, np.array(x0), bounds=([-INF, 3], [INF, upper]))
    solved(sol, [1, 3])
    assert sol.x[1] == 3 and sol.optimality < 1e-6
    close(sol.cost, 3)


def test_bounds_are_pytree_prefixes():
    x0 = {"a": jnp.zeros(2), "b": (0.0, 0.0)}
    fn = lambda x: jax.tree.map(lambda leaf: leaf - 5, x)
    sol = jaxlm.least_squares(fn, x0, bounds=(-1, {"a": [1, 2], "b": (3, None)}))
    close([*sol.x["a"], *sol.x["b"]], [1, 2, 3, 5])


@pytest.mark.parametrize(
    ("solver", "size"), [*((solver, 6) for solver in SOLVERS), (None, 24)], ids=name_of
)
def test_linear_problems_agree_with_lsq_linear(solver, size):
    rng = np.random.default_rng(size)
    matrices = rng.normal(size=(100, 2 * size, size)) + rng.uniform(0, 3, (100, 1, 1))
    targets, starts = 5 * rng.normal(size=(100, 2 * size)), 3 * rng.normal(size=(100, size))
    lower = np.where(rng.random((100, size)) < 0.2, -INF, rng.uniform(-1, 0, (100, size)))
    upper = np.where(rng.random((100, size)) < 0.2, INF, rng.uniform(0.1, 1, (100, size)))

    def solve(matrix, target, x0, *bounds):
        return jaxlm.least_squares(
            lambda x: matrix @ x - target, x0, bounds=bounds, linear_solver=solver
        )

    cases = zip(matrices, targets, zip(lower, upper, strict=True), strict=True)
    expected = [scipy.optimize.lsq_linear(*case, method="bvls", tol=1e-14).x for case in cases]
    solved(jax.vmap(solve)(matrices, targets, starts, lower, upper), expected, 1e-6)


@pytest.mark.parametrize("method", [None, jaxlm.InteriorLM()], ids=name_of)
def test_fn_is_evaluated_only_in_the_box_and_the_start_is_never_beaten_by_worse(method):
    seen = []

    def bent(x):
        return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0], jnp.sin(3 * x[0] * x[1])])

    def fn(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return bent(x)

    starts, bounds = (
        np.random.default_rng(0).uniform(-3, 3, (6, 2)),
        (np.array([-2, 0.3]), np.array([0.8, 2])),
    )
    sol = jax.vmap(
        lambda x0: jaxlm.least_squares(fn, x0, bounds=bounds, method=method, max_steps=40)
    )(starts)
    jax.effects_barrier()
    assert len(seen) > 30 and np.all((bounds[0] <= np.array(seen)) & (np.array(seen) <= bounds[1]))
    assert np.all(
        np.asarray(sol.cost) <= [np.sum(bent(x) ** 2) / 2 for x in np.clip(starts, *bounds)]
    )


def test_a_solution_on_a_bound_with_infinite_slope_is_approached():
    sol = jaxlm.least_squares(
        lambda x: jnp.array([jnp.sqrt(x[0]) + 1, x[1] - 2]), jnp.ones(2), bounds=(0, INF)
    )
    solved(sol, [0, 2], 1e-6)


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        ((1, 0), "lower > upper"),
        ((np.nan, 1), "NaN"),
        ((INF, INF), "no room"),
        ((np.zeros(3), 1), "lower side"),
        ((0, {"a": 1}), "upper side"),
        ((0, 1, 2), "pair"),
    ],
)
def test_bad_concrete_bounds_raise_even_under_jit(bounds, words):
    with pytest.raises(ValueError, match=words):
        jax.jit(lambda x0: jaxlm.least_squares(line, x0, bounds=bounds))(jnp.zeros(2))


@pytest.mark.parametrize("solver", [jaxlm.least_squares, jaxlm.complementarity], ids=name_of)
def test_bad_traced_bounds_fail_one_member(solver):
    solve = lambda lower: solver(lambda x: x - 1, 4.0, bounds=(lower, 5.0))
    lower = jnp.array([2.0, 6.0, jnp.nan, 0.0])
    sol = jax.vmap(solve)(lower)
    assert sol.status.tolist() == [0, Status.INVALID_INPUT, Status.INVALID_INPUT, 0]
    close(sol.x, [2, 4, 4, 1])
    close(jax.vmap(jax.grad(lambda lower: solve(lower).x))(lower), [1, 0, 0, 0])


@pytest.mark.parametrize("method", METHODS[1:4], ids=name_of)
def test_a_method_without_bounds_refuses_them_by_name(method):
    with pytest.raises(ValueError, match=name_of(method)):
        jaxlm.least_squares(line, jnp.zeros(2), bounds=(0, 1), method=method)
