"""Small blocks are found and eliminated, in array code."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sparse
from jax.flatten_util import ravel_pytree

import jaxlm
from jaxlm._sparse.matrices import Pattern
from jaxlm._sparse.structure import Structure
from jaxlm._tracing.vectors import Layout

from ..common import close, slow_unless
from ..problems import large

SPARSE = jaxlm.Sparse()


def arrowhead(seed, shared, sizes, heights):
    """Blocks of uneven sizes and heights, with rows and columns in any order."""
    rng = np.random.default_rng(seed)
    parts = [np.ones((rng.choice(heights), rng.choice(sizes))) for _ in range(60)]
    own = scipy.linalg.block_diag(*parts, np.zeros((4, 1)))  # An unknown is in no row.
    cameras = rng.random((len(own), shared)) < 1.5 / max(shared, 1)
    matrix = np.hstack([own, np.repeat(cameras, 2, 1)])
    return rng.permutation(rng.permutation(matrix * rng.normal(size=matrix.shape)), axis=1)


@pytest.mark.parametrize(
    ("shared", "sizes", "heights"),
    [
        (3, [2, 3], [3, 5, 14]),
        (1, [1], [2]),
        (0, [2, 4], [5]),
        slow_unless(False, 2, [9], [12, 40]),
        slow_unless(False, 2, [5, 14], [20]),
    ],
)
def test_products_and_solves_are_those_of_the_dense_matrix(shared, sizes, heights):
    dense, rng = arrowhead(shared, shared, sizes, heights), np.random.default_rng(0)
    structure, (u, v) = Structure(dense != 0, True), (rng.normal(size=n) for n in dense.shape)
    free, damping = rng.random(len(v)) < 0.9, rng.uniform(0.01, 1, len(v))

    @jax.jit
    def results(blocks):
        pattern = Pattern(structure, blocks, Layout.of(v))
        matrix = pattern.matrix(lambda v: dense @ v, lambda u: u @ dense, jnp.asarray(v))
        columns, normal, _ = matrix.normal()
        products = matrix.jvp(v), matrix.vjp(u), matrix.row_maxima(), matrix.column_maxima()
        return (
            *products,
            columns,
            normal.multiply(v),
            normal.solve(normal.factor(damping, free)[0], v * free),
        )

    columns = np.linalg.norm(dense, axis=0)
    unit, solution = dense / np.where(columns > 0, columns, 1), np.zeros(len(v))
    solution[free] = np.linalg.solve((unit.T @ unit + np.diag(damping))[free][:, free], v[free])
    expected = dense @ v, u @ dense, abs(dense).max(1), abs(dense).max(0), columns
    assert structure.blocks is not None
    for pair in zip(
        results(structure.blocks), (*expected, unit.T @ unit @ v, solution), strict=True
    ):
        close(*pair, 1e-9)


def test_a_grid_and_a_chain_have_no_blocks():
    chain = sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(400, 400))
    grid = sparse.kronsum(chain.tocsr()[:20, :20], chain.tocsr()[:20, :20])
    assert Structure(chain, True).blocks is None and Structure(grid, True).blocks is None
    assert (
        Structure(np.arange(200) < np.full((9, 1), 3), True).blocks is None
    )  # nor unused unknowns


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_bundle_adjustment_in_any_units_is_that_of_the_dense_solver(dtype):
    fn, x0 = large.scene()
    expected, unit = jaxlm.least_squares(fn, x0), dtype(1e-20 if dtype == np.float32 else 1e-170)
    solve = jax.jit(
        lambda x0, unit: jaxlm.least_squares(lambda x: unit * fn(x), x0, linear_solver=SPARSE)
    )
    for scale in (dtype(1), unit):
        sol = solve(jax.tree.map(lambda a: a.astype(dtype), x0), scale)
        assert sol.success and sol.x["places"].dtype == dtype
        close(
            ravel_pytree(sol.x)[0],
            ravel_pytree(expected.x)[0],
            2e-3 if dtype == np.float32 else 1e-7,
        )


def far_from_the_origin(offset, dtype):
    """Parabolas of their own and one shared wave. The condition number goes as offset²."""
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 16)
    basis = np.stack([t**0, t + offset, (t + offset) ** 2])
    data = (
        rng.normal(size=(50, 3)) @ np.vander(t, 3).T + np.sin(9 * t) + rng.normal(0, 0.01, (50, 16))
    )
    rest = np.linalg.qr(np.vander(t, 3), "complete")[0][:, 3:]
    wave = np.sin(9 * t) @ rest
    basis, shape, data = (a.astype(dtype) for a in (basis, np.sin(9 * t), data))
    fn = lambda x, scale: x[0] @ basis + x[1] * shape - scale * data
    return (
        fn,
        (np.zeros((50, 3), dtype), dtype(0)),
        np.mean(data @ rest @ wave) / (wave @ wave),
        wave,
    )


@pytest.mark.parametrize(
    ("dtype", "offset"), [(np.float32, 25), slow_unless(False, np.float64, 1e4)]
)
def test_an_ill_conditioned_global_fit_loses_no_more_than_its_jacobian_does(dtype, offset):
    fn, x0, height, _ = far_from_the_origin(offset, dtype)
    with jax.enable_x64(dtype == np.float64):
        sol = jaxlm.least_squares(fn, x0, (dtype(1),), linear_solver=SPARSE)
        dense = jaxlm.least_squares(fn, x0, (dtype(1),), linear_solver=jaxlm.QR())
    assert sol.success and sol.steps <= dense.steps + 2 and sol.x[1].dtype == dtype
    close(sol.x[1], height, 1e-3 if dtype == np.float32 else 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native", "xla"])
def test_gradients_and_error_bars_with_float64_turned_off(backend, monkeypatch):
    monkeypatch.setenv("JAXLM_BACKEND", backend)
    fn, x0, height, wave = far_from_the_origin(3, np.float32)

    def results(scale):
        x = jaxlm.least_squares(fn, x0, (scale,), linear_solver=SPARSE).x
        return x[1], jaxlm.covariance(fn, x, (scale,), of=lambda x: x[1], linear_solver=SPARSE)

    with jax.enable_x64(False):
        slopes, variances = jax.jit(jax.vmap(jax.grad(results, has_aux=True)))(jnp.array([1.0, 9]))
    assert slopes.dtype == variances.dtype == np.float32
    close([slopes / height, 50 * (wave @ wave) * variances.ravel()], 1, 1e-3)


@pytest.mark.slow
def test_one_slow_block_is_followed_though_the_cost_hardly_changes():
    noise = np.random.default_rng(0).normal(size=(999, 6)).astype(np.float32)

    def fn(x):
        return (
            x[1:, :1] + x[1:, 1:] * jnp.arange(6, dtype=x.dtype) - noise,
            1000 * (x[0, 1] - x[0, 0] ** 2),
            1 - x[0, 0],
        )

    sol = jaxlm.least_squares(fn, np.tile(np.float32([-1.2, 1]), (1000, 1)), linear_solver=SPARSE)
    assert sol.success
    close(sol.x[0], 1, 0.1)


def curves(lifetime, solver, bounds=None):
    fn, x0 = large.global_fit(40)
    misfit = lambda x: fn(x | {"lifetimes": x["lifetimes"] * lifetime})
    return jaxlm.least_squares(misfit, x0, linear_solver=solver, bounds=bounds)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [(0, 4.5), None])
def test_a_batch_of_global_fits_and_its_gradient_are_those_of_the_dense_solver(bounds):
    def results(solver):
        def total(lifetime):
            sol = curves(lifetime, solver, bounds)
            return sol.x["lifetimes"].prod() + sol.x["amplitudes"][3].sum(), sol.success

        return jax.jit(jax.vmap(jax.value_and_grad(total, has_aux=True)))(np.array([1, np.nan, 3]))

    ((value, success), slope), expected = results(SPARSE), results(None)
    assert success.tolist() == [True, False, True]
    close([value, slope], [expected[0][0], expected[1]], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native", "xla"])
def test_a_chain_with_shortcuts_has_large_blocks_and_a_short_gradient(backend, monkeypatch, caplog):
    monkeypatch.setenv("JAXLM_BACKEND", backend)
    caplog.set_level("DEBUG", "jaxlm")
    pairs = [(i, i + 1) for i in range(199)] + [(i, i + 50) for i in range(0, 150, 10)]
    first, second = np.array(pairs).T
    incidence = (np.eye(200)[second] - np.eye(200)[first])[:, 1:]
    mixing = np.eye(3) + 0.2

    def misfit(x, measured):
        x = jnp.pad(x, ((1, 0), (0, 0)))
        return (x[second] - x[first] - measured) @ mixing

    def last(measured):
        sol = jaxlm.least_squares(misfit, np.zeros((199, 3)), (measured,), linear_solver=SPARSE)
        return sol.x[-1, 0]

    measured = np.random.default_rng(0).normal(size=(len(pairs), 3))
    value, slopes = jax.jit(jax.value_and_grad(last))(measured)
    expected = np.outer(np.linalg.pinv(incidence)[-1], [1, 0, 0])
    close(value, np.sum(expected * measured))
    close(slopes, expected)
    assert ("XLA" in caplog.text) == (backend == "xla")


@pytest.mark.slow
def test_a_global_fit_calls_no_python_and_lowers_for_a_gpu():
    solve = jax.jit(lambda lifetime: curves(lifetime, SPARSE).x["lifetimes"])
    exported = jax.export.export(solve, platforms=["cpu", "cuda"])(1.0)
    assert "callback" not in exported.mlir_module()
    close(np.sort(exported.call(1.0)), [0.8, 3.5], 0.01)


@pytest.mark.slow
def test_a_few_points_at_infinity_do_not_fail_the_rest():
    fn, x0 = large.scene(points=200, distant=3)
    sol = jaxlm.least_squares(fn, x0, linear_solver=SPARSE, max_steps=150)
    far = np.linalg.norm(sol.x["places"], axis=1) > 1e4
    assert sol.success and np.flatnonzero(far).tolist() == [0, 1, 2]
    further = sol.x | {"places": sol.x["places"].at[:3].multiply(100)}
    close(np.sum(fn(further) ** 2) / 2, sol.cost, 1e-8)


@pytest.mark.slow
def test_ladybug_ends_by_itself():
    sol = jaxlm.least_squares(*large.ladybug(), linear_solver=SPARSE, max_steps=100)
    assert sol.success and sol.cost < 13_350


def test_solves_on_the_host_do_not_disturb_each_other():
    """They share a pattern, and their factors are kept in one place."""
    fn, x0 = large.bratu(20)
    solve = jax.jit(lambda heat: jaxlm.root(fn, x0, (heat,), linear_solver=SPARSE).x)
    heats = [1.0, 6.0, 6.0 + 1e-13, 6.0 + 1e-9, np.nan, 3.0] * 4
    alone = [np.asarray(solve(heat)) for heat in heats]
    with ThreadPoolExecutor(6) as pool:
        together = list(pool.map(lambda heat: np.asarray(solve(heat)), heats))
    np.testing.assert_array_equal(together, alone)
