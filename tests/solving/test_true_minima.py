"""Kinks, plateaus, valleys, 0·∞ in the Jacobian, and careless starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import OptimizeWarning
from scipy.spatial.transform import Rotation

import jaxlm
from jaxlm import Status

from ..common import close, differences, name_of, slow_unless, solved
from ..problems import careless, mgh

PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64], ids=name_of)
DOSES = np.array([0, 0.5, 1, 2, 4, 8.0])
# model, x, parameters
SINGULAR = {
    "stretched": (lambda t, tau, b, xp=jnp: xp.exp(-((t / tau) ** b)), DOSES, [2, 0.7]),
    "hill": (lambda d, a, half, n, xp=jnp: a / (1 + (half / d) ** n) + a, DOSES, [3, 2, 1.5]),
    "by logs": (lambda t, tau, b, xp=jnp: xp.exp(b * xp.log(t / tau)), DOSES, [2, 1.3]),
    "saturated": (
        lambda t, a, c, k, xp=jnp: a / (1 + xp.exp(-k * (t - c))),
        np.append(-900, DOSES),
        [3, 2, 1],
    ),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", [slow_unless(name == "stretched", name) for name in SINGULAR])
def test_zero_times_infinity_spoils_no_fit_error_or_gradient(name):
    model, x, truth = SINGULAR[name]
    y = model(x, *truth, xp=np) + 0.01 * np.cos(np.arange(len(x)) ** 2)
    start = np.ones(len(truth))
    popt, pcov = scipy.optimize.curve_fit(lambda *a: model(*a, xp=np), x, y, start, xtol=1e-14)
    fit = jax.jit(lambda y: jaxlm.curve_fit(model, x, y, start))
    solved(fit(y).solution, popt, 1e-5)
    close(fit(y).stderr / np.sqrt(np.diag(pcov)), 1, 1e-3)
    close(jax.jacrev(lambda y: fit(y).params)(y), differences(lambda y: fit(y).params, y), 1e-4)


@pytest.mark.parametrize(
    "options",
    [{"linear_solver": jaxlm.QR()}, {"linear_solver": jaxlm.CG()}, {"loss": "huber"}],
    ids=str,
)
def test_zero_times_infinity_under_other_options(options):
    model, x, truth = SINGULAR["stretched"]
    y = model(x, *truth)
    solved(jaxlm.least_squares(lambda p: model(x, *p) - y, jnp.ones(2), **options), truth)


def test_a_slope_that_overflows_where_the_model_does_not():
    t = np.arange(1790, 2001, 10, dtype=np.float32)
    model = lambda t, top, middle, rate: top / (1 + jnp.exp(-rate * (t - middle)))
    fit = jaxlm.curve_fit(model, t, model(t, 197, 1914, 0.0313), [185, 1895, 1])
    solved(fit.solution, [197, 1914, 0.0313], 1e-3)


def test_a_distance_has_a_slope_at_distance_zero():
    beacons = np.array([[0, 10, -7.0], [0, 0, 4.2]])
    ranges = lambda p: jnp.sqrt(jnp.sum((beacons - p[:, None]) ** 2, 0))
    solved(jaxlm.least_squares(lambda p: ranges(p) - ranges(np.full(2, 5)), jnp.zeros(2)), 5)
    # It is taken from inside the bounds, and outside them this one is NaN.
    fn = lambda x: jnp.sqrt(x * x) - 3 + jnp.where(x > 0, jnp.nan, 0)
    solved(jaxlm.root(fn, 0.0, bounds=(-9, 0)), -3)


def test_zeros_do_not_win_in_the_residual_itself():
    sol = jaxlm.least_squares(lambda x: jnp.array([x - 1, 0 * x * jnp.inf]), 3.0)
    assert sol.status == Status.NONFINITE


@PRECISIONS
def test_a_minimum_on_a_kink(dtype):
    x, y = np.arange(5, dtype=dtype), np.array([2, 1, -0.5, 1, 2], dtype)
    fit = jaxlm.curve_fit(lambda x, a, b, c: a + b * jnp.abs(x - c), x, y, [0, 1, 1.7])
    solved(fit.solution, [-5 / 14, 17 / 14, 2], 1e-2 if dtype == np.float32 else 1e-5)


def test_a_kink_is_followed_to_its_lowest_point():
    fn = lambda p: jnp.array([1 + 5 * jnp.abs(p[0] - p[1]), p[0] + p[1] - 4, 1 + jnp.abs(p[2] - 1)])
    starts = np.random.default_rng(0).uniform(-3, 3, (1000, 3))
    sol = jax.vmap(lambda x0: jaxlm.least_squares(fn, x0))(starts)
    solved(sol, np.tile([2, 2, 1], (1000, 1)), 1e-4)


def test_broken_lines_end_where_no_direction_goes_down():
    x, rng = np.linspace(7228, 10942, 19), np.random.default_rng(0)
    line = lambda p: p[1] + jnp.where(x < p[0], p[2], p[3]) * (x - p[0])
    ys = line([9100, 0.926, 2.6e-5, 4e-5]) + 0.003 * rng.normal(size=(200, 19))
    start = jnp.array([9000, 0.92, 2e-5, 5e-5])
    sol = jax.vmap(lambda y: jaxlm.least_squares(lambda p: line(p) - y, start))(ys)
    assert sol.success.all()
    for y, found, cost in zip(np.asarray(ys), np.asarray(sol.x), np.asarray(sol.cost), strict=True):
        for corner in found[0] + np.array([-1e-3, 0, 1e-3]):  # The rest is linear.
            design = np.stack([x**0, np.minimum(x - corner, 0), np.maximum(x - corner, 0)], 1)
            assert cost <= np.linalg.lstsq(design, y)[1][0] / 2 * (1 + 1e-8)


def bell(x, a, c, s):
    return a * jnp.exp(-((x - c) ** 2) / (2 * s**2))


@pytest.mark.slow
@PRECISIONS
def test_a_model_that_has_underflowed_is_a_failure_with_advice(dtype):
    x = np.linspace(90, 110, 21, dtype=dtype)
    for model in (bell, lambda x, a, c, s, offset: bell(x, a, c, s) + offset):
        fit = jaxlm.curve_fit(model, x, bell(x, 5, 100, 3))
        assert fit.solution.status == Status.STALLED and "plateau" in fit.solution.message


def test_a_constant_is_no_minimum_and_a_maximum_is_left():
    assert not jaxlm.least_squares(lambda x: jnp.where(x > 5, x, 1.0), 2.0).success
    solved(jaxlm.least_squares(lambda x: x**2 - 4, 0.0), 2)


@pytest.mark.parametrize(
    "fn, size, bounds",
    [
        (lambda x: x[0] * x[1] + 1, 2, None),
        (lambda x: x**3 + 1, 1, None),
        (lambda x: x**2 - 1, 1, (-2, 0)),
    ],
    ids=["saddle", "inflection", "upper bound"],
)
def test_a_start_where_the_jacobian_is_zero_is_left_in_any_direction(fn, size, bounds):
    sol = jaxlm.least_squares(fn, jnp.zeros(size), bounds=bounds, history=True, max_steps=30)
    assert sol.success and sol.cost < 1e-25
    assert np.isfinite(sol.history.damping[: sol.steps + 1]).all()


def test_a_start_on_a_minimum_where_the_jacobian_is_zero_is_kept():
    sol = jaxlm.least_squares(lambda x: jnp.sum(x) ** 2 + 1, jnp.zeros(2))
    assert sol.success and not sol.x.any()


def test_an_unknown_that_runs_off_is_no_success():
    x = np.float32([15, 25, 35, 45, 55, 65, 75, 85, 95, 125, 175, 225, 275]) / 1000
    y = np.float32([563, 462, 374, 307, 258, 208, 172, 147, 125, 80, 43, 26, 19]) / 100
    fit = jaxlm.curve_fit(lambda x, k, c, c0: c0 + c * x**k, x, y)
    assert not fit.success or np.allclose(fit.params, [-0.346485, 2.18784, -3.49585], 1e-2)


@PRECISIONS
def test_redundant_parameters_in_a_good_fit_still_succeed(dtype):
    x = np.linspace(0, 4, 20, dtype=dtype)
    y = 2 * np.exp(-0.7 * x) + 0.01 * np.cos(9 * x)
    model = lambda x, a, b, k, unused, absent: a * b * jnp.exp(-k * x) + absent * (x > 9)
    with pytest.warns(OptimizeWarning):
        fit = jaxlm.curve_fit(model, x, y)
    assert fit.success and fit.rank == 2
    assert np.isinf(fit.stderr).tolist() == [True, True, False, True, True]


def test_a_parameter_that_is_squared_may_rest_at_zero():
    x = np.linspace(0, 1, 9)
    sol = jaxlm.least_squares(lambda p: p[0] ** 2 * x + p[1] - (1 - x), jnp.ones(2))
    solved(sol, [0, 0.5], 1e-5)


def test_a_tiny_column_blocks_no_other_unknown():
    model = lambda x, a, b, c: a * jnp.exp(-b * x) + c
    assert jaxlm.curve_fit(model, [100.0, 101, 102, 103], [8, 4, 2, 1.5]).chi_square <= 26.19


def test_a_large_slow_decay_from_the_default_start():
    t = np.linspace(0, 4, 50)
    fit = jaxlm.curve_fit(
        lambda t, a, b, c: a * jnp.exp(-b * t) + c, t, 500 * np.exp(-0.3 * t) + 15
    )
    solved(fit.solution, [500, 0.3, 15])


def test_an_arm_with_joint_limits_misses_no_more_targets_than_scipy():
    links, limit = np.array([1, 0.8, 0.5]), np.array([2.5, 2, 2])
    tip = lambda q: jnp.stack([links @ jnp.cos(jnp.cumsum(q)), links @ jnp.sin(jnp.cumsum(q))])
    targets = jax.vmap(tip)(np.random.default_rng(0).uniform(-limit, limit, (300, 3)))
    reach = lambda t: jaxlm.least_squares(
        lambda q: tip(q) - t, jnp.full(3, 0.1), bounds=(-limit, limit)
    )
    assert (jax.vmap(reach)(targets).cost > 1e-12).sum() <= 11  # what its trf misses


@pytest.mark.slow
@PRECISIONS
@pytest.mark.parametrize("name", ["slow decay", "power and offset", "logistic", "lorentzian"])
def test_no_success_from_a_careless_start_is_in_a_valley_or_on_a_plateau(name, dtype):
    fn, truth, x0, data = careless.fits(name, 100, dtype, seed=1)
    sol = jax.vmap(lambda x0, y: jaxlm.least_squares(fn, x0, (y,)))(x0, data)
    assert sol.success.mean() > 0.5
    truth, x, y = (np.asarray(a, float)[np.asarray(sol.success)] for a in (truth, sol.x, data))
    jacobians, residuals = jax.vmap(jax.jacfwd(fn))(x, y), jax.vmap(fn)(x, y)
    sizes = np.maximum(np.abs(x), np.abs(truth))  # An offset may fit best at nearly zero.
    steps = np.linalg.pinv(jacobians * sizes[:, None], 1e-15) @ residuals[..., None]
    assert np.abs(steps).max() < 2e-3  # In float64, Gauss-Newton stays where it is.


def test_a_slow_approach_to_a_singular_minimum_is_no_valley():
    start, method = jnp.array([0.5, -2.0]), jaxlm.GradientLM()
    sol = jaxlm.least_squares(mgh.freudenstein_roth, start, method=method, gtol=1e-5)
    assert sol.success
    np.testing.assert_allclose(2 * sol.cost, 48.9842, rtol=1e-5)  # Moré, Garbow and Hillstrom


@pytest.mark.parametrize("method", [jaxlm.LM(), jaxlm.GradientLM()], ids=name_of)
def test_a_wall_just_short_of_the_minimum_is_not_taken_for_noise(method):
    matrix = np.float32([[4, 2, -3], [2, 6, -5], [-3, -5, 7]])
    minimum = np.float32([1.21, 1.02, 2.66])
    fn = lambda x, wall: matrix @ (x - minimum) + jnp.where(x[0] > wall, jnp.nan, 0)
    solve = lambda wall: jaxlm.least_squares(fn, np.ones(3, "f"), (wall,), method=method)
    assert not jax.vmap(solve)(np.linspace(1.19, 1.208, 50, dtype="f")).success.any()


def test_the_drift_of_a_redundant_unknown_is_no_valley():
    rng, count = np.random.default_rng(0), 20_000
    matrices = rng.normal(size=(count, 8, 2)).astype("f")[..., [0, 1, 0]] / 2
    units = 10 ** rng.uniform(-3, 3, (count, 3)).astype("f")
    model = lambda matrix, x: matrix @ x + jnp.tanh(matrix @ x) / 2
    y = jax.vmap(model)(matrices, rng.normal(size=(count, 3)).astype("f"))
    y += rng.normal(0, 0.1, y.shape).astype("f")
    fit = lambda a, y, u: jaxlm.least_squares(lambda x: model(a, x * u) - y, 0.5 / u)
    assert jax.vmap(fit)(matrices, y, units).success.all()


@PRECISIONS
def test_a_minimum_where_j_is_singular_is_a_success(dtype):
    links = np.array([0.4, 0.3, 0.2, 0.1], dtype)
    tip = lambda q: jnp.stack([links @ jnp.cos(jnp.cumsum(q)), links @ jnp.sin(jnp.cumsum(q))])
    targets = np.array([[0, 2], [1, 1], [3, -1]], dtype)
    reach = lambda t: jaxlm.least_squares(lambda q: tip(q) - t, np.full(4, 0.1, dtype))
    sol = jax.vmap(reach)(targets)
    assert sol.success.all()
    close(jax.vmap(tip)(sol.x), targets / np.linalg.norm(targets, axis=1, keepdims=True), 1e-3)


@PRECISIONS
def test_a_minimum_on_a_bound_where_a_column_is_zero_is_a_success(dtype):
    t = np.linspace(0, 3, 12, dtype=dtype)
    fn = lambda p: p[0] * t + p[1] ** 2 - (t - 0.5)
    sol = jaxlm.least_squares(fn, np.array([2, 1], dtype), bounds=(0, np.inf))
    solved(sol, [1 - 0.5 * t.sum() / (t @ t), 0], 1e-4)


def test_inexact_slopes_excuse_a_small_gradient_and_wrong_ones_no_large_one():
    t = np.linspace(0, 4, 20)
    model = lambda p: p[0] * jnp.exp(-p[1] * t)
    y = model([2, 0.7]) + 0.05 * np.cos(7 * t)
    best = scipy.optimize.least_squares(lambda p: model(p) - y, [2, 0.7], xtol=1e-14).x

    def fit(error, sign):
        jac = lambda p: sign * jax.jacfwd(model)(p) * (1 + error * np.cos(7 * t))[:, None]
        return jaxlm.least_squares(lambda p: model(p) - y, jnp.ones(2), jac=jac)

    sol = jax.vmap(fit)(np.array([1e-4, 1e-3, -1e-3, 0]), np.array([1, 1, 1, -1]))
    assert sol.success.tolist() == [True, True, True, False]
    close(sol.x[:3], np.tile(best, (3, 1)), 1e-3)


def test_noise_in_the_values_excuses_a_gradient_and_a_large_offset_does_not():
    t = np.linspace(0, 4, 20)
    model = lambda p: p[0] * jnp.exp(-p[1] * t) + p[2]
    noise = lambda p, size: size * jax.lax.stop_gradient(jnp.sin(1e9 * (p.sum() + t)))
    fit = lambda size: jaxlm.least_squares(
        lambda p: model(p) + noise(p, size) - model([2, 0.7, 1]), jnp.ones(3)
    )
    solved(jax.vmap(fit)(10.0 ** -np.arange(4, 12)), np.tile([2, 0.7, 1], (8, 1)), 1e-3)
    assert jax.vmap(fit)(np.geomspace(1e-4, 1e-6, 1000)).success.mean() > 0.98
    fn, start = lambda p: model(p) - model([2, 0.7, 1e6]), jnp.array([1, 1, 1e6])
    assert not jaxlm.least_squares(fn, start, jac=lambda p: -jax.jacfwd(fn)(p)).success


def test_a_weak_signal_with_a_redundant_unknown_is_no_valley():
    t = np.linspace(0, 1, 20)
    noise = 1e3 * np.cos(40 * t)
    noise -= t * (noise @ t) / (t @ t)
    sol = jaxlm.least_squares(lambda p: p[0] * p[1] * t - 50 * t - noise, jnp.ones(2))
    assert sol.success
    close(sol.x.prod(), 50, 1e-5)


def test_two_parameters_that_are_squared_may_both_rest_at_zero():
    t, starts = np.linspace(0, 10, 40), np.random.default_rng(0).uniform(0.5, 1.5, (30, 3))
    y = -1 - 0.3 * t + 0.2 * t**2
    fn = lambda p: p[0] ** 2 + p[1] ** 2 * t + p[2] * t**2 - y
    sol = jax.vmap(lambda x0: jaxlm.least_squares(fn, x0))(starts)
    solved(sol, np.tile([0, 0, y @ t**2 / np.sum(t**4)], (30, 1)), 1e-5)


def test_an_astronomical_cost_is_no_success():
    t, rates = np.linspace(0, 100, 40), np.linspace(1, 5, 17)
    fn = lambda p: p[0] * jnp.exp(p[1] * t) + p[2] - 5 * np.exp(0.03 * t) - 2
    sol = jax.vmap(lambda rate: jaxlm.least_squares(fn, jnp.array([1, rate, 1])))(rates)
    assert sol.success.any() and np.all(sol.cost[sol.success] < 1e-20)


def test_a_long_curved_valley_is_followed_in_few_steps():
    fn = lambda x: jnp.concatenate([x[:1] - 1, 10 * (x[1:] - x[:-1] ** 2)])
    solved(jaxlm.least_squares(fn, -jnp.ones(12), max_steps=100), 1)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("scale", [0.1, 1, 10])
def test_michaelis_menten_from_ones_does_not_cross_its_pole(dtype, scale):
    x, rng = (scale * np.linspace(0.2, 6, 15)).astype(dtype), np.random.default_rng(0)
    truth = rng.uniform([1, 0.5 * scale], [10, 3 * scale], (100, 2))
    truth[50:, 0] **= 3  # A large plateau takes more steps to reach.
    y = (truth[:, :1] * x / (truth[:, 1:] + x)).astype(dtype)
    misfit = lambda p, x, y: p[0] * x / (p[1] + x) - y
    sol = jax.vmap(lambda y: jaxlm.least_squares(misfit, jnp.ones(2, dtype), (x, y)))(y)
    solved(sol, truth, 1e-4)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_rodrigues_formula_finds_its_turn_from_zero(dtype, backend):
    """At zero, the columns of the turn are NaN as JAX finds them, and zero in truth."""
    truth, points = np.array([0.1, 0.2, 0.3, 1, 2, 3]), np.eye(4, 3, dtype=dtype)
    seen = (Rotation.from_rotvec(truth[:3]).apply(points) + truth[3:]).astype(dtype)

    def misfit(pose):
        angle = jnp.linalg.norm(pose[:3])
        axis, cosine = pose[:3] / jnp.maximum(angle, 1e-12), jnp.cos(angle)
        along = axis * (points @ axis)[:, None] * (1 - cosine)
        return points * cosine + jnp.cross(axis, points) * jnp.sin(angle) + along + pose[3:] - seen

    solved(jaxlm.least_squares(misfit, np.zeros(6, dtype)), truth, 1e-5)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_redundant_product_changes_its_sign(dtype):
    x, rng = np.linspace(0, 5, 15, dtype=dtype), np.random.default_rng(0)
    slope, offset = rng.normal(0, 5, (2, 200, 1)).astype(dtype)
    starts = np.r_[np.ones((100, 3)), rng.normal(size=(100, 3))].astype(dtype)
    misfit = lambda p, y: p[0] * p[1] * x + p[2] - y
    sol = jax.vmap(lambda p0, y: jaxlm.least_squares(misfit, p0, (y,)))(starts, slope * x + offset)
    assert sol.success.all() and sol.steps.mean() < 40
    close(sol.x[:, 0] * sol.x[:, 1], slope[:, 0], 1e-4)


def test_a_height_that_reaches_the_largest_float_is_on_a_plateau():
    """The step is so far off that only the height has a slope, and that is 1e-36."""
    x = np.linspace(0, 40, 30, dtype="float32")
    logistic = lambda p: p[0] / (1 + jnp.exp(-p[1] * (x - p[2])))
    y = logistic(np.float32([250, 0.35, 15]))
    starts = np.float32([[50, 2.1385, 78.81], [365, 0.884, 134.74]])
    sol = jax.vmap(lambda p0: jaxlm.least_squares(lambda p: logistic(p) - y, p0))(starts)
    assert np.all(~sol.success | (sol.cost < 1e-3))
