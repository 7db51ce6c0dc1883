"""Newton-Krylov steps, and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export, lax
from scipy import fft, optimize

import jaxlm
from jaxlm import GMRES, Status
from jaxlm._linear.arnoldi import gmres

from ..common import close, differences, name_of, slow_unless, solved

SIZE = 60
RNG = np.random.default_rng(0)
WEIGHTS, DRIVE = RNG.normal(size=(SIZE, SIZE)) / SIZE**0.5, RNG.normal(size=SIZE)
ZEROS = np.zeros(SIZE)


def layer(z, gain=0.9, drive=DRIVE):
    return jnp.tanh(gain * WEIGHTS.astype(z.dtype) @ z + drive.astype(z.dtype)) - z


def fixed_point(*args):
    found = optimize.root(lambda z: np.asarray(layer(z, *args)), ZEROS, method="lm", tol=1e-14)
    assert np.abs(found.fun).max() < 1e-12
    return found.x


def solve(fn, x0=ZEROS, *args, solver=None, **options):
    return jaxlm.root(fn, x0, args, linear_solver=solver or GMRES(), **options)


@pytest.mark.parametrize("restart", [4, 12])
def test_the_damped_iteration_reaches_the_damped_solution(restart):
    matrix, side = np.eye(12) + 0.3 * WEIGHTS[:12, :12], DRIVE[:12] / np.linalg.norm(DRIVE[:12])
    options = {"restart": restart, "limit": None, "least_gain": 1e-15}
    multiply = lambda v: matrix @ v
    close(gmres(multiply, side, 1e-13, **options).solution, np.linalg.solve(matrix, side), 1e-11)
    damping = 0.5 * np.sum((matrix @ side) ** 2)
    best = np.linalg.solve(matrix.T @ matrix + damping * np.eye(12), matrix.T @ side)
    objective = lambda w: np.sum((side - matrix @ w) ** 2) + damping * w @ w
    found = gmres(multiply, side, 0, damping=0.5, **options).solution
    close(objective(found), objective(best), 1e-14 if restart == 12 else 1e-3)


def test_a_long_basis_stays_orthogonal_in_float32():
    values = np.geomspace(1, 1e3, 10, dtype=np.float32).repeat(50)
    side = np.full(500, 500**-0.5, np.float32)
    found = gmres(lambda v: values * v, side, 1e-5, restart=30, limit=40, least_gain=1e-3)
    close(values * found.solution / side, 1, 1e-3)


@pytest.mark.parametrize("dtype", [np.float32, slow_unless(False, np.float64)])
def test_a_batch_of_layers_and_its_gradient(dtype, backend):
    gains, tolerance = np.array([0, 0.5, 1.1, np.nan], dtype), 1e3 * np.finfo(dtype).eps

    def total(gain):
        sol = solve(layer, ZEROS.astype(dtype), gain)
        return sol.x.sum(), sol

    slopes, sol = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(gains)
    assert sol.x.dtype == dtype and list(sol.status) == [0, 0, 0, Status.NONFINITE]
    assert slopes[3] == 0 and sol.steps.max() < 12
    for gain, x, slope in zip(gains[:3].astype(float), sol.x, slopes, strict=False):
        close(x, exact := fixed_point(gain), tolerance)
        by_z, by_gain = jax.jacfwd(layer, (0, 1))(exact, gain)
        close(slope, -np.linalg.solve(by_z, by_gain).sum(), tolerance)


@pytest.mark.slow
def test_higher_derivatives_in_both_modes():
    total = lambda gain: solve(layer, ZEROS, gain).x.sum()
    first = jax.jit(jax.jacfwd(total))
    close(first(0.7), differences(lambda gain: fixed_point(gain).sum(), 0.7), 1e-7)
    close([jax.hessian(total)(0.7), jax.grad(jax.grad(total))(0.7)], differences(first, 0.7), 1e-7)


ROTATION = np.roll(np.eye(SIZE), 1, 0)
UNITS = np.geomspace(1e-6, 1e6, SIZE)
HARD = {
    "plain iteration diverges": (lambda z: layer(z) - 5 * z, ZEROS),
    "Newton overshoots": (lambda z: jnp.arctan(z - DRIVE), ZEROS + 10),
    "GMRES stagnates": (lambda z: ROTATION @ (z + z**3) - 2 * np.eye(SIZE)[0], ZEROS),
    "singular": (lambda z: (r := layer(z)) - r.mean(), ZEROS),
    "singular at the start": (lambda z: z.mean() + z**3 - 2 - 0.1 * DRIVE, ZEROS),
    "units of the unknowns": (lambda z: layer(z / UNITS), ZEROS),
    "units of the equations": (lambda z: layer(z) * UNITS, ZEROS),
    "units of both": (lambda z: layer(z / UNITS) * UNITS, ZEROS),
    "tiny": (lambda z: 1e-20 * layer(z), ZEROS),
    "a root at zero": (lambda z: layer(z, 0.5, ZEROS), DRIVE),
    "a double root": (lambda z: (z - 1) ** 2, ZEROS),
}


@pytest.mark.parametrize("x64", [True, slow_unless(False, False)])
@pytest.mark.parametrize(
    "name", [slow_unless("stag" in name or "over" in name, name) for name in HARD]
)
def test_hard_systems_are_solved(name, x64):
    fn, x0 = HARD[name]
    with jax.enable_x64(x64):
        sol = solve(fn, x0)
        start = np.abs(fn(jnp.asarray(x0)))
    assert sol.success
    assert np.all(np.abs(sol.residual) <= (1e-11 if x64 else 1e-4) * (start + start.mean()))


@pytest.mark.parametrize("x64", [True, slow_unless(False, False)])
def test_a_minimum_above_zero_is_no_root(x64):
    with jax.enable_x64(x64):
        sol = solve(lambda z: jnp.append(layer(z)[1:], z[0] ** 2 + 1), DRIVE)
    assert sol.status == Status.NOT_A_ROOT
    close(sol.cost, 0.5, 1e-4)


@pytest.mark.slow
def test_bounds_hold_at_every_evaluation():
    fn = lambda z: jnp.where(jnp.any(z < 0.01), jnp.nan, jnp.log(z) + 0.1 * z.mean() - DRIVE)
    expected = optimize.root(lambda u: u + 0.1 * np.exp(u).mean() - DRIVE, ZEROS, tol=1e-13).x
    solved(solve(fn, ZEROS + 9, bounds=(0.01, 20)), np.exp(expected))
    assert solve(fn, ZEROS + 9, bounds=(1, 20)).status == Status.NOT_A_ROOT


def bratu(u, heat):
    v = jnp.pad(u, 1)
    spread = v[:-2, 1:-1] + v[2:, 1:-1] + v[1:-1, :-2] + v[1:-1, 2:] - 4 * u
    return spread * (len(u) + 1) ** 2 + heat * jnp.exp(u)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1, 1e-9])
def test_a_preconditioned_grid_takes_a_few_iterations_a_step(scale, backend):
    size = 24
    modes = fft.dst(np.eye(size), 1, norm="ortho")
    values = (2 * np.cos(np.pi * np.arange(1, size + 1) / (size + 1)) - 2) * (size + 1) ** 2
    inverse = lambda v: scale * modes @ (modes @ v @ modes / np.add.outer(values, values)) @ modes

    def hottest(heat, solver):
        sol = solve(bratu, np.zeros((size, size)), heat, solver=solver)
        return sol.x.max(), sol.steps

    found = jax.value_and_grad(hottest, has_aux=True)
    (peak, steps), slope = found(6.0, GMRES(max_iters=8, preconditioner=inverse))
    (expected, _), expected_slope = found(6.0, None)
    close([peak, slope], [expected, expected_slope], 1e-9)
    assert steps < 10


@pytest.mark.slow
def test_a_derivative_is_right_or_nan():
    def slopes(fn):
        x = lambda c: jaxlm.implicit(fn, ZEROS, (c,), linear_solver=GMRES(restart=10))
        return jax.jacfwd(x)(0.0), jax.jacrev(x)(0.0)

    close(slopes(lambda z, c: ROTATION @ z - c * DRIVE), [ROTATION.T @ DRIVE] * 2)
    singular = (np.eye(SIZE) + 0.3 * WEIGHTS) * (np.arange(SIZE) > 0)[:, None]
    shortest = np.linalg.pinv(singular) @ singular @ DRIVE
    for found in slopes(lambda z, c: singular @ (z - c * DRIVE)):
        assert np.all(np.isnan(found) | np.isclose(found, shortest))


@pytest.mark.slow
def test_implicit_steps_can_be_scanned_and_exported():
    def last(gain):
        step = lambda z, _: (solve(lambda new: new - z - layer(new, gain), z).x, None)
        return lax.scan(step, ZEROS, length=3)[0].sum()

    exported = export.export(jax.jit(jax.value_and_grad(last)), platforms=["cpu", "cuda"])(0.9)
    close(exported.call(0.9), [last(0.9), differences(jax.jit(last), 0.9)], 1e-7)


def test_what_gmres_cannot_solve_is_refused():
    use = {"linear_solver": GMRES()}
    with pytest.raises(ValueError, match="59 equations for 60 unknowns.*CG"):
        solve(lambda z: z[1:])
    for entry in (jaxlm.least_squares, jaxlm.complementarity, jaxlm.kkt):
        with pytest.raises(ValueError, match="only for `root`.*CG"):
            entry(layer, ZEROS, **use)
    with pytest.raises(ValueError, match="only for `root`"):
        jaxlm.implicit(layer, ZEROS, problem="least_squares", **use)
    with pytest.raises(ValueError, match="default `method`"):
        solve(layer, method=jaxlm.TwoStepLM())
    with pytest.raises(ValueError, match="`restart` must be a positive integer"):
        GMRES(restart=0)


def test_the_logger_names_a_solver_for_a_huge_jacobian(caplog):
    with caplog.at_level("INFO", "jaxlm"):
        jax.eval_shape(lambda: jaxlm.root(jnp.sin, jnp.ones(1500)).x)
    assert "1500 × 1500" in caplog.text and "jaxlm.GMRES()" in caplog.text


@pytest.mark.parametrize(
    "solver", [GMRES(), slow_unless(False, None), slow_unless(False, jaxlm.Sparse())], ids=name_of
)
def test_a_grid_past_its_fold_has_no_root_in_float32(solver):
    """Bratu's equation on a line has none above 3.5138."""
    fn = lambda u, heat: jnp.diff(jnp.pad(u, 1), 2) * 101**2 + heat * jnp.exp(u)
    one = lambda heat: jaxlm.root(fn, jnp.zeros(100), (heat,), linear_solver=solver)
    with jax.enable_x64(False):
        assert list(jax.vmap(one)(jnp.array([1, 3.5, 3.6, 4])).success) == [1, 1, 0, 0]
