"""Traced tolerances, and solves that go on from where another stopped."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from jaxlm import Status

from ..common import (
    CLEAN,
    METHODS,
    NOISY,
    NOISY_FIT,
    SOLVERS,
    T,
    close,
    compilations,
    decay,
    name_of,
    slow_unless,
    solved,
)

START = np.array([1.0, 3.0])


def fit(**options):
    return jaxlm.least_squares(decay, START, (NOISY,), **options)


def curve(t, height, rate):
    return height * jnp.exp(-rate * t)


def test_each_member_has_its_own_limits(backend):
    limits = {
        "xtol": np.array([0.1, 0, 0, 0, 0, 1e-12]),
        "ftol": np.array([0, 0.01, 0, 0, 0, 0]),
        "gtol": np.array([0, 0, 0.01, 0, 0, 0]),
        "atol": np.array([0, 0, 0, 0.5, 0, 0]),
        "max_steps": np.array([50, 50, 50, 50, 3, 50]),
    }
    sol = jax.vmap(lambda limits: fit(**limits))(limits)
    assert sol.status.tolist() == [Status.SUCCESS] * 4 + [Status.MAX_STEPS, Status.SUCCESS]
    assert sol.steps[4] == 3 and np.all(sol.steps[:4] < sol.steps[5])
    assert sol.optimality[2] <= 0.01 and np.sqrt(2 * sol.cost[3]) <= 0.5
    close(sol.x[5], NOISY_FIT)


def test_a_traced_limit_acts_as_the_same_number_does():
    limits = {"xtol": 1e-3, "ftol": 0.0, "gtol": 0.0, "atol": 0.0, "max_steps": 40}
    traced, static = jax.jit(lambda limits: fit(**limits))(limits), fit(**limits)
    assert traced.steps == static.steps
    close(traced.x, static.x, 1e-14)


@pytest.mark.parametrize("solver", [*SOLVERS, jaxlm.Sparse()], ids=name_of)
def test_a_bad_traced_number_fails_only_its_own_member(solver):
    def solve(xtol, max_steps, damping0):
        return fit(xtol=xtol, max_steps=max_steps, damping0=damping0, linear_solver=solver)

    rows = [[1e-9, 50, 1], [-1, 50, 1], [np.nan, 50, 1], [1e-9, 2.5, 1], [1e-9, 50, np.inf]]
    rows += [[1e-9, np.inf, 1]]
    sol = jax.vmap(solve)(*np.array(rows).T)
    assert sol.status.tolist() == [Status.SUCCESS] + [Status.INVALID_INPUT] * 5


def test_a_solution_does_not_depend_on_its_limits():
    def height(scale, xtol, damping0):
        sol = jaxlm.least_squares(decay, START, (scale * CLEAN,), xtol=xtol, damping0=damping0)
        return sol.x[0]

    close(jax.grad(height, (0, 1, 2))(1.0, 1e-10, 0.1), [2, 0, 0])


def test_a_history_needs_a_known_length():
    with pytest.raises(TypeError, match="`max_steps` is traced.*history"):
        jax.jit(lambda steps: fit(max_steps=steps, history=True))(5)


@pytest.mark.parametrize("damping0", [-1.0, np.nan, np.inf, "1", [1.0, 2.0]])
def test_a_bad_damping_is_refused(damping0):
    with pytest.raises((TypeError, ValueError), match="`damping0`"):
        fit(damping0=damping0)


@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_a_solve_resumes_with_the_damping_that_it_had_reached(method):
    @jax.jit
    def advance(x, damping, steps):
        return jaxlm.root(decay, x, method=method, damping0=damping, max_steps=steps)

    assert advance(START, 0.37, 0).damping == pytest.approx(0.37)
    sol = advance(START, 0.37, 2)
    assert sol.status == Status.MAX_STEPS and sol.damping != pytest.approx(0.37)
    solved(advance(np.asarray(sol.x), float(sol.damping), 200), [2, 0.7])


def test_equations_are_solved_one_step_at_a_time(backend):
    """The first step lowers the weighted cost, and raises the user's."""
    rosenbrock = lambda p: jnp.array([10 * (p[1] - p[0] ** 2), 1 - p[0]])
    advance = jax.jit(lambda x, damping: jaxlm.root(rosenbrock, x, max_steps=1, damping0=damping))
    sol = advance(np.array([-1.2, 1.0]), np.float64(0.01))
    for _ in range(50):
        sol = advance(sol.x, sol.damping)
    solved(sol, [1, 1])


def test_a_float32_fit_on_a_bound_is_solved_a_few_steps_at_a_time():
    t, y, starts = np.float32(T), np.float32(NOISY), np.random.default_rng(0).uniform(0, 3, (99, 2))

    @jax.jit
    @jax.vmap
    def advance(x, damping):
        misfit, bounds = lambda p: p[0] * jnp.exp(-p[1] * t) - y, (0, np.float32([1.5, 9]))
        return jaxlm.least_squares(misfit, x, bounds=bounds, max_steps=5, damping0=damping)

    sol = advance(np.float32(starts), np.full(99, 0.01, np.float32))
    for _ in range(10):
        sol = advance(sol.x, sol.damping)
    assert sol.success.all() and (sol.x[:, 0] == 1.5).all() and np.ptp(sol.x[:, 1]) < 1e-4


def test_a_warm_start_saves_the_steps_that_lower_the_damping():
    cubic = np.vander(T + 2, 4)  # Its columns are nearly parallel, so damping slows it.

    def refit(x0, y, **options):
        return jaxlm.least_squares(lambda p: cubic @ p - y, x0, **options)

    first, y = refit(np.zeros(4), CLEAN), NOISY
    warm = refit(first.x, y, damping0=first.damping)
    solved(warm, np.linalg.lstsq(cubic, y)[0])
    assert warm.steps < refit(first.x, y).steps - 1


def test_another_damping_compiles_nothing():
    fit(damping0=0.5)
    with compilations() as events:
        solved(fit(damping0=0.25), NOISY_FIT)
    assert not events


def test_complementarity_takes_traced_limits():
    def solve(steps):
        return jaxlm.complementarity(
            lambda x: x**3 + jnp.array([-8, 1]), jnp.full(2, 9.0), max_steps=steps, damping0=1.0
        )

    sol = jax.vmap(solve)(np.array([1, 100]))
    assert sol.status.tolist() == [Status.MAX_STEPS, Status.SUCCESS]
    close(sol.x[1], [2, 0])


@pytest.mark.parametrize("options", [{}, {"starts": 8}, {"intervals": 0.9}], ids=str)
def test_a_curve_fit_takes_traced_limits(options):
    @jax.jit
    def params(xtol, maxfev):
        limits = {"xtol": xtol, "maxfev": maxfev, "damping0": 0.1}
        return jaxlm.curve_fit(curve, T, NOISY, START, **limits, **options).params

    close(params(1e-10, 100), NOISY_FIT)


@pytest.mark.parametrize("shared", [(), slow_unless(False, ("rate",))])
def test_many_curves_take_a_damping(shared):
    fits = jaxlm.fit_each(curve, T, np.outer([1, 3], CLEAN), START, shared=shared, damping0=10.0)
    close(fits.params, [[2, 0.7], [6, 0.7]])
