import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm

from ..common import U, close, solved
from . import twins

TARGET = np.array([2.0, 1.0, 0.5])


def gradient(x):
    return x - TARGET


def eq(x):
    return x[2:] - x[0] * x[1]


def ineq(x):
    return jnp.array([2 - x @ x, x[0] + 5])


def system(omega):
    """Φ, written out as the paper has it."""
    x, y, z = omega[:3], omega[3:4], omega[4:]
    stationarity = gradient(x) + y @ jax.jacfwd(eq)(x) - z @ jax.jacfwd(ineq)(x)
    return jnp.concatenate([stationarity, eq(x), jnp.hypot(ineq(x), z) - ineq(x) - z])


def run(x0, multipliers, method, **options):
    return jaxlm.kkt(
        gradient, x0, eq=eq, ineq=ineq, multipliers0=multipliers, method=method, **options
    )


def test_iterates_match_a_numpy_twin_and_multipliers_stay_positive():
    method, start = jaxlm.InteriorLM(), np.array([0.5, 0.5, 0.5, 0.0, 1.0, 1.0])
    sol = run(start[:3], (start[3:4], start[4:]), method, history=True, atol=1e-6)
    ours = np.asarray(sol.history.x)[np.asarray(sol.history.accepted)]
    fn, jac = jax.jit(system), jax.jit(jax.jacfwd(system))
    twin = twins.interior_lm(
        lambda w: np.asarray(fn(w)), lambda w: np.asarray(jac(w)), start, method, np.arange(6) > 3
    )
    twin = np.array(list(itertools.islice(twin, len(ours))))
    assert sol.success and np.all(sol.ineq_multipliers > 0)
    close(ours, twin[:, :3], 1e-6)
    close(sol.ineq_multipliers, twin[-1, 4:], 1e-6)


@pytest.mark.parametrize("q", [0.5, 1.0])
def test_the_order_is_at_least_one_plus_q(q):
    fn, limit = (lambda x: x - 2), (lambda x: 2 - x @ x)  # The solution is x = (1, 1), z = 1/2.
    method, errors = jaxlm.InteriorLM(q=q), []
    for offset in (1e-4, 1e-5):
        start = {"x0": jnp.ones(2) + offset, "multipliers0": (None, 0.5 + offset)}
        sol = jaxlm.kkt(fn, ineq=limit, method=method, max_steps=1, **start)
        errors.append(np.linalg.norm([*(sol.x - 1), sol.ineq_multipliers - 0.5]))
    assert np.log10(errors[0] / errors[1]) > 1 + q - 0.05


def test_a_box_is_approached_from_inside():
    fn = lambda p: p[0] * U + p[1] - 2 * U
    solve = lambda low: jaxlm.least_squares(
        fn, jnp.array([2.0, 5.0]), bounds=([-9, low], 9), method=jaxlm.InteriorLM()
    )
    solved(solve(3.0), [1, 3], 1e-6)
    close(jax.jacfwd(lambda low: solve(low).x)(3.0), [-1 / 3, 1])
