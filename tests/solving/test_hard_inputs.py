"""Inputs on which other solvers have failed or claimed a false success."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from jaxlm import Status

from ..common import CLEAN, NOISY, NOISY_FIT, SOLVERS, U, close, decay, name_of, solved


def test_a_minimum_that_is_no_root_is_reported_early():
    fn = lambda p: jnp.array([p @ p + 1, p[0] - p[1]])
    sol = jaxlm.root(fn, jnp.array([1.0, 2.0]))
    assert sol.status == Status.NOT_A_ROOT and sol.steps < 150
    close(sol.x, 0, 1e-4)


def test_no_start_makes_a_positive_function_look_like_a_root():
    starts = jnp.array([0.0, 1e-9, 1.0, 1e4, 1e12])
    for centre in (0.0, 3.0, 1e9):
        sol = jax.vmap(lambda x0, c=centre: jaxlm.root(_parabola, c + x0, (c,)))(starts)
        assert not sol.success.any()
    solved(jax.vmap(lambda x0: jaxlm.least_squares(_parabola, 3 + x0, (3.0,)))(starts), 3, 1e-6)


def _parabola(x, centre):
    return (x - centre) ** 2 + 1


def test_a_start_with_zero_slope_is_no_root():
    assert jaxlm.root(lambda x: (x - 3) ** 2 - 4, 3.0).status == Status.NOT_A_ROOT


@pytest.mark.parametrize("solver", [jaxlm.root, jaxlm.least_squares], ids=name_of)
def test_a_tiny_start_is_left(solver):
    solved(solver(lambda x: x - 7, 1e-12), 7, 1e-13)
    solved(solver(lambda x: x - np.array([7, 3]), np.array([1e-200, 1.0])), [7, 3], 1e-13)


@pytest.mark.parametrize(
    ("dtype", "scales"), [(np.float64, [1e-9, 1e-200, 1e150]), (np.float32, [1e-9, 1e-25, 1e25])]
)
def test_units_do_not_matter(dtype, scales):
    fn = lambda p, unit, size: size * decay(p * unit, CLEAN.astype(dtype))
    for scale in scales:
        for unit, size in [((1, 1), scale), ((scale, 1), 1), ((1, scale), 1)]:
            unit = np.array(unit, dtype)
            sol = jaxlm.least_squares(fn, np.array([1, 3], dtype) / unit, (unit, dtype(size)))
            assert sol.success
            close(sol.x * unit, [2, 0.7], 100 * np.finfo(dtype).eps)


def test_a_step_into_nan_is_rejected():
    solved(jaxlm.root(lambda x: 100 * (jnp.log(x) + 5), 4.0), np.exp(-5), 1e-14)


def test_nan_data_fail_at_once():
    sol = jaxlm.least_squares(lambda p: p * U - np.array([2, 4, np.nan, 8]), 1.0)
    assert (sol.status, sol.x, sol.steps) == (Status.NONFINITE, 1, 0)


def test_an_infinite_slope_is_no_success():
    assert jaxlm.root(lambda x: jnp.sqrt(x) - 2, 0.0).status == Status.NONFINITE


@pytest.mark.parametrize("solver", SOLVERS, ids=name_of)
def test_a_zero_column_and_a_single_equation(solver):
    solved(jaxlm.least_squares(decay, jnp.array([0.0, 1.0]), linear_solver=solver), [2, 0.7])
    solved(
        jaxlm.root(lambda x: x @ x - 4, jnp.ones(3), linear_solver=solver),
        2 / 3**0.5 + np.zeros(3),
        1e-1 if isinstance(solver, jaxlm.CG) else 1e-7,
    )


@pytest.mark.parametrize("x64", [True, False])
def test_float32_stays_float32(x64):
    with jax.enable_x64(x64):
        sol = jaxlm.least_squares(decay, np.ones(2, np.float32), (NOISY.astype(np.float32),))
    solved(sol, NOISY_FIT, 1e-4)
    chex.assert_type([sol.x, sol.cost, sol.residual, sol.optimality], np.float32)


@pytest.mark.parametrize(
    ("x0", "dtype"),
    [(np.ones(2, np.float32), np.float32), (np.ones(2, int), float), ([1, 1.0], float)],
)
def test_any_kind_of_start(x0, dtype):
    sol = jaxlm.least_squares(decay, x0, (NOISY,))
    solved(sol, NOISY_FIT, 1e-4 if dtype == np.float32 else 1e-7)
    assert all(leaf.dtype == dtype for leaf in jax.tree.leaves(sol.x))
    assert isinstance(sol.x, list) == isinstance(x0, list)


def test_complex_values_are_pairs_of_reals():
    solved(jaxlm.root(lambda z: z**2 - (-3 + 4j), 1 + 1j), 1 + 2j)
    solved(jaxlm.root(lambda z: z + 2 * jnp.conj(z) - (3 - 2j), 0j), 1 + 2j)
    sol = jaxlm.root(lambda p: (p[0] + 1j * p[1] - (1 + 2j), p[0] - 1), jnp.zeros(2))
    solved(sol, [1, 2])
    assert sol.x.dtype == float


def test_a_multiple_root_is_a_root():
    solved(jaxlm.root(lambda x: x**2, 1.0), 0, 1e-20)
    solved(jaxlm.root(lambda x: x**2 - 2.2 * x + 1.1**2, 3.0), 1.1, 1e-6)


def test_a_root_at_zero_amid_rounding_is_a_root():
    mixing = np.array([[0.3, 0.7], [-0.9, 0.4]])
    solved(jaxlm.root(lambda x: jnp.exp(mixing @ x + 0.3) - np.exp(0.3), jnp.ones(2)), 0, 1e-14)


def test_equations_in_very_different_units():
    fn = lambda x, unit: jnp.array([unit * (x[0] + x[1] ** 3 - 9), (x[0] * x[1] - 2) / unit])
    sol = jax.vmap(lambda unit: jaxlm.root(fn, jnp.array([0.5, 2.5]), (unit,)))(
        10.0 ** np.arange(9)
    )
    solved(sol, np.tile([1, 2], (9, 1)))
    assert not jaxlm.root(
        lambda x: jnp.array([x[0] - 1e3, 1e-9 * (x[1] ** 2 + 1)]), jnp.ones(2)
    ).success


@pytest.mark.parametrize(("dtype", "condition"), [(np.float64, 1e11), (np.float32, 1e4)])
def test_the_default_survives_what_breaks_the_normal_equations(dtype, condition):
    rng = np.random.default_rng(0)
    left, right = (
        np.linalg.qr(rng.normal(size=(12, 4)))[0],
        np.linalg.qr(rng.normal(size=(4, 4)))[0],
    )
    matrix = (left * np.geomspace(1, 1 / condition, 4) @ right).astype(dtype)
    sol = jaxlm.least_squares(lambda x: matrix @ x - matrix.sum(axis=1), np.zeros(4, dtype))
    solved(sol, 1, 10 * condition * np.finfo(dtype).eps)


def test_a_wall_and_a_wrong_jacobian_stall_but_a_minimum_on_a_kink_does_not():
    solved(jaxlm.least_squares(lambda x: jnp.abs(x - 1) + 1, 3.0), 1)
    assert jaxlm.least_squares(lambda x: jnp.where(x < 2, jnp.nan, x), 3.0).status == Status.STALLED
    wrong = jaxlm.least_squares(lambda x: x - 7, 1.0, jac=lambda x: -jnp.ones(()))
    assert (wrong.status, wrong.x) == (Status.STALLED, 1)
