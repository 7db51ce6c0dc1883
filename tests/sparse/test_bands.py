"""Narrow bands, which are factored in array code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from jax.flatten_util import ravel_pytree
from scipy import optimize

import jaxlm
from jaxlm._linear.band import BandLU

from ..common import close, differences, slow_unless, solved

SIZE = 120
GRID = np.linspace(0, 1, SIZE)
SPARSE = {"linear_solver": jaxlm.Sparse()}


@pytest.mark.parametrize("below, above", [(1, 1), (3, 1), (2, 6)])
def test_the_factor_divides_a_matrix_that_needs_pivots(below, above):
    rng, offsets = np.random.default_rng(0), np.arange(20) - np.arange(20)[:, None]
    matrix = rng.normal(size=(20, 20)) * ((-below <= offsets) & (offsets <= above) & (offsets != 0))
    wide = np.pad(matrix, ((0, 0), (below, above)))
    factor = BandLU.of(jnp.array([wide[i, i : i + below + above + 1] for i in range(20)]), below)
    side = rng.normal(size=20)
    close(factor.divide(side), np.linalg.solve(matrix, side), 1e-9)
    close(factor.divide_transposed(side), np.linalg.solve(matrix.T, side), 1e-9)


def curvature(u):
    return jnp.diff(jnp.pad(u, 1), 2)


def reaction(u, rate):
    return 30 * curvature(u) - rate * u**3 - u + 1


def species(x, rate):
    """Each is a leaf of its own, on a ring, so that only a new order makes a band."""
    spread = {name: 20 * (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1)) - u for name, u in x.items()}
    made = rate * x["a"] * x["b"]
    source = np.sin(3 * GRID).astype(made.dtype)
    return [spread["c"] + made + 1, spread["a"] - made + source, spread["b"] - made + 1]


ONES = np.ones(SIZE)
SYSTEMS = {"chain": (reaction, ONES), "species": (species, dict.fromkeys("abc", ONES))}


def summary(entry, fn, x0, rate, **options):
    sol = entry(fn, x0, (rate,), **options)
    return sum(jnp.mean(u**2) for u in jax.tree.leaves(sol.x)), sol


@pytest.mark.parametrize("dtype", [np.float32, slow_unless(False, np.float64)])
@pytest.mark.parametrize("name", ["chain", slow_unless(False, "species")])
def test_a_batch_takes_newtons_steps_and_has_exact_gradients(name, dtype, backend):
    (fn, x0), rates = SYSTEMS[name], np.array([0, 1, 50, np.nan], dtype)
    start = jax.tree.map(lambda u: u.astype(dtype), x0)
    one = jax.grad(lambda rate: summary(jaxlm.root, fn, start, rate, **SPARSE), has_aux=True)
    slopes, sol = jax.jit(jax.vmap(one))(rates)
    assert list(sol.success) == [True] * 3 + [False] and sol.steps[0] <= 3 and slopes[3] == 0
    flat, unravel = ravel_pytree(x0)
    residual = jax.jit(lambda x, rate: ravel_pytree(fn(unravel(x), rate))[0])
    jacobians = jax.jit(jax.jacfwd(residual, (0, 1)))
    for rate, slope in zip(rates[:3].astype(float), slopes, strict=False):
        x = optimize.root(residual, flat, (rate,), jac=lambda *a: jacobians(*a)[0], tol=1e-13).x
        expected = -2 * x @ np.linalg.solve(*jacobians(x, rate)) / SIZE
        np.testing.assert_allclose(slope, expected, 2e-4 if dtype == np.float32 else 1e-9)


def smoothed(u, weight):
    return jnp.sinh(u) - np.sin(40 * GRID) - GRID, weight * jnp.diff(u, 2)


@pytest.mark.parametrize("bounds", [None, slow_unless(False, (0, 0.6))])
def test_a_fit_agrees_with_the_dense_solver(bounds):
    def fit(weight, **options):
        return summary(jaxlm.least_squares, smoothed, ONES / 2, weight, bounds=bounds, **options)

    slope, sol = jax.grad(fit, has_aux=True)(3.0, **SPARSE)
    solved(sol, fit(3.0)[1].x, 1e-6)
    close(slope, differences(lambda weight: fit(weight)[0], 3.0), 1e-5)


@pytest.mark.slow
def test_a_rejected_step_is_damped_and_a_singular_band_has_the_shortest_derivative():
    sol = jaxlm.root(lambda u: jnp.arctan(u - GRID) - curvature(u - GRID) / 100, 9 * ONES, **SPARSE)
    solved(sol, GRID)
    floating = lambda u, c: jnp.diff(jnp.pad(u, 1, "edge"), 2) - c * (GRID - 0.5)
    slope = jax.jacfwd(lambda c: jaxlm.root(floating, ONES, (c,), **SPARSE).x)(1.0)
    close(slope, np.linalg.pinv(jax.jacfwd(floating)(ONES, 0), 1e-10) @ (GRID - 0.5), 1e-5)


@pytest.mark.slow
def test_a_band_is_exported_for_every_platform():
    def total(rate):
        return summary(jaxlm.root, species, dict.fromkeys("abc", jnp.ones(SIZE)), rate, **SPARSE)[0]

    with jax.enable_x64(False):
        both = jax.jit(jax.value_and_grad(total))
        exported = export.export(both, platforms=["cpu", "cuda", "tpu"])(2.0)
        close(exported.call(2.0), both(2.0), 1e-4)
