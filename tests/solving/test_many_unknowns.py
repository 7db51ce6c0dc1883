"""Dense problems too large for a member in each lane, on both back ends."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxlm
from jaxlm._tracing.jaxprs import equations, output_types

from ..common import close, slow_unless, solved
from ..problems import models


def fixed_points(weights, inputs):
    z = np.zeros_like(inputs, float)
    for _ in range(500):
        z = np.tanh(z @ weights.T + inputs)
    return z


@pytest.mark.parametrize(
    ("size", "dtype"), [(40, "f"), slow_unless(False, 70, "d"), slow_unless(False, 200, "f")]
)
def test_a_layer_and_its_gradient_in_shared_weights(size, dtype, backend):
    weights, inputs = models.layer_inputs(size, 6, dtype)
    inputs = inputs * np.array([0.01, 0.3, 1, 3, 10, np.nan], dtype)[:, None]

    def loss(weights):
        solve = lambda u: jaxlm.root(models.layer, jnp.zeros_like(u), (weights, u))
        sol = jax.vmap(solve)(inputs)
        return sol.x.sum(), sol

    gradient, sol = jax.jit(jax.grad(loss, has_aux=True))(weights)
    z, tol = fixed_points(weights, inputs[:5]), 1e3 * np.finfo(dtype).eps
    assert list(sol.success) == [True] * 5 + [False]
    close(sol.x[:5], z, tol)
    slopes = 1 - z**2
    adjoints = [np.linalg.solve(np.eye(size) - weights.T * s, np.ones(size)) for s in slopes]
    close(gradient, (slopes * adjoints).T @ z, 10 * tol)


@pytest.mark.slow
def test_the_gradient_of_a_shared_matrix_has_no_copy_for_each_member():
    weights, inputs = models.layer_inputs(12, 7)

    def solve(weights, u):
        return jaxlm.root(lambda z: models.layer(z, weights, u) + weights.T @ z / 9, u).x.sum()

    total = lambda weights: jax.vmap(jax.vmap(solve, (None, 0)), (0, None))(weights, inputs).sum()
    pair = np.stack([weights, weights.T])
    each = jax.vmap(jax.vmap(jax.grad(solve), (None, 0)), (0, None))(pair, inputs)
    close(jax.jit(jax.grad(total))(pair), each.sum(1), 1e-11)
    _, pull = jax.vjp(total, pair)
    calls = [e for e in equations(jax.make_jaxpr(pull)(1.0)) if e.primitive.name == "jaxlm"]
    (transposed,) = (e for e in calls if e.params["program"].name == "transposed derivative")
    assert {aval.shape for aval in output_types(transposed)} == {(2, 7, 12)}


def test_a_square_system_goes_on_where_newtons_step_fails(backend):
    mixing = np.eye(40) + np.random.default_rng(0).normal(0, 0.05, (40, 40))
    solve = lambda x0: jaxlm.root(lambda x: jnp.arctan(mixing @ (x - 1)), x0)
    solved(jax.vmap(solve)(np.outer([1.1, 4, -30], np.ones(40))), 1)


def test_a_singular_square_system_has_the_derivative_of_least_norm(backend):
    matrix = np.random.default_rng(1).normal(size=(36, 30)) @ np.eye(30, 36)
    matrix[:, 30:] = matrix[:, :6]
    solve = lambda c: jaxlm.root(lambda x: matrix @ (x - c), jnp.zeros(36))
    target = np.linspace(1, 2, 36)
    assert solve(target).success
    close(jax.jacfwd(lambda c: solve(c).x)(target), np.linalg.pinv(matrix) @ matrix)


@pytest.mark.slow
def test_a_square_system_with_a_root_on_its_bounds(backend):
    weights, inputs = models.layer_inputs(50, 3)
    z = fixed_points(weights, inputs)
    solve = lambda u, z: jaxlm.root(models.layer, 0 * u, (weights, u), bounds=(z.min(), z.max()))
    solved(jax.vmap(solve)(inputs, z), z)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, jaxlm.QR()])
def test_a_spectrum_its_errors_and_its_gradient(solver, backend):
    fn, x0, y = models.spectrum(peaks=17, points=300)
    model, slopes = jax.jit(lambda _, *p: fn(jnp.array(p), 0)), jax.jit(jax.jacfwd(fn))
    tight = {"xtol": 1e-14, "ftol": 1e-14, "jac": lambda _, *p: slopes(np.array(p), y)}
    best, covariance = scipy.optimize.curve_fit(model, np.arange(300), y, x0, **tight)

    def first_height(y):
        fit = jaxlm.curve_fit(model, np.arange(300), y, x0, linear_solver=solver)
        return fit.params[0], fit

    gradient, fit = jax.jit(jax.grad(first_height, has_aux=True))(y)
    close(fit.params, best, 1e-6)
    close(fit.stderr, np.sqrt(np.diag(covariance)), 1e-6)
    hessian = jax.jit(jax.hessian(lambda p: jnp.sum(fn(p, y) ** 2) / 2))(best)
    close(gradient, slopes(best, y) @ np.linalg.inv(hessian)[0], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", "fd")
def test_a_network_fits_down_to_the_noise(dtype, backend):
    with jax.enable_x64(dtype == "d"):
        fn, x0, y = models.network(width=8, points=200)
        sol = jaxlm.least_squares(fn, x0.astype(dtype), (y.astype(dtype),), max_steps=200)
    assert sol.cost < 200 * 0.02**2 / 2


def test_newtons_step_has_the_error_of_j_and_not_of_its_square(backend):
    """With a condition number of 1,000, float32 leaves the normal equations one digit."""
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(40, 40)))[0] for _ in range(2))
    matrix, truth = left * np.geomspace(1, 1e-3, 40) @ right, rng.normal(size=40)
    data = np.float32(matrix), np.float32(matrix @ truth)
    sol = jaxlm.root(lambda x, a, b: a @ x - b, np.zeros(40, np.float32), data, max_steps=1)
    np.testing.assert_allclose(sol.x, truth, atol=5e-4)


WIDE = np.random.default_rng(5).normal(size=(20, 70))


@pytest.mark.parametrize("dtype", ["f", slow_unless(False, "d")])
def test_a_small_network_interpolates_its_points_in_few_steps(dtype, backend):
    fn, x0, _ = models.network(width=14, points=40)
    y = np.sin(np.linspace(-3, 3, 40)) * np.array([[1], [3], [np.nan]])
    with jax.enable_x64(dtype == "d"):
        sol = jax.vmap(lambda y: jaxlm.least_squares(fn, x0, (y,), max_steps=40))(y)
    assert np.all(sol.cost[:2] < 1e-5) and sol.status[2] == jaxlm.Status.NONFINITE


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), slow_unless(False, (0, 0.1))])
@pytest.mark.parametrize("spread", [slow_unless(False, 1), 1e8])
def test_a_wide_fit_with_repeated_rows_reaches_the_least_cost(spread, bounds):
    matrix, y = np.vstack([WIDE, WIDE[:5]]), np.cos(np.arange(25)) * 3
    units = np.geomspace(1 / spread, spread, 70)
    box = (bounds[0] * units, bounds[1] * units)
    sol = jaxlm.least_squares(lambda x: matrix @ (x / units) - y, 0.05 * units, bounds=box)
    assert sol.success
    merged = np.vstack([2**0.5 * WIDE[:5], WIDE[5:]]), np.append((y[:5] + y[20:]) / 2**0.5, y[5:20])
    rest = np.sum((y[:5] - y[20:]) ** 2) / 4
    close(sol.cost, rest + scipy.optimize.lsq_linear(*merged, bounds, "bvls").cost, 1e-9)


def test_a_wide_root_has_the_shortest_derivative():
    slopes = jax.jacfwd(lambda y: jaxlm.root(lambda x: WIDE @ x - y, np.zeros(70)).x)(np.ones(20))
    close(slopes, np.linalg.pinv(WIDE))


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_a_wide_fit_in_mixed_units_or_with_unequal_rows_stays_near_its_start(x64):
    units, weights = np.geomspace(1e-4, 1e4, 70), np.geomspace(1e-2, 1e2, 20)
    with jax.enable_x64(x64):
        mixed = jaxlm.least_squares(lambda x: WIDE @ jnp.exp(x * units) - 5, np.zeros(70))
        unequal = jaxlm.least_squares(lambda x: weights * (WIDE @ jnp.sinh(x) - 5), np.zeros(70))
    assert mixed.success and mixed.cost < 1e-9 and np.abs(mixed.x * units).max() < 10
    assert unequal.success and unequal.cost < 1e-6 and unequal.steps < 80
