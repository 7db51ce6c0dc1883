"""`covariance`, beside a dense inverse from NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxlm

from ..common import NOISY, NOISY_FIT, T, close, decay, differences, slow_unless
from ..problems import large

SOLVERS = {"dense": None, "sparse": jaxlm.Sparse(), "cg": jaxlm.CG()}


def by_numpy(fn, x, of):
    flat, unravel = ravel_pytree(x)
    J, G = (
        jax.jit(jax.jacfwd(lambda v, f=f: ravel_pytree(f(unravel(v)))[0]))(flat) for f in (fn, of)
    )
    root = G @ np.linalg.pinv(J, rcond=1e-10)
    return root @ root.T


def chain(x, weight=1.0):
    """Any shift of x is as good."""
    return weight * jnp.sinh(jnp.diff(x)) * jnp.linspace(1, 2, len(x) - 1, dtype=x.dtype)


def test_it_is_curve_fits_for_known_errors():
    fit = jaxlm.curve_fit(lambda t, a, k: a * jnp.exp(-k * t), T, NOISY, absolute_sigma=True)
    close(jaxlm.covariance(decay, fit.params, (NOISY,)), fit.covariance, 1e-12)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [slow_unless((n, d) in [("dense", "f")], n, d) for n in SOLVERS for d in "fd"],
)
def test_quantities_of_a_bundle_adjustment(name, dtype):
    fn, x = large.scene(points=30)
    of = lambda x: {"pose": x["poses"][1], "gap": jnp.linalg.norm(x["places"][0] - x["places"][5])}
    narrow, expected = jax.tree.map(lambda a: a.astype(dtype), x), by_numpy(fn, x, of)
    found = jaxlm.covariance(fn, narrow, of=of, linear_solver=SOLVERS[name])
    sizes = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert found.dtype == dtype
    close(found / sizes, expected / sizes, 5e-3 if dtype == "f" else 1e-7)


@pytest.mark.parametrize("name", [slow_unless(name == "sparse", name) for name in SOLVERS])
def test_what_is_undetermined_is_infinite_and_a_bad_member_is_nan(name):
    x, of = np.sin(np.arange(80.0)), lambda x: (x[70] - x[3], x[9], x[4] - x[3])
    find = lambda weight: jaxlm.covariance(chain, x, (weight,), of=of, linear_solver=SOLVERS[name])
    plain, broken, tiny = jax.jit(jax.vmap(find))(np.array([1, np.nan, 1e-100]))
    expected = np.array(by_numpy(chain, x, of))
    expected[1] = expected[:, 1] = np.inf
    close([plain, tiny * 1e-200], [expected] * 2, 1e-6)
    assert np.isnan(broken).all()


@pytest.mark.parametrize("name", [slow_unless(False, name) for name in SOLVERS])
def test_derivatives_through_a_solution(name):
    def variance(scale):
        fn, x0 = large.global_fit(40)
        misfit = lambda x: fn(x) * scale ** np.linspace(0, 1, 32)
        x = jaxlm.least_squares(
            misfit, x0, linear_solver=SOLVERS["sparse"] if name != "dense" else None
        ).x
        of = lambda x: scale * x["lifetimes"].prod()
        return jaxlm.covariance(misfit, x, of=of, linear_solver=SOLVERS[name])[0, 0]

    close(
        jax.jit(jax.grad(variance))(2.0),
        differences(jax.jit(lambda c: variance(c[0])), [2.0])[0],
        1e-6,
    )


@pytest.mark.slow
def test_a_pattern_that_misses_an_entry_gives_nan():
    solver = jaxlm.Sparse(np.eye(9, 2, dtype=bool))
    assert np.isnan(jaxlm.covariance(decay, np.array(NOISY_FIT), linear_solver=solver)).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_an_infinite_slope_gives_nan(name):
    assert np.isnan(jaxlm.covariance(jnp.sqrt, np.arange(3.0), linear_solver=SOLVERS[name])).all()


def test_a_matrix_too_large_to_hold_is_refused():
    with pytest.raises(MemoryError, match="1000000 × 1000000.*`of`"):
        jaxlm.covariance(jnp.sin, np.zeros(10**6), linear_solver=jaxlm.CG())
    with pytest.raises(TypeError, match="`of` must be a function"):
        jaxlm.covariance(decay, np.array(NOISY_FIT), of=[0])


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("count", [6, 60])
def test_a_free_gauge_spoils_no_distance_and_no_derivative(x64, count):
    """Six points go to the host. Sixty, each tied to the first three, are blocks."""
    i, j = np.triu_indices(count, 1)
    i, j = (side[(i < 3) | (count == 6)] for side in (i, j))
    points, weights = np.random.default_rng(0).normal(size=(count, 2)), np.sin(np.arange(len(i)))
    distances = lambda x: jnp.linalg.norm(x[i] - x[j], axis=1)
    measured, sparse = np.array(distances(points)), {"linear_solver": jaxlm.Sparse()}
    slopes = np.array(jax.jacfwd(distances)(points)).reshape(len(i), -1)
    projection, misfit = slopes @ np.linalg.pinv(slopes, 1e-10), lambda x, y: distances(x) - y
    fitted = lambda y: distances(jaxlm.least_squares(misfit, points, (y,), **sparse).x)
    with jax.enable_x64(x64):
        found = jaxlm.covariance(misfit, points, (measured,), of=distances, **sparse)
        gradient = jax.grad(lambda y: fitted(y) @ weights)(measured)
    close(found, projection, 1e-8 if x64 else 1e-3)
    close(gradient, projection @ weights, 1e-8 if x64 else 1e-3)


@pytest.mark.parametrize(("dtype", "degree", "tolerance"), [("d", 3, 1e-5), ("f", 1, 1e-3)])
def test_a_prediction_keeps_its_digits_where_the_unknowns_are_nearly_dependent(
    dtype, degree, tolerance
):
    """A polynomial in years. The error of its value is the same about any origin."""
    years = np.arange(2000.0, 2021)
    powers, centred = (np.vander(t, degree + 1) for t in (years, years - 2010))
    powers, zeros = powers.astype(dtype), np.zeros(degree + 1, dtype)
    found = jaxlm.covariance(lambda p: powers @ p - 1, zeros, of=lambda p: powers[::10] @ p)
    root = centred[::10] @ np.linalg.pinv(centred)
    close(found, root @ root.T, tolerance)
