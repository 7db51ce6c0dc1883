"""The second attempt: what it solves, what it reports, and who pays for it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from jaxlm import Status
from jaxlm._solver import attempts

from ..common import close, name_of, solved
from ..problems.mgh import rosenbrock

X = np.geomspace(1, 100, 20)
# From ones, the falling curve draws the first attempt toward a = ∞, k = 0.
POWERS = np.array([[3, 1.2, 5], [8, -0.7, 10]])


def power_law(p):
    return p[0] * X.astype(p.dtype) ** p[1] + p[2]


def fit_powers(**options):
    fit = lambda y: jaxlm.least_squares(lambda p: power_law(p) - y, jnp.ones(3), **options)
    return jax.vmap(fit)(jax.vmap(power_law)(POWERS))


def test_only_the_member_that_diverges_starts_again_and_its_history_only_falls(backend):
    sol = fit_powers(history=True)
    solved(sol, POWERS)
    assert sol.steps[0] < 20 < sol.steps[1]
    history, last = jax.tree.map(lambda a: np.asarray(a)[1], sol.history), int(sol.steps[1])
    costs = [np.sum((power_law(x) - power_law(POWERS[1])) ** 2) / 2 for x in history.x[: last + 1]]
    assert np.all(np.diff(costs) <= 1e-20)
    close(history.x[last], sol.x[1], 1e-15)


@pytest.mark.slow
def test_more_steps_never_end_at_a_worse_point():
    whole = fit_powers(history=True)
    costs, accepted = (np.asarray(a)[1] for a in (whole.history.cost, whole.history.accepted))
    behind = np.argmax(np.convolve(~accepted, np.ones(4), "valid") == 4)  # in the second attempt
    assert 0 < behind < whole.steps[1]
    for most in behind + np.arange(4):
        sol = fit_powers(max_steps=most)
        assert (sol.status[1], sol.steps[1]) == (Status.MAX_STEPS, most)
        assert sol.cost[1] <= costs[behind - 1] * (1 + 1e-9)


def test_an_interrupted_attempt_is_taken_up_again_if_the_second_is_no_better(monkeypatch):
    solve = lambda most: jaxlm.least_squares(rosenbrock, jnp.array([-1.2, 1]), max_steps=most)
    uninterrupted = solve(1000)
    always = lambda self, *_: self.stage == attempts.SECOND
    monkeypatch.setattr(attempts, "_DIVERGING", 0)
    monkeypatch.setattr(attempts.Attempts, "_is_behind", always)
    sol = solve(321)  # No other test compiles this.
    solved(sol, 1)
    assert sol.steps > 1.5 * uninterrupted.steps


def test_when_both_attempts_fail_the_better_point_and_its_status_stand():
    fn = lambda x: jnp.array([x[0] ** 2 + x[1] ** 2 + 1, x[0] - x[1]])
    sol = jaxlm.root(fn, jnp.array([1.0, 3]))
    assert sol.status == Status.NOT_A_ROOT
    close(sol.cost, 0.5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64], ids=name_of)
def test_stiff_kinetics_from_a_start_with_zeros(dtype):
    def tank(c, rates):
        time, first, second = rates[0], rates[1] * c[0], rates[2] * c[1] ** 2
        flows = jnp.array([1 - c[0], -c[1], -c[2]]) / time
        return flows + jnp.array([-first, first - 2 * second, second])

    time, k1, k2 = rates = np.array([[10, 0.1, 1e4], [1e3, 10, 1e8], [1e4, 1, 1e10]]).T
    a = 1 / (1 + k1 * time)
    b = 2 * k1 * a / (1 / time + np.sqrt(1 / time**2 + 8 * k1 * k2 * a))
    solve = lambda rates: jaxlm.root(tank, np.eye(3, dtype=dtype)[0], (rates,), bounds=(0, np.inf))
    sol = jax.vmap(solve)(rates.T.astype(dtype))
    assert sol.success.all()
    close(sol.x / np.c_[a, b, time * k2 * b**2], 1, 1e3 * np.finfo(dtype).eps)
